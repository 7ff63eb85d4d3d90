"""Identifies a file from the kernel's inode cache, without a request to a FUSE or NFS server."""

import ctypes
import os
import struct
from typing import NamedTuple

_AT_FDCWD, _AT_EMPTY_PATH, _AT_STATX_DONT_SYNC = -100, 0x1000, 0x4000
_STATX_TYPE, _STATX_INO = 0x1, 0x100
_STATX_ATTR_MOUNT_ROOT = 0x2000
_STATX = struct.Struct("=8xQ12xH2xQ96xII112x")  # attributes, mode, ino, device major and minor
_libc = ctypes.CDLL(None, use_errno=True)  # conda's Python lacks os.statx


class CachedStatus(NamedTuple):
    mode: int
    ino: int
    device: int
    is_mount_root: bool


def stat_cached(file: str | int) -> CachedStatus:
    """`file` is a path or a descriptor. Only the file type in the result's `mode` is reliable."""
    fd, path = (file, b"") if isinstance(file, int) else (_AT_FDCWD, os.fsencode(file))
    buffer = ctypes.create_string_buffer(_STATX.size)
    flags = _AT_EMPTY_PATH | _AT_STATX_DONT_SYNC
    if _libc.statx(fd, path, flags, _STATX_TYPE | _STATX_INO, buffer):
        raise OSError(code := ctypes.get_errno(), os.strerror(code), file)
    attributes, mode, ino, major, minor = _STATX.unpack(buffer.raw)
    return CachedStatus(
        mode, ino, os.makedev(major, minor), bool(attributes & _STATX_ATTR_MOUNT_ROOT)
    )
