"""Determines whether overwriting a pool's file needs free space in its host file system."""

import contextlib
import ctypes
import fcntl
import sys

from pmfs.pool.extents import list_extents

_BTRFS_MAGIC = 0x9123683E
# The magic numbers of ZFS, bcachefs and NILFS.
_COPY_ON_WRITE_MAGICS = (0x2FC12FC1, 0xCA451A4E, 0x3434)
# The magic numbers of tmpfs and ramfs.
_MEMORY_MAGICS = (0x01021994, 0x858458F6)
_HUGETLBFS_MAGIC = 0x958458F6
_FS_IOC_GETFLAGS = 0x80086601
_FS_NOCOW_FL = 0x00800000
_STATFS_WORDS = 32

_libc = ctypes.CDLL(None)


def _get_file_system_magic(fd: int) -> int:
    status = (ctypes.c_ulong * _STATFS_WORDS)()
    _libc.fstatfs(fd, status)
    return int(status[0])


def detect_memory_file_system(fd: int) -> bool:
    """Returns whether the file `fd` is on tmpfs or ramfs."""
    return _get_file_system_magic(fd) in _MEMORY_MAGICS


def detect_hugetlbfs(fd: int) -> bool:
    return _get_file_system_magic(fd) == _HUGETLBFS_MAGIC


def detect_copy_on_write(fd: int) -> bool:
    """Returns whether the host copies blocks of the file `fd` on write: all of them, or those that
    the file shares. A store to the pool then needs free space in the host."""
    magic = _get_file_system_magic(fd)
    if magic in _COPY_ON_WRITE_MAGICS:
        return True
    with contextlib.suppress(OSError):
        if magic == _BTRFS_MAGIC:
            flags = int.from_bytes(fcntl.ioctl(fd, _FS_IOC_GETFLAGS, bytes(8)), sys.byteorder)
            if not flags & _FS_NOCOW_FL:
                return True
        return any(extent.is_shared for extent in list_extents(fd))
    return False
