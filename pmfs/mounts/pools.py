"""Finds the mount of a pool's file.

The path in the mount table does not identify the file, which may have been renamed or replaced.
So a daemon marks each file of its pool, at an offset that it derives from its mount.
"""

import contextlib
import os
import zlib
from collections.abc import Iterable

from pmfs.mounts.liveness import probe_dead_mount
from pmfs.mounts.table import MountEntry, read_mounts
from pmfs.pool.lock_offsets import MOUNT_MARKS
from pmfs.pool.record_locks import open_for_marks, probe_mark, set_mark


def _get_mark_offset(mount: MountEntry) -> int:
    return MOUNT_MARKS[zlib.crc32(os.fsencode(f"{mount.device} {mount.source}"))]


def mark_as_mounted(pool_fds: Iterable[int], mount: MountEntry) -> None:
    """Records that `mount` serves the files `pool_fds`, for as long as they stay open."""
    for fd in pool_fds:
        with contextlib.suppress(OSError):  # on a host without record locks, the path decides
            set_mark(fd, _get_mark_offset(mount))


def check_mount_serves(mount: MountEntry, path: str) -> bool:
    """Returns whether `mount` serves the file at `path`. The paths are compared instead if the
    file's marks cannot be read, or if the daemon is dead."""
    if not mount.is_pmfs:
        return False
    has_same_path = mount.source == os.path.realpath(path)
    try:
        with open_for_marks(path) as fd:
            if probe_mark(fd, _get_mark_offset(mount)):
                return True
    except OSError:
        return has_same_path
    return has_same_path and probe_dead_mount(mount)


def find_mount_of_pool(*paths: str) -> MountEntry | None:
    """Returns a mount that serves the file at one of `paths`, or None."""
    mounts = (mount for mount in read_mounts() for path in paths if check_mount_serves(mount, path))
    return next(mounts, None)
