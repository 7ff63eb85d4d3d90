#include "preload/session/retained_connections.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/mmap/grants.h"
#include "preload/process/process.h"
#include "preload/process/sections.h"

enum {
    MAX_CONNECTION_COUNT = 64,
    /* Above the numbers that a program expects from its next calls of open. */
    PREFERRED_MIN_FD = 512,
};

static struct retained_connection {
    char address[DAEMON_ADDRESS_BYTES]; /* empty if the entry is free */
    int fd;
    dev_t device;
    ino_t ino;
} connections[MAX_CONNECTION_COUNT];

/* Returns whether `connection` is in use and still open. The program may have closed the descriptor
 * and reused its number. */
static bool verify_connection(const struct retained_connection *connection)
{
    struct stat status;
    return *connection->address && !fstat(connection->fd, &status) &&
           status.st_dev == connection->device && status.st_ino == connection->ino;
}

int find_retained_queue(const char *address)
{
    ASSERT(areas_are_locked());
    for (int i = 0; i < MAX_CONNECTION_COUNT; i++)
        if (!strcmp(connections[i].address, address) && verify_connection(&connections[i]))
            return connections[i].fd;
    return -1;
}

static void retain_connection(const struct mapping_source *source)
{
    ASSERT(areas_are_locked_exclusive());
    struct retained_connection *entry = connections;
    while (entry < connections + MAX_CONNECTION_COUNT && verify_connection(entry))
        entry++;
    if (entry == connections + MAX_CONNECTION_COUNT)
        return;
    int low_fd = grants_request_queue(source);
    if (low_fd < 0)
        return;
    long fd = raw_syscall(SYS_fcntl, (long)low_fd, (long)F_DUPFD_CLOEXEC, (long)PREFERRED_MIN_FD);
    if (fd < 0)
        fd = raw_syscall(SYS_fcntl, (long)low_fd, (long)F_DUPFD_CLOEXEC, STDERR_FILENO + 1L);
    raw_syscall(SYS_close, (long)low_fd);
    struct stat status;
    if (fd < 0 || fstat((int)fd, &status))
        return;
    *entry = (struct retained_connection){.fd = (int)fd, status.st_dev, status.st_ino};
    memcpy(entry->address, source->daemon_address, DAEMON_ADDRESS_BYTES);
}

void retain_connections(void)
{
    if (!areas_exist() || process_is_vfork_child() || !system_call_section_enter())
        return;
    struct areas_guard guard;
    areas_lock(&guard, true);
    const char *previous_address = "";
    for_each_area (area, 0, UINTPTR_MAX) {
        const char *address = area->source.daemon_address;
        if (strcmp(address, previous_address) && find_retained_queue(address) < 0)
            retain_connection(&area->source);
        previous_address = address;
    }
    areas_unlock(&guard);
    system_call_section_leave();
}
