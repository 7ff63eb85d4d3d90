#include "preload/io/kernel_io.h"

#include <fcntl.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "preload/fd/descriptions.h"
#include "preload/io/bounce.h"
#include "preload/io/size_limit.h"
#include "preload/preload.h"
#include "preload/session/lease_requests.h"

#ifndef RWF_NOAPPEND
#define RWF_NOAPPEND 0x20 /* Linux 6.9 */
#endif

static ssize_t call_buffer_function(const struct call *call)
{
    int fd = call->fd;
    char *bytes = call->bytes + call->done;
    size_t size = call->size - call->done;
    if (call->uses_file_offset)
        return call->is_write ? NEXT(write)(fd, bytes, size) : NEXT(read)(fd, bytes, size);
    off_t offset = call->offset + (off_t)call->done;
    return call->is_write ? NEXT(pwrite)(fd, bytes, size, offset)
                          : NEXT(pread)(fd, bytes, size, offset);
}

static ssize_t call_kernel(struct call *call)
{
    ssize_t result;
    if ((call->vector || may_be_split(call->bytes, call->size)) &&
        (call->uses_file_offset || call->offset >= 0) && bounce_try_transfer(call, &result))
        return result;
    if (call->vector)
        return call->done ? (ssize_t)call->done
                          : call_forward_vector(call, call->vector, call->vector_length);
    result = call_buffer_function(call);
    return result < 0 && call->done ? (ssize_t)call->done : result + (ssize_t)call->done;
}

/* Whether `call` needs the kernel's cached size to be correct. The daemon moves an ordinary append
 * to the true end of the file, so that other clients can continue to extend it. It cannot do so for
 * a write of several requests, and it does not see the flags of pwritev2. `call->size` is 0 for a
 * vector that has not been measured. */
static bool requires_kernel_size(const struct call *call)
{
    return call->flags & (RWF_APPEND | RWF_NOAPPEND) || !call->size ||
           call->size > CLIENT_WRITE_BYTES || size_limit_is_set();
}

/* The kernel advances the offset from its cached size, even if the daemon has moved the append. */
static ssize_t write_and_correct_offset(struct call *call)
{
    ASSERT(call->is_write && call->uses_file_offset);
    uint64_t moved_count = mount_count_moved_appends(call->fd), end;
    ssize_t result = call_kernel(call);
    if (result > 0 && mount_count_moved_appends(call->fd) != moved_count &&
        (end = get_moved_append_end(call->fd)))
        NEXT(lseek)(call->fd, (off_t)end, SEEK_SET);
    return result;
}

/* Whether `fd` has been denied a lease for good, as by the daemon of another build. */
static bool has_lost_fast_path(int fd)
{
    struct route route;
    return route_is_usable(fd) && route_find(fd, &route, &(struct route_version){0}) &&
           route_denies_lease(&route);
}

static ssize_t write_to_private_description(struct call *call)
{
    if (!call->uses_file_offset && !requires_kernel_size(call) &&
        !(NEXT(fcntl)(call->fd, F_GETFL) & O_APPEND))
        return call_kernel(call);
    struct description_lock lock;
    description_lock(call->fd, &lock);
    if (description_has_size_lease(call->fd) &&
        (requires_kernel_size(call) || has_lost_fast_path(call->fd)))
        description_release_size_lease(call->fd, &lock);
    bool may_be_moved = call->uses_file_offset && description_has_size_lease(call->fd);
    ssize_t result = may_be_moved ? write_and_correct_offset(call) : call_kernel(call);
    description_unlock(&lock);
    return result;
}

bool kernel_call_needs_lock(int fd, const void *bytes, size_t size)
{
    return description_has_size_lease(fd) || !process_is_single_threaded() ||
           may_be_split(bytes, size);
}

OUT_OF_LINE ssize_t transfer_through_kernel(struct call *call)
{
    return call->is_write && description_is_private(call->fd) &&
                   kernel_call_needs_lock(call->fd, call->bytes, call->size) &&
                   probe_pmfs_fd(call->fd)
               ? write_to_private_description(call)
               : call_kernel(call);
}
