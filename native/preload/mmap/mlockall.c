#include "preload/mmap/mlockall.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/process/sections.h"
#include "preload/session/mounts.h"
#include "preload/signals/cancellation.h"

enum {
    READ_BUFFER_BYTES = 1024
};

struct walk {
    bool locks;
    unsigned lock_flags;
    uint64_t size_bytes;
};

/* Adds `span` to `walk`, excluding the library's own mappings from number `index` on. The kernel
 * may have merged those with the program's. */
static void visit_span(struct walk *walk, struct span span, uint32_t index)
{

    for (struct span library_span; span.start < span.end; index++) {
        if (!index) {
            library_span = process_get_wiped_span();
        } else if (!mounts_get_span(index - 1, &library_span)) {
            walk->size_bytes += span_get_size(span);
            /* As in mlockall, a range that cannot be paged in is not an error. */
            if (walk->locks)
                mlock2((void *)span.start, span_get_size(span), walk->lock_flags);
            return;
        }
        if (span_overlaps(library_span, span)) {
            visit_span(walk, (struct span){span.start, library_span.start}, index + 1);
            span.start = round_up_to_pages(library_span.end);
        }
    }
}

/* Visits each line of /proc/thread-self/maps, which starts with two hexadecimal addresses and can
 * have any length. Returns false if the file cannot be opened. */
static bool walk_mappings(struct walk *walk)
{
    int fd = open("/proc/thread-self/maps", O_RDONLY | O_CLOEXEC), field = 0;
    if (fd < 0)
        return false;
    uintptr_t bounds[2] = {0};
    char chunk[READ_BUFFER_BYTES];
    for (ssize_t size; (size = NEXT(read)(fd, chunk, sizeof chunk)) > 0;) {
        for (const char *character = chunk; character < chunk + size; character++) {
            if (*character == '\n') {
                visit_span(walk, (struct span){bounds[0], bounds[1]}, 0);
                bounds[0] = bounds[1] = field = 0;
            } else if (*character == '-' || *character == ' ') {
                field++;
            } else if (field < 2) {
                bounds[field] = bounds[field] << 4 |
                                (*character <= '9' ? *character - '0' : *character - 'a' + 10);
            }
        }
    }
    close(fd);
    return true;
}

static void *map_test_region(uint64_t size_bytes, int flags)
{
    void *base = mmap(NULL, size_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
    return base == MAP_FAILED ? NULL : base;
}

/* Returns whether the process may lock `size_bytes`. Only the kernel knows whether a capability
 * lifts RLIMIT_MEMLOCK, so this tries a mapping above the limit. */
static bool probe_lock_limit(uint64_t size_bytes)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_MEMLOCK, &limit) != 0 || size_bytes <= limit.rlim_cur)
        return true;
    void *test_region = map_test_region(limit.rlim_cur + 1, MAP_LOCKED);
    return test_region && munmap(test_region, limit.rlim_cur + 1) == 0;
}

bool probe_future_locking(void)
{
    void *test_region = map_test_region(1, 0);
    if (!test_region)
        return errno == EAGAIN;
    bool is_locked = madvise(test_region, 1, MADV_DONTNEED) != 0;
    munmap(test_region, 1);
    return is_locked;
}

static int lock_each_mapping(int flags)
{
    struct walk walk = {.lock_flags = flags & MCL_ONFAULT ? MLOCK_ONFAULT : 0};
    if (!walk_mappings(&walk) || !probe_lock_limit(walk.size_bytes))
        return NEXT(mlockall)(flags);
    if (flags & MCL_FUTURE && NEXT(mlockall)(flags & ~MCL_CURRENT) != 0)
        return -1;
    if (!(flags & MCL_FUTURE) && probe_future_locking())
        munlockall();
    walk.locks = true;
    return walk_mappings(&walk) ? 0 : NEXT(mlockall)(flags);
}

int lock_program_memory(int flags)
{
    if ((flags & ~(MCL_FUTURE | MCL_ONFAULT)) != MCL_CURRENT || process_is_filtered())
        return NEXT(mlockall)(flags);
    int saved_errno = errno;
    int result = WITHOUT_CANCELLATION(lock_each_mapping(flags));
    errno = result ? errno : saved_errno;
    return result;
}

INTERCEPTED int mlockall(int flags)
{
    return lock_program_memory(flags);
}
