"""Waits out the interval after an unmount in which the daemon is still closing its pool.

A daemon sets `DAEMON_MARK` on its pool. A pool that has the mark but is not mounted will soon be
closed.
"""

import contextlib
import time
from collections.abc import Iterator

from pmfs.mounts.pools import find_mount_of_pool
from pmfs.pool.lock_offsets import DAEMON_MARK
from pmfs.pool.record_locks import open_for_marks, probe_mark, set_mark

# The wait is bounded, since the mount may still exist: detached, or in another namespace.
_TIMEOUT_SECONDS = 10
_POLL_SECONDS = 0.01


@contextlib.contextmanager
def hold_daemon_mark(pool: str) -> Iterator[int]:
    """Sets `DAEMON_MARK` on the file at `pool` for the duration of the block, and yields the
    descriptor that has it."""
    with open_for_marks(pool) as fd:
        with contextlib.suppress(OSError):  # without the mark, other opens fail and do not wait
            set_mark(fd, DAEMON_MARK)
        yield fd


def wait_while_closing(pool: str) -> None:
    """Waits while the pool at `pool` is unmounted but still open in a daemon. Any error is left for
    the caller's own open to report."""
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    with contextlib.suppress(OSError), open_for_marks(pool) as fd:
        while (
            probe_mark(fd, DAEMON_MARK)
            and not find_mount_of_pool(pool)
            and time.monotonic() < deadline
        ):
            time.sleep(_POLL_SECONDS)
