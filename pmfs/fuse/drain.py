"""Completes the write-back of mapped pages before the connection ends."""

import contextlib
import errno
import logging
import select
from collections.abc import Callable

import trio

from pmfs.base.messages import format_error
from pmfs.engine.workers import Workers
from pmfs.errors import PoolError
from pmfs.fuse.handshake import ConnectionConfig
from pmfs.fuse.notifications import Notifier, build_page_invalidation
from pmfs.mounts.table import list_mounts

_log = logging.getLogger(__name__)
_POLL_SECONDS = 0.002
_TIMEOUT_SECONDS = 25


class WriteBackDrain:
    def __init__(self, workers: Workers, notifier: Notifier, config: ConnectionConfig) -> None:
        self._workers = workers
        self._notifier = notifier
        self._munmap_waits = config.munmap_waits
        self._close_held_clone: Callable[[], None] | None = None

    async def flush_all_mappings(self) -> None:
        """Writes back and evicts every mapped page, for which syncfs would not wait. Any later
        access to a mapping raises SIGBUS, so that no store appears to succeed."""
        self._workers.close_page_cache()
        try:
            await self._notifier.send(
                [*map(build_page_invalidation, self._workers.list_mappable_files())]
            )
            await self.wait_for_write_backs()
        except OSError as error:
            _log.error("mapped pages may not have been written: %s", format_error(error))

    async def wait_for_write_backs(self) -> None:
        """Waits for the write-backs in flight, or raises EBUSY after a timeout. Before Linux 6.16,
        munmap only starts a write-back, which an unmount would abort."""
        try:
            with trio.fail_after(_TIMEOUT_SECONDS):
                await self._poll_write_backs()
        except trio.TooSlowError:
            raise PoolError(errno.EBUSY, "mapped pages are still being written") from None

    async def _poll_write_backs(self) -> None:
        workers = self._workers
        while (
            not self._munmap_waits
            and workers.list_mappable_files()
            and workers.can_have_pending_write_backs()
        ):
            await trio.sleep(_POLL_SECONDS)

    def hold_clone(self, resources: contextlib.ExitStack, close_clone: Callable[[], None]) -> None:
        """Takes over a detached clone of the mount, and holds it only before Linux 6.16.

        umount(8) does not notify the daemon first. The clone keeps the connection open until the
        write-backs have completed.
        """
        self._close_held_clone = close_clone
        resources.callback(self._close_clone)
        if self._munmap_waits:
            self._close_clone()

    async def release_clone_after_unmount(self, device: str) -> None:
        """Watches the mount table, and returns once the clone of `device` has been released."""
        with open("/proc/self/mountinfo") as table:
            changes = select.poll()
            changes.register(table, select.POLLPRI)
            while await self.release_clone_if_unmounted(device):
                await trio.to_thread.run_sync(changes.poll, abandon_on_cancel=True)

    async def release_clone_if_unmounted(self, device: str) -> bool:
        """Releases the clone if `device` has no mount left. Returns whether it is still held."""
        if self._close_held_clone and not list_mounts(device):
            await self._poll_write_backs()
            self._close_clone()
        return self._close_held_clone is not None

    def _close_clone(self) -> None:
        close_clone, self._close_held_clone = self._close_held_clone, None
        if close_clone:
            close_clone()
