#include "preload/fd/temporary_fds.h"

#include <fcntl.h>
#include <limits.h>
#include <sys/resource.h>

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/mmap/areas.h"
#include "preload/process/process.h"
#include "preload/signals/signals.h"
#include "sync/futex.h"

enum {
    /* Attaching a mount takes five. The rest are for what other threads open meanwhile. */
    SPARE_FD_COUNT = 24
};

static struct {
    struct mutex mutex;
} process WIPED_ON_FORK;

/* Returns -EBADF for a free number. */
static long get_status_flags(long fd)
{
    return raw_syscall(SYS_fcntl, fd, (long)F_GETFL);
}

/* The kernel allocates the lowest free number, so the highest ones are the last to be used. */
bool probe_spare_fds(void)
{
    struct rlimit limit;
    if (process_is_single_threaded() || getrlimit(RLIMIT_NOFILE, &limit) != 0)
        return true;
    long end = (long)MIN(limit.rlim_cur, INT_MAX);
    for (long fd = end - SPARE_FD_COUNT; fd < end; fd++)
        if (fd < 0 || get_status_flags(fd) != -EBADF)
            return false;
    return true;
}

/* An O_PATH descriptor may be one that another thread is about to release. */
static bool has_closed_standard_fd(void)
{
    for (long fd = 0; fd <= STDERR_FILENO; fd++) {
        long flags = get_status_flags(fd);
        if (flags < 0 || flags & O_PATH)
            return true;
    }
    return false;
}

struct standard_fds standard_fds_occupy(void)
{
    ASSERT(signals_are_deferred() || areas_are_locked());
    struct standard_fds fds = {!process_is_single_threaded() && has_closed_standard_fd(), 0};
    if (!fds.is_locked)
        return fds;
    mutex_lock_in_process(&process.mutex);
    long fd, flags = O_PATH | O_CLOEXEC;
    while ((fd = raw_syscall(SYS_openat, (long)AT_FDCWD, "/", flags)) >= 0 && fd <= STDERR_FILENO)
        fds.occupied_mask |= 1U << fd;
    raw_syscall(SYS_close, fd);
    return fds;
}

void standard_fds_release(struct standard_fds fds)
{
    if (!fds.is_locked)
        return;
    int saved_errno = errno;
    for (long fd = 0; fd <= STDERR_FILENO; fd++) /* `dup2` may have replaced one */
        if (fds.occupied_mask & 1U << fd && get_status_flags(fd) == O_PATH)
            raw_syscall(SYS_close, fd);
    mutex_unlock(&process.mutex);
    errno = saved_errno;
}
