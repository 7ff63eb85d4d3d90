"""The open files of a pool from which direct mappings are made.

Each has a mark, which the kernel keeps until the last part of the last mapping of that open file
has gone, in whatever process. The kernel keeps all record locks of a file in one list, and walks it
at every lock, query and close. So when there are many mappings, consecutive ones of one process
share an open file, and the number of marks grows only logarithmically.
"""

import os
import time
from dataclasses import dataclass

from pmfs.pool.lock_offsets import MAPPING_MARKS
from pmfs.pool.record_locks import probe_mark, reopen_file, set_mark

_UNSHARED_MAPPING_COUNT = 64
_SHARING_SECONDS = 5


@dataclass(eq=False)
class MappingMark:
    offset: int
    is_shared: bool = False
    # These fields are valid only while further mappings can share the mark.
    fd: int | None = None
    pid: int = 0
    remaining_count: int = 0
    deadline: float = 0


class MappingMarks:
    """Allocates the marks of one pool. This class is not thread-safe."""

    def __init__(self) -> None:
        self._next_offset = MAPPING_MARKS.start
        self._joinable: dict[tuple[int, bool], MappingMark] = {}  # by pid and writability

    def add_mark(self, fd: int) -> MappingMark:
        """Sets a new, unshared mark on the open file `fd`."""
        self.reserve(mark := MappingMark(self._next_offset))
        set_mark(fd, mark.offset)
        return mark

    def reserve(self, mark: MappingMark) -> None:
        """Keeps later marks from having the offset of `mark`."""
        self._next_offset = max(self._next_offset, mark.offset + 1)

    def open_marked(
        self, pool_fd: int, pid: int, *, writable: bool, mapping_count: int
    ) -> tuple[int, MappingMark]:
        """Returns a descriptor for process `pid` to map, which the caller closes, and its mark.

        `mapping_count` is the number of existing mappings; 0 always gives an unshared mark."""
        capacity = mapping_count // _UNSHARED_MAPPING_COUNT + 1
        mark = self._joinable.get((pid, writable)) if capacity > 1 else None
        if mark and mark.fd is not None:
            fd = os.dup(mark.fd)
            mark.remaining_count -= 1
            if not mark.remaining_count:
                self.seal(mark)
            return fd, mark
        fd = reopen_file(pool_fd, os.O_RDWR if writable else os.O_RDONLY)
        try:
            mark = self.add_mark(fd)
            if capacity > 1:
                mark.fd, mark.is_shared, mark.pid = os.dup(fd), True, pid
                mark.remaining_count = capacity - 1
                mark.deadline = time.monotonic() + _SHARING_SECONDS
                self._joinable[pid, writable] = mark
        except BaseException:
            os.close(fd)
            raise
        return fd, mark

    def poll_mark(self, pool_fd: int, mark: MappingMark) -> bool:
        """Returns whether any process still holds `mark`. Seals it first if it has expired, or if
        its process has exited."""
        if mark.fd is not None and (
            time.monotonic() > mark.deadline or not _probe_process(mark.pid)
        ):
            self.seal(mark)
        return probe_mark(pool_fd, mark.offset)

    def seal(self, mark: MappingMark) -> None:
        """Lets no further mapping join `mark`, so that only its mappings keep it."""
        fd, mark.fd = mark.fd, None
        if fd is not None:
            self._joinable = {key: other for key, other in self._joinable.items() if other != mark}
            os.close(fd)

    def seal_all(self) -> None:
        for mark in list(self._joinable.values()):
            self.seal(mark)


def _probe_process(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
