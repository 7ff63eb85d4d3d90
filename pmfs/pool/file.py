"""The host file or DAX device that holds a pool."""

import contextlib
import errno
import fcntl
import mmap
import os
import stat
import time

from pmfs.errors import PoolError
from pmfs.pool.dax import find_dax_device
from pmfs.pool.fencing import wait_for_stale_clients, wait_for_unknown_mappings
from pmfs.pool.lock_offsets import BROKER_MARK
from pmfs.pool.record_locks import probe_mark
lazy from pmfs.engine.media import flush_buffer  # fsck needs no engine otherwise

_BROKER_TIMEOUT_SECONDS = 2
_POLL_SECONDS = 0.005

type PoolPath = str | bytes | os.PathLike[str] | os.PathLike[bytes]


def quote_path(path: PoolPath) -> str:
    """Formats `path` for a message, on one line whatever it contains."""
    return repr(os.fsdecode(path))


def open_pool_file(
    path: PoolPath, *, writable: bool, locks: bool = True, inherited_fd: int | None = None
) -> tuple[int, int]:
    """Opens the pool at `path`, and returns its descriptor and its size in bytes.

    With `locks` it takes an flock, which is exclusive if `writable`, and raises EBUSY if the pool
    is in use. If `inherited_fd` is given, that open file is used instead of a new one, and the
    caller must account for the pool's direct mappings.
    """
    try:
        # Without O_NONBLOCK, a FIFO given by mistake would hang here.
        flags = (os.O_RDWR if writable else os.O_RDONLY) | os.O_NONBLOCK | os.O_NOCTTY
        fd = os.open(path, flags) if inherited_fd is None else os.dup(inherited_fd)
    except OSError as error:
        raise PoolError(error.errno, f"cannot open {quote_path(path)}: {error.strerror}") from None
    try:
        get_size_bytes(fd, path)
        if locks:
            _lock_file(fd, path, fcntl.LOCK_EX if writable else fcntl.LOCK_SH)
            if inherited_fd is None:
                wait_for_unknown_mappings(fd, quote_path(path))
            wait_for_stale_clients(fd, quote_path(path))
        return fd, get_size_bytes(fd, path)
    except BaseException:
        os.close(fd)
        raise


def _flush_device(fd: int, size_bytes: int) -> None:
    """Writes back every cache line, as the kernel does not know which are dirty."""
    with mmap.mmap(fd, size_bytes) as memory:
        flush_buffer(memory)


def sync_pool_file(fd: int, path: PoolPath) -> None:
    """Syncs the file or device `fd`. Recovery builds on the stores of a killed process, which must
    therefore be durable first."""
    try:
        if device := find_dax_device(os.fstat(fd)):
            _flush_device(fd, device.size_bytes)
        else:
            os.fsync(fd)
    except OSError as error:
        raise PoolError(error.errno, f"cannot sync {quote_path(path)}: {error.strerror}") from None


def drop_cached_pages(fd: int, path: PoolPath) -> None:
    """Evicts the file `fd` from the host's page cache. A read or a copy may have cached it in large
    folios, each of which would be written whole for a store to one byte."""
    sync_pool_file(fd, path)  # dirty pages would stay
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def _lock_file(fd: int, path: PoolPath, operation: int) -> None:
    """Takes the flock `operation` on `fd`, or raises EBUSY. Waits briefly for a broker, which
    closes the pool only just after its last client has exited."""
    deadline = time.monotonic() + _BROKER_TIMEOUT_SECONDS
    while True:
        may_wait = _probe_broker(fd) and time.monotonic() < deadline
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(fd, operation | fcntl.LOCK_NB)
            return
        if not may_wait:
            message = f"{quote_path(path)} is in use; unmount it or close the program that has it"
            raise PoolError(errno.EBUSY, message)
        time.sleep(_POLL_SECONDS)


def _probe_broker(fd: int) -> bool:
    try:
        return probe_mark(fd, BROKER_MARK)
    except OSError:  # the host has no record locks
        return False


def get_size_bytes(fd: int, path: PoolPath) -> int:
    """Returns the size in bytes of the file or DAX device `fd`. Raises EINVAL for other types."""
    status = os.fstat(fd)
    if stat.S_ISREG(status.st_mode):
        return status.st_size
    if device := find_dax_device(status):
        return device.size_bytes
    message = f"{quote_path(path)} is neither a regular file nor a DAX device"
    if stat.S_ISBLK(status.st_mode):
        message += "; put the pool in a file system on it, mounted with -o dax if it can be"
    raise PoolError(errno.EINVAL, message)
