"""Sets and finds marks. A mark is a one-byte open file description lock on a pool's file.

Marks are independent of the flock that guards the pool. Each lasts while any descriptor or mapping
of its open file does. `lock_offsets` lists their offsets.
"""

import contextlib
import fcntl
import os
import struct
from collections.abc import Iterator

_RECORD_LOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


def set_mark(fd: int, offset: int, lock_type: int = fcntl.F_RDLCK) -> None:
    """Locks the byte at `offset` of `fd`, or unlocks it if `lock_type` is F_UNLCK. Never waits."""
    fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _RECORD_LOCK.pack(lock_type, os.SEEK_SET, offset, 1, 0))


def _find_lock(fd: int, start: int, end: int) -> tuple[int, int, int]:
    """Returns the type, offset and length of one lock of another open file between `start` and
    `end`. The type is F_UNLCK if there is none."""
    query = _RECORD_LOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, end - start, 0)
    lock_type, _, offset, length, _ = _RECORD_LOCK.unpack(fcntl.fcntl(fd, fcntl.F_OFD_GETLK, query))
    return lock_type, offset, length


def get_mark_type(fd: int, offset: int) -> int | None:
    """Returns F_RDLCK or F_WRLCK if another open file has locked exactly the byte at `offset`."""
    lock_type, _, length = _find_lock(fd, offset, offset + 1)
    return lock_type if lock_type != fcntl.F_UNLCK and length == 1 else None


def list_marks(fd: int, start: int, end: int) -> Iterator[int]:
    """Yields the offsets of the read marks of other open files between `start` and `end`."""
    if start >= end:
        return
    lock_type, offset, length = _find_lock(fd, start, end)
    if lock_type == fcntl.F_RDLCK and length == 1:
        yield offset
        yield from list_marks(fd, start, offset)
        yield from list_marks(fd, offset + 1, end)


def probe_mark(fd: int, offset: int) -> bool:
    """Returns whether another open file has a read mark at `offset`."""
    return get_mark_type(fd, offset) == fcntl.F_RDLCK


@contextlib.contextmanager
def open_for_marks(path: str) -> Iterator[int]:
    """Yields a read-only descriptor of `path`, on which marks can be set and queried."""
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    try:
        yield fd
    finally:
        os.close(fd)


def reopen_file(fd: int, flags: int = os.O_RDWR) -> int:
    """Returns a new open file of `fd`, which shares neither its flock nor its marks."""
    return os.open(f"/proc/self/fd/{fd}", flags)
