"""Allocates the blocks of a pool's file in its host file system."""

import ctypes
import errno
import os
import stat

from pmfs.base.sizes import format_size
from pmfs.errors import PoolError, create_os_error
from pmfs.pool.file import PoolPath, quote_path
lazy from pmfs.pool.huge_pages import back_with_huge_pages  # fsck needs no engine otherwise

_BLOCK_BYTES = 4096
_CHUNK_BYTES = 1 << 20
_ZERO_BLOCK = bytes(_BLOCK_BYTES)

# Not os.posix_fallocate: where fallocate(2) is unsupported, glibc reads one byte of each block and
# writes a zero back, which overwrites a concurrent store.
_libc = ctypes.CDLL(None, use_errno=True)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64


def allocate_blocks(fd: int, path: PoolPath, size_bytes: int, *, live_bytes: int = 0) -> None:
    """Extends the file `fd` to `size_bytes` and allocates all its blocks. Its data is unchanged.

    The first `live_bytes` are never written, so other threads and processes may store to them.
    """
    old_status = os.fstat(fd)
    missing_bytes = size_bytes - old_status.st_blocks * 512
    if not stat.S_ISREG(old_status.st_mode) or (
        missing_bytes <= 0 and size_bytes <= old_status.st_size
    ):
        return
    try:
        _require_free_space(fd, missing_bytes)
        back_with_huge_pages(fd, old_status.st_size, size_bytes)
        if live_bytes < size_bytes and not _try_fallocate(fd, live_bytes, size_bytes):
            _write_zero_blocks(fd, live_bytes, size_bytes)
    except OSError as error:
        if os.fstat(fd).st_size != old_status.st_size:
            os.ftruncate(fd, old_status.st_size)
        raise PoolError(
            error.errno,
            f"not enough space for {format_size(size_bytes)} at {quote_path(path)}: "
            f"{error.strerror}",
        ) from None


def _require_free_space(fd: int, size_bytes: int) -> None:
    """Raises ENOSPC without filling the host, as a failing fallocate(2) would for a moment."""
    host_status = os.fstatvfs(fd)
    if (
        host_status.f_bavail * host_status.f_frsize
        < size_bytes
        <= host_status.f_blocks * host_status.f_frsize
    ):
        _libc.syncfs(fd)  # btrfs counts the space of a removed file only after its next commit
        host_status = os.fstatvfs(fd)
    if host_status.f_blocks and size_bytes > (
        free_bytes := host_status.f_bavail * host_status.f_frsize
    ):
        raise OSError(errno.ENOSPC, f"only {format_size(free_bytes)} is free there")


def _try_fallocate(fd: int, start: int, end: int) -> bool:
    """Returns False if the host file system does not support fallocate(2)."""
    while _fallocate(fd, 0, start, end - start):
        if (error_number := ctypes.get_errno()) in (errno.EOPNOTSUPP, errno.ENOSYS):
            return False
        if error_number != errno.EINTR:
            raise create_os_error(error_number)
    return True


def _write_zero_blocks(fd: int, start: int, end: int) -> None:
    """Rewrites each chunk between `start` and `end` that may contain a hole."""
    for offset in range(start, end, _CHUNK_BYTES):
        chunk_bytes = min(_CHUNK_BYTES, end - offset)
        try:
            contents = os.pread(fd, chunk_bytes, offset)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            continue
        if len(contents) < chunk_bytes and offset + len(contents) >= os.fstat(fd).st_size:
            contents = contents.ljust(chunk_bytes, b"\0")
        elif _ZERO_BLOCK not in contents:
            continue
        written_bytes = 0
        while written_bytes < len(contents):
            written_bytes += os.pwrite(fd, contents[written_bytes:], offset + written_bytes)
    os.fsync(fd)  # NFS reports a full server only here
