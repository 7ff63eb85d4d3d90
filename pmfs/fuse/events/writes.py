"""Raises IN_MODIFY for the writes of `pmfs run`; see native/fuse/handlers/modifications.h."""

import contextlib
import errno
import logging
import os

import trio

from pmfs.base.limits import raise_descriptor_limit
from pmfs.base.messages import format_error
from pmfs.engine.workers import ModifiedFile, Workers
from pmfs.fuse.helpers.process import HelperClient

_log = logging.getLogger(__name__)
# Events are coalesced over this interval, which grows with the number of files so that their cost
# stays below about a tenth of one core.
_INTERVAL_SECONDS = 0.05
_INTERVAL_SECONDS_PER_FILE = 0.002
# The call needs the inode's lock, which a request that waits for a stopped client can hold.
_FLUSH_TIMEOUT_SECONDS = 1
_START_TIMEOUT_SECONDS = 20
_UNMOUNT_TIMEOUT_SECONDS = 5
_UNMOUNT_POLL_SECONDS = 0.01
_MAX_CONCURRENT_CALLS = 4  # not counting those that have timed out


def reserve_event_descriptors() -> int:
    """Returns how many descriptors the workers may hold for pending events."""
    return min(raise_descriptor_limit() // 2, 1 << 20)


class WriteEvents:
    """`modified_fd` is the workers' eventfd, and must not block."""

    def __init__(self, workers: Workers, helper: HelperClient, modified_fd: int) -> None:
        self._workers, self._helper, self._modified_fd = workers, helper, modified_fd
        self._blocked_inos: set[int] = set()  # whose calls have timed out and not yet returned
        self._pending_count = 0
        self._call_limiter = trio.CapacityLimiter(_MAX_CONCURRENT_CALLS)

    async def raise_events(self) -> None:
        """Runs until it is cancelled. It sleeps while no client has a write lease."""
        async with trio.open_nursery() as nursery:
            if self._workers.count_modifications():
                nursery.start_soon(trio.to_thread.run_sync, self._workers.reopen_modifications)
            while True:
                await trio.lowlevel.wait_readable(self._modified_fd)
                while await self._run_interval(nursery):
                    pass

    async def wait_for_late_events(self) -> None:
        """Waits for the calls that have timed out, whose descriptors keep the mount busy."""
        with trio.move_on_after(_UNMOUNT_TIMEOUT_SECONDS):
            while self._blocked_inos:
                await trio.sleep(_UNMOUNT_POLL_SECONDS)

    async def _run_interval(self, nursery: trio.Nursery) -> int:
        """Returns the number of descriptions that are pending at its end."""
        with trio.move_on_after(self._get_interval_seconds()):
            while True:
                with contextlib.suppress(BlockingIOError):
                    os.eventfd_read(self._modified_fd)
                self._start_events(nursery, only_for_flushes=True)
                await trio.lowlevel.wait_readable(self._modified_fd)
        self._pending_count = self._workers.count_modifications()
        self._start_events(nursery, only_for_flushes=False)
        return self._pending_count

    def _get_interval_seconds(self) -> float:
        return _INTERVAL_SECONDS + _INTERVAL_SECONDS_PER_FILE * self._pending_count

    def _start_events(self, nursery: trio.Nursery, *, only_for_flushes: bool) -> None:
        for file in self._workers.take_modifications(only_for_flushes=only_for_flushes):
            nursery.start_soon(self._raise_event_or_time_out, nursery, file)

    async def _raise_event_or_time_out(self, nursery: trio.Nursery, file: ModifiedFile) -> None:
        if file.ino not in self._blocked_inos:  # otherwise that call raises this event too
            has_returned = trio.Event()
            if not self._helper.has_replied:  # its start must not count towards the timeout below
                with trio.move_on_after(_START_TIMEOUT_SECONDS), contextlib.suppress(OSError):
                    await self._helper.call("make_calls", [])
            async with self._call_limiter:
                nursery.start_soon(self._raise_event, file, has_returned)
                with trio.move_on_after(_FLUSH_TIMEOUT_SECONDS):
                    await has_returned.wait()
            if not has_returned.is_set():
                self._blocked_inos.add(file.ino)
        self._workers.end_modification(file.key)
        self._workers.retry()

    async def _raise_event(self, file: ModifiedFile, has_returned: trio.Event) -> None:
        try:
            with contextlib.ExitStack() as descriptors:
                descriptors.callback(os.close, fd := os.dup(file.path_fd))
                await self._helper.call_with_restart("raise_modify_event", fd=fd)
        except OSError as error:
            if error.errno != errno.ENOTCONN:
                _log.warning(
                    "cannot raise IN_MODIFY for inode %d: %s", file.ino, format_error(error)
                )
        self._blocked_inos.discard(file.ino)
        has_returned.set()
