#include "preload/io/counters.h"

#include <fcntl.h>
#include <sched.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "debug/assertions.h"

_Static_assert((int)FALLBACK_COUNT <= COUNTER_ASYNC_SERVED, "each fallback has a column");

static _Atomic uint64_t (*rows)[COUNTER_COLUMNS];

/* Returns whether `fd` has the seals and the size of a counters file. Its path names a descriptor
 * in /proc, which may be any file once the launcher has exited. */
static bool validate_counters_file(int fd)
{
    struct stat status;
    return fcntl(fd, F_GET_SEALS) == (F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW) &&
           fstat(fd, &status) == 0 && status.st_size == COUNTER_ROWS * sizeof(*rows);
}

static void increment_counter(int column)
{
    ASSERT(column >= 0 && column < COUNTER_COLUMNS);
    rows[(unsigned)sched_getcpu() % COUNTER_ROWS][column]++;
}

void counters_start(void)
{
    const char *path = secure_getenv("PMFS_RUN_COUNTERS");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC | O_NOCTTY | O_NONBLOCK) : -1;
    if (fd < 0)
        return;
    void *mapping = MAP_FAILED;
    if (validate_counters_file(fd))
        mapping =
            mmap(NULL, COUNTER_ROWS * sizeof(*rows), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    close(fd);
    rows = mapping == MAP_FAILED ? NULL : mapping;
    if (rows)
        increment_counter(COUNTER_PROGRAMS);
}

bool counters_are_enabled(void)
{
    return rows;
}

void counters_record_call(enum fallback fallback, bool is_asynchronous)
{
    if (!rows)
        return;
    increment_counter(fallback);
    if (is_asynchronous)
        increment_counter(fallback ? COUNTER_ASYNC_FALLBACKS : COUNTER_ASYNC_SERVED);
}
