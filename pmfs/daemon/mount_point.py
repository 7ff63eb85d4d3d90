"""Rejects an invalid mount point before the pool is opened, and clears a dead mount from it."""

import errno
import os
import stat

from pmfs.errors import PoolError
from pmfs.mounts import fusermount
from pmfs.mounts.liveness import probe_dead_mount
from pmfs.mounts.table import find_mount_at, is_within


def clear_dead_mounts(mount_point: str, pool: str) -> None:
    """Unmounts each uppermost mount on `mount_point` that is a pmfs mount without a daemon, and
    then checks what it has uncovered.

    Call this just before the mount. If an earlier step fails, the dead mount then still keeps
    programs from writing to the directory below it."""
    while (existing := find_mount_at(mount_point)) and probe_dead_mount(existing):
        fusermount.unmount(mount_point, lazy=True)
    check_mount_point(mount_point, pool)


def check_mount_point(mount_point: str, pool: str) -> None:
    """Raises PoolError unless `pool` can be mounted on `mount_point`, or a dead mount is there.
    Both must be real paths."""

    def create_error(error_number: int, reason: str) -> PoolError:
        return PoolError(error_number, f"cannot mount on {mount_point}: {reason}")

    existing = find_mount_at(mount_point)
    if existing is not None and existing.is_pmfs:
        if probe_dead_mount(existing):
            return
        raise create_error(errno.EBUSY, f"it is in use, as {existing.source} is mounted there")
    try:
        mode = os.stat(mount_point).st_mode
    except FileNotFoundError:
        raise create_error(errno.ENOENT, "it does not exist; make the directory first") from None
    except OSError as error:
        raise create_error(error.errno or errno.EIO, str(error.strerror)) from None
    if not stat.S_ISDIR(mode):
        raise create_error(errno.ENOTDIR, "it is not a directory")
    if is_within(pool, mount_point):
        raise create_error(errno.EINVAL, f"the mount would hide its own pool, {pool}")
    if os.getuid() != 0 and not os.access(mount_point, os.W_OK | os.X_OK):
        raise create_error(errno.EACCES, "you need permission to write there")
