#include "preload/fd/size_lease.h"

#include <fcntl.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "preload/libc/user_memory.h"
#include "preload/preload.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/signals.h"

/* liburing makes its own system calls, so the library can only detect that it is linked. */
extern int io_uring_queue_init(unsigned entries, void *ring, unsigned flags)
    __attribute__((weak, visibility("default")));

static _Atomic bool has_io_uring;

bool process_uses_io_uring(void)
{
    return io_uring_queue_init || load_relaxed(&has_io_uring);
}

void record_io_uring_use(void)
{
    has_io_uring = true;
    descriptions_disable();
}

void lock_kernel_size(int fd, struct description_lock *lock)
{
    lock->description = NULL;
    if (description_is_private(fd) && probe_pmfs_fd(fd) && description_lock(fd, lock))
        description_release_size_lease(fd, lock);
}

void update_kernel_size(int fd)
{
    struct description_lock lock;
    if (description_has_size_lease(fd) && description_lock(fd, &lock)) {
        description_release_size_lease(fd, &lock);
        description_unlock(&lock);
    }
}

/* Returns whether `range` may be relative to SEEK_END. */
static bool probe_seek_end_lock(const struct flock *range)
{
    if (!signals_defer())
        return true;
    bool is_from_end = probe_argument(range, sizeof *range) && range->l_whence == SEEK_END;
    signals_resume();
    return is_from_end;
}

void prepare_record_lock(int fd, int command, long argument)
{
    switch (command) {
    case F_GETLK:
    case F_SETLK:
    case F_SETLKW:
    case F_OFD_GETLK:
    case F_OFD_SETLK:
    case F_OFD_SETLKW:
        if (description_has_size_lease(fd) && probe_seek_end_lock((const struct flock *)argument))
            update_kernel_size(fd);
    }
}

void prepare_ioctl(int fd, unsigned long request)
{
    if ((uint32_t)request == FIONREAD)
        update_kernel_size(fd);
    else if ((uint32_t)request == FIONCLEX)
        description_share(fd); /* as for F_SETFD */
}

INTERCEPTED ssize_t sendfile(int target, int source, off_t *offset, size_t size)
{
    update_kernel_size(source);
    return NEXT(sendfile)(target, source, offset, size);
}
EXPORT_ALIAS(sendfile64, sendfile);

INTERCEPTED ssize_t splice(int source, off_t *source_offset, int target, off_t *target_offset,
                           size_t size, unsigned flags)
{
    update_kernel_size(source);
    return NEXT(splice)(source, source_offset, target, target_offset, size, flags);
}

/* Disables size leases, so that appends to a watched file go through the kernel and raise
 * events. */
INTERCEPTED int inotify_add_watch(int inotify_fd, const char *path, uint32_t events)
{
    descriptions_disable();
    return NEXT(inotify_add_watch)(inotify_fd, path, events);
}

void prepare_syscall(long number, const long arguments[6], struct description_lock *lock)
{
    lock->description = NULL;
    switch (number) {
    case SYS_io_uring_setup:
        record_io_uring_use();
        break;
    case SYS_sendfile:
        update_kernel_size((int)arguments[1]);
        break;
    case SYS_splice:
    case SYS_copy_file_range:
        update_kernel_size((int)arguments[0]);
        break;
    case SYS_ioctl:
        prepare_ioctl((int)arguments[0], (unsigned long)arguments[1]);
        break;
    case SYS_write:
    case SYS_writev:
    case SYS_pwrite64:
    case SYS_pwritev:
    case SYS_pwritev2:
    case SYS_read:
    case SYS_readv:
    case SYS_preadv2:
    case SYS_lseek:
        lock_kernel_size((int)arguments[0], lock);
        break;
    }
}
