"""Keeps a pool from being opened while a client of an earlier daemon could still write to it.

Clients map the pool through an open file that has a client mark. Once their daemon has ended they
begin no operation. When the last operation has ended too, the daemon clears the mark, or
`pmfs.run.fence_agent` does if the daemon was killed. If both were killed, the mark lasts until no
client maps the pool.
"""

import contextlib
import errno
import fcntl
import time
from collections.abc import Callable, Collection, Iterable

from pmfs.base.ranges import find_gaps, group_into_ranges
from pmfs.errors import PoolError
from pmfs.pool.lock_offsets import AGENT_MARKS, CLIENT_MARKS, MAPPING_MARKS
from pmfs.pool.record_locks import list_marks, set_mark

_TIMEOUT_SECONDS = 2
_AGENT_TIMEOUT_SECONDS = 20
_POLL_SECONDS = 0.005


type _Conflict = tuple[str, float]  # why the pool cannot be opened, and the timeout in seconds


def get_busy_client_mark(pid: int) -> int:
    """Returns the offset by which a fence agent reports `pid`. Adjacent locks would merge."""
    return AGENT_MARKS[2 * pid]


def clear_client_marks(pool_fds: Iterable[int]) -> None:
    """Declares that no client can write to the pool through the open files `pool_fds`."""
    for fd in pool_fds:
        set_mark(fd, CLIENT_MARKS.start, fcntl.F_UNLCK)


def wait_for_stale_clients(fd: int, name: str) -> None:
    """Waits until no client of an earlier daemon can write to the pool `fd`, or raises EBUSY.

    The caller must have locked the pool, so that no daemon is serving it. `name` is for the
    message.
    """
    _wait_for_no_conflict(name, lambda: _find_client_conflict(fd))


def wait_for_unknown_mappings(fd: int, name: str, known_offsets: Collection[int] = ()) -> None:
    """Waits until the pool `fd` has no marks of direct mappings except at `known_offsets`, or
    raises EBUSY. The caller must have locked the pool. `name` is for the message."""
    _wait_for_no_conflict(name, lambda: _find_mapping_conflict(fd, known_offsets))


def _wait_for_no_conflict(name: str, find_conflict: Callable[[], _Conflict | None]) -> None:
    start_time = time.monotonic()
    while conflict := find_conflict():
        cause, timeout_seconds = conflict
        if time.monotonic() > start_time + timeout_seconds:
            raise PoolError(errno.EBUSY, f"{name} is in use: {cause}")
        time.sleep(_POLL_SECONDS)


def _find_mapping_conflict(fd: int, known_offsets: Collection[int]) -> _Conflict | None:
    gaps = find_gaps(group_into_ranges(known_offsets), MAPPING_MARKS)
    with contextlib.suppress(OSError):  # where there are no record locks, no daemon shares a pool
        if any(any(list_marks(fd, gap.start, gap.stop)) for gap in gaps):
            cause = "a program still has one of its files mapped directly; end that program"
            return cause, _TIMEOUT_SECONDS
    return None


def _find_client_conflict(fd: int) -> _Conflict | None:
    with contextlib.suppress(OSError):
        # The agent's marks are read first, since an agent clears the client mark before it exits.
        agent_mark = max(list_marks(fd, AGENT_MARKS.start, AGENT_MARKS.stop), default=None)
        if not any(list_marks(fd, CLIENT_MARKS.start, CLIENT_MARKS.stop)):
            return None
        if agent_mark and (pid := (agent_mark - AGENT_MARKS.start) // 2):
            cause = f"process {pid} is stopped inside a read or write; continue it or kill it"
            return cause, _TIMEOUT_SECONDS
        cause = "a program started by 'pmfs run' still has it mapped; end that program"
        return cause, _AGENT_TIMEOUT_SECONDS if agent_mark else _TIMEOUT_SECONDS
    return None
