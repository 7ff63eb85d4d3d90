/* fsync, sync and syncfs. Writes are durable when they return, so these have only mapped stores to
 * flush. */
#include "preload/io/fsync.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <mntent.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "fuse/sync_protocol.h"
#include "preload/fd/routes.h"
#include "preload/preload.h"
#include "preload/process/protection_key.h"
#include "preload/process/sections.h"
#include "preload/session/mount_table.h"
#include "preload/session/mounts.h"
#include "preload/signals/cancellation.h"
#include "preload/signals/signals.h"

/* Signals must be deferred. The lease is checked twice, since the arena reads as zeros once its
 * daemon has been retired. */
static bool has_nothing_to_flush(int fd)
{
    struct route route;
    if (!route_is_usable(fd) || !route_find(fd, &route, &(struct route_version){0}) ||
        !route.lease.ino)
        return false;
    uint32_t rights = protection_key_allow();
    bool is_clean = !mount_has_ended_lease(&route) && !mount_has_stores_to_flush(&route) &&
                    !mount_rejects_changes(&route) && !mount_has_ended_lease(&route);
    protection_key_deny(rights);
    return is_clean && !route_detect_close(fd, &route);
}

static bool can_skip_daemon(int fd)
{
    if (!route_is_usable(fd) || !signals_defer())
        return false;
    bool can_skip = has_nothing_to_flush(fd);
    signals_resume();
    return can_skip;
}

/* Reports an earlier failure of a write-back as fsync does, but sends no FUSE request. */
static int check_write_back_errors(int fd)
{
    return sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE);
}

INTERCEPTED int fsync(int fd)
{
    return can_skip_daemon(fd) ? check_write_back_errors(fd) : NEXT(fsync)(fd);
}

INTERCEPTED int fdatasync(int fd)
{
    return can_skip_daemon(fd) ? check_write_back_errors(fd) : NEXT(fdatasync)(fd);
}

OUT_OF_LINE long execute_async_fsync(int fd, bool is_data_only)
{
    int (*function)(int) = is_data_only ? NEXT(fdatasync) : NEXT(fsync);
    if (signals_are_deferred() && has_nothing_to_flush(fd))
        function = check_write_back_errors;
    return TEMP_FAILURE_RETRY(function(fd)) ? -errno : 0;
}

static void sync_all_mounts(void)
{
    FILE *table = setmntent("/proc/self/mounts", "re");
    char line[3 * PATH_MAX];
    for (struct mntent entry; table && getmntent_r(table, &entry, line, sizeof line);) {
        if (strcmp(entry.mnt_type, "fuse.pmfs"))
            continue;
        int fd = open(entry.mnt_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        if (fd >= 0) {
            TEMP_FAILURE_RETRY(ioctl(fd, SYNC_IOCTL));
            close(fd);
        }
    }
    if (table)
        endmntent(table);
}

INTERCEPTED void sync(void)
{
    int saved_errno = errno, cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    if (!process_is_filtered())
        sync_all_mounts();
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
    NEXT(sync)();
}

/* Returns false if the pool has failed. Any other FUSE file system rejects the ioctl. */
static bool sync_mount(int fd)
{
    struct statfs file_system;
    struct stat status;
    if (fstatfs(fd, &file_system) || file_system.f_type != FUSE_SUPER_MAGIC || fstat(fd, &status))
        return true;
    if (S_ISREG(status.st_mode) || S_ISDIR(status.st_mode))
        return !TEMP_FAILURE_RETRY(ioctl(fd, SYNC_IOCTL)) || errno != EIO;
    sync_all_mounts(); /* an ioctl on a FIFO or a device does not reach its file system */
    return true;
}

INTERCEPTED int syncfs(int fd)
{
    int saved_errno = errno;
    bool has_succeeded = WITHOUT_CANCELLATION(process_is_filtered() || sync_mount(fd));
    errno = has_succeeded ? saved_errno : EIO;
    return has_succeeded ? NEXT(syncfs)(fd) : -1;
}
