/* readahead and POSIX_FADV_WILLNEED. In-process reads bypass the page cache, and a file with cached
 * pages sends its clients' calls to the kernel. Both therefore do nothing on a leased file. */
#include <fcntl.h>

#include "preload/io/fast_path.h"
#include "preload/preload.h"
#include "preload/session/lease_requests.h"

static bool probe_read_lease(int fd)
{
    int saved_errno = errno;
    bool is_leased = probe_pmfs_fd(fd) && fast_path_probe_read(fd);
    errno = saved_errno;
    return is_leased;
}

INTERCEPTED ssize_t readahead(int fd, off_t offset, size_t size)
{
    return (ssize_t)size >= 0 && probe_read_lease(fd) ? 0 : NEXT(readahead)(fd, offset, size);
}

INTERCEPTED int posix_fadvise(int fd, off_t offset, off_t size, int advice)
{
    if (advice == POSIX_FADV_WILLNEED && size >= 0 && probe_read_lease(fd))
        return 0;
    return NEXT(posix_fadvise)(fd, offset, size, advice);
}
EXPORT_ALIAS(posix_fadvise64, posix_fadvise);
