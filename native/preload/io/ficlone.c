/* FICLONE and FICLONERANGE, which the kernel never passes to FUSE. fuse/handlers/clones.h describes
 * how they reach the daemon. */
#include "preload/fd/size_lease.h"
#include "preload/preload.h"
#include "preload/session/lease_requests.h"
#include "preload/session/mount_table.h"
#include "preload/signals/cancellation.h"

#include "media/format.h"

#include <errno.h>
#include <linux/fs.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    /* copy_file_range writes back only this much of the source's mapped pages. */
    MAX_WRITE_BACK_BYTES = INT_MAX
};

/* Returns whether `size` bytes at `offset` cross RLIMIT_FSIZE. The kernel would shorten such a
 * copy, but the daemon clones the registered size. */
static bool detect_size_limit_crossing(uint64_t offset, uint64_t size)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_FSIZE, &limit) == 0 && offset < limit.rlim_cur &&
           size > limit.rlim_cur - offset;
}

/* Makes the copy for the clone `range` that is registered on `target`. Returns the number of bytes
 * that the kernel reports, or a negative errno. */
static ssize_t copy_as_clone(int target, int source, struct clone_range range)
{
    struct stat status;
    if (fstat(source, &status) != 0)
        return -errno;
    uint64_t source_size = (uint64_t)status.st_size;
    uint64_t size = range.size ?: source_size - range.source_offset;
    if (range.source_offset > source_size || size > INT64_MAX ||
        range.target_offset > INT64_MAX - size ||
        detect_size_limit_crossing(range.target_offset, size))
        return -EINVAL;
    if (size > MAX_WRITE_BACK_BYTES && NEXT(fdatasync)(source) != 0)
        return -errno;
    update_kernel_size(source);
    ssize_t result = NEXT(copy_file_range)(source, &(off_t){(off_t)range.source_offset}, target,
                                           &(off_t){(off_t)range.target_offset},
                                           range.size ?: FILE_MAX_BYTES, 0);
    /* The kernel returns 0 without a request if the source has been truncated meanwhile. */
    return result < 0 ? -errno : !result && range.size ? -EINVAL : result;
}

/* Returns 0 or an errno, which is EOPNOTSUPP unless `target` is on a mount that can clone. */
static int clone_range(int target, struct file_clone_range request)
{
    struct clone_range range = {request.src_offset, request.dest_offset, request.src_length};
    if (locate_file(target) || !send_clone_request(target, LEASE_REGISTER_CLONE, range))
        return EOPNOTSUPP;
    ssize_t result = copy_as_clone(target, (int)request.src_fd, range);
    if (result <= 0)
        send_clone_request(target, LEASE_UNREGISTER_CLONE, range);
    return result < 0 ? (int)-result : 0;
}

/* The kernel receives the ioctl first, so that it validates the descriptors and the argument's
 * address. */
INTERCEPTED int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    prepare_ioctl(fd, request);
    int saved_errno = errno, result = NEXT(ioctl)(fd, request, argument);
    bool is_whole_file = (uint32_t)request == FICLONE;
    if (result == 0 || (!is_whole_file && (uint32_t)request != FICLONERANGE) || errno != EOPNOTSUPP)
        return result;
    struct file_clone_range whole_file = {.src_fd = (int)(intptr_t)argument};
    int error = WITHOUT_CANCELLATION(
        clone_range(fd, is_whole_file ? whole_file : *(struct file_clone_range *)argument));
    errno = error ?: saved_errno;
    return error ? -1 : 0;
}
