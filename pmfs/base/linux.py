"""Linux system calls that `os` lacks if CPython was built against an old libc, as conda's is."""

import ctypes
import fcntl
import os

from pmfs.errors import create_os_error

_MFD_CLOEXEC, _MFD_ALLOW_SEALING = 1, 2
_F_ADD_SEALS, _F_SEAL_SEAL, _F_SEAL_SHRINK, _F_SEAL_GROW = 1033, 1, 2, 4

_libc = ctypes.CDLL(None, use_errno=True)
_libc.copy_file_range.restype = ctypes.c_ssize_t


def memfd_create(name: str) -> int:
    """Returns the descriptor of a new anonymous file, which is close-on-exec and sealable."""
    return _check_result(_libc.memfd_create(os.fsencode(name), _MFD_CLOEXEC | _MFD_ALLOW_SEALING))


def seal_size(fd: int) -> None:
    """Forbids any further change to the size or to the seals of the memfd `fd`."""
    fcntl.fcntl(fd, _F_ADD_SEALS, _F_SEAL_SEAL | _F_SEAL_SHRINK | _F_SEAL_GROW)


def copy_file_range(
    source_fd: int,
    target_fd: int,
    count: int,
    source_offset: int | None = None,
    target_offset: int | None = None,
) -> int:
    """Copies up to `count` bytes as `os.copy_file_range` does, and returns the number copied."""
    source_pointer, target_pointer = (
        None if offset is None else ctypes.byref(ctypes.c_int64(offset))
        for offset in (source_offset, target_offset)
    )
    return _check_result(
        _libc.copy_file_range(
            source_fd, source_pointer, target_fd, target_pointer, ctypes.c_size_t(count), 0
        )
    )


def _check_result(result: int) -> int:
    if result < 0:
        raise create_os_error(ctypes.get_errno())
    return result
