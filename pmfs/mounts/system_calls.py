"""Mounts and unmounts a FUSE file system by mount(2) and umount2(2), which need CAP_SYS_ADMIN."""

import ctypes
import os
import stat
from collections.abc import Sequence

from pmfs.errors import create_os_error
from pmfs.mounts.table import SUBTYPE

_MS_RDONLY, _MS_NOSUID, _MS_NODEV, _MS_NOEXEC, _MS_SYNCHRONOUS = 1, 2, 4, 8, 16
_MS_DIRSYNC, _MS_NOATIME = 128, 1024
_MNT_DETACH, _UMOUNT_NOFOLLOW = 2, 8

_SETTING_OPTIONS = {
    "ro": _MS_RDONLY,
    "nosuid": _MS_NOSUID,
    "nodev": _MS_NODEV,
    "noexec": _MS_NOEXEC,
    "sync": _MS_SYNCHRONOUS,
    "dirsync": _MS_DIRSYNC,
    "noatime": _MS_NOATIME,
}
_CLEARING_OPTIONS = {
    "rw": _MS_RDONLY,
    "suid": _MS_NOSUID,
    "dev": _MS_NODEV,
    "exec": _MS_NOEXEC,
    "async": _MS_SYNCHRONOUS,
}

_libc = ctypes.CDLL(None, use_errno=True)


def mount_fuse(
    device_fd: int, source: str, mount_point: str, options: Sequence[str], owner: tuple[int, int]
) -> None:
    """Mounts the connection `device_fd` for the uid and gid `owner`. `options` and their defaults
    are fusermount3's."""
    flags = _MS_NOSUID | _MS_NODEV
    fuse_options = [f"fd={device_fd}", f"rootmode={stat.S_IFDIR:o}"]
    fuse_options += [f"user_id={owner[0]}", f"group_id={owner[1]}"]
    for option in options:
        if option in _SETTING_OPTIONS:
            flags |= _SETTING_OPTIONS[option]
        elif option in _CLEARING_OPTIONS:
            flags &= ~_CLEARING_OPTIONS[option]
        else:
            fuse_options.append(option)
    names = map(os.fsencode, (source, mount_point, f"fuse.{SUBTYPE}"))
    if _libc.mount(*names, ctypes.c_ulong(flags), ",".join(fuse_options).encode()):
        raise create_os_error(ctypes.get_errno())


def unmount_path(mount_point: str, *, lazy: bool) -> None:
    if _libc.umount2(os.fsencode(mount_point), _UMOUNT_NOFOLLOW | (_MNT_DETACH if lazy else 0)):
        raise create_os_error(ctypes.get_errno())
