"""Has the kernel write back and evict the cached pages that a writable mapping can store to.

That releases the space that is reserved for those pages.
`native/fuse/cache/reservations.h` describes the reservations.
"""

import errno
import logging
import time
from collections.abc import Awaitable, Callable, Iterable

import trio

from pmfs.base.messages import format_error
from pmfs.engine.engine import Engine
from pmfs.engine.media import PAGE_BYTES
from pmfs.engine.workers import Workers
from pmfs.fuse.drain import WriteBackDrain
from pmfs.fuse.notifications import Notifier, build_page_invalidation

_log = logging.getLogger(__name__)
# This exceeds the pages that one request to the service can add to a region index.
_MIN_UNRESERVED_PAGES = 4096


class Evictor:
    def __init__(
        self, engine: Engine, workers: Workers, notifier: Notifier, drain: WriteBackDrain
    ) -> None:
        self._engine = engine
        self._workers = workers
        self._notifier = notifier
        self._drain = drain
        self._batch_lock = trio.Lock()
        self._pass_requested = trio.Event()

    def list_cached_files(self) -> list[int]:
        """Returns the inode numbers of the files that can have dirty pages."""
        return list(filter(self._workers.has_reservations, self._workers.list_mappable_files()))

    async def evict_files(self, inos: Iterable[int], *, is_pass: bool = False) -> None:
        """Returns once the pages that the files `inos` had in the cache have been evicted.

        With `is_pass` it skips the pages that `native/fuse/cache/read_targets.h` describes.
        """
        for ino in filter(self._workers.has_reservations, inos):
            next_page: int | None = 0
            while next_page is not None:
                next_page = await self._evict_batch(ino, next_page, is_pass)

    async def retry_on_enospc[Result](self, operation: Callable[[], Awaitable[Result]]) -> Result:
        """Runs `operation`, and repeats it after an eviction if it raises ENOSPC. It must then have
        changed nothing."""
        try:
            return await operation()
        except OSError as error:
            if error.errno != errno.ENOSPC or not (inos := self.list_cached_files()):
                raise
        await self.evict_files(inos)
        return await operation()

    def wrap_allocating_handler[**Arguments, Result](
        self, handler: Callable[Arguments, Awaitable[Result]]
    ) -> Callable[Arguments, Awaitable[Result]]:
        """Evicts before `handler`, which cannot be retried, if reservations make space scarce."""

        async def evict_and_call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if inos := self.list_cached_files():
                stats = self._engine.get_stats()
                reserved = stats["cache_reserved_pages"]
                if reserved and stats["available_pages"] - reserved < _MIN_UNRESERVED_PAGES:
                    await self.evict_files(inos)
            return await handler(*args, **kwargs)

        return evict_and_call

    def evict_if_read_only(self) -> None:
        """Starts an eviction pass if the pool rejects changes, so that a store faults and raises
        SIGBUS."""
        if not self._engine.is_writable and self.list_cached_files():
            self._pass_requested.set()

    def poll_deferred_requests(self) -> None:
        """Starts an eviction pass if a deferred request waits for one."""
        if self._workers.take_eviction_request():
            self._pass_requested.set()

    async def run_requested_passes(self) -> None:
        """Evicts every reserved page each time that a pass is requested. Runs until it is
        cancelled."""
        while True:
            await self._pass_requested.wait()
            start_ns = time.monotonic_ns()
            try:
                await self.evict_files(self.list_cached_files(), is_pass=True)
            except OSError as error:
                _log.error("cannot reclaim the space of cached pages: %s", format_error(error))
            self._workers.complete_eviction_pass(start_ns)
            # The retry makes each request that still needs a pass ask again.
            self._workers.take_eviction_request()
            self._pass_requested = trio.Event()
            self._workers.retry()
            self.poll_deferred_requests()

    async def _evict_batch(self, ino: int, first_page: int, is_pass: bool) -> int | None:
        """Returns the page at which the next batch starts, or None if this one was empty."""
        async with self._batch_lock:
            runs = self._workers.begin_eviction(ino, first_page, skips_read_target=is_pass)
            if not runs:
                return None
            await self._notifier.send(
                [
                    build_page_invalidation(ino, run.start * PAGE_BYTES, len(run) * PAGE_BYTES)
                    for run in runs
                ]
            )
            await self._drain.wait_for_write_backs()
            self._workers.end_eviction(ino, range(runs[0].start, runs[-1].stop))
        return runs[-1].stop
