"""Has the kernel write back the dirty pages of a file, and keep them in its cache.

FUSE's only notification for a write-back also evicts the pages. It evicts even a page that a direct
read has pinned as its buffer, and the data of that read is then lost. So `pmfs.fuse.helpers.sync`
opens the file and calls sync_file_range(2) instead. If it cannot open the file, the operation that
needs the write-back fails with EBUSY.
"""

import errno
import logging
import socket
import struct
from collections.abc import Iterable
from functools import partial

import trio

from pmfs.base.messages import format_error
from pmfs.engine.workers import Workers
from pmfs.errors import PoolError
from pmfs.fuse.drain import WriteBackDrain
from pmfs.fuse.events.script import SYNC_GHOST_NAME
from pmfs.fuse.handshake import ConnectionConfig
from pmfs.fuse.helpers.channel import REPLY
from pmfs.fuse.helpers.process import HelperClient
from pmfs.mounts.table import list_visible_mounts, parse_device

_log = logging.getLogger(__name__)
# `struct sync_request` of native/fuse/cache/notifier.c: tag, inode number, offset and size.
_REQUEST = struct.Struct("=4Q")
_ALL_FILES = 0
_RETRY_TIMEOUT_SECONDS = 10
_MIN_ATTEMPTS = 3  # even if the first outlasts that timeout
_FIRST_RETRY_DELAY_SECONDS = 0.001
_MAX_RETRY_DELAY_SECONDS = 0.5


class WriteBack:
    """`helper` calls the sync helper, and `mount_device` is the mount's major:minor."""

    def __init__(
        self,
        workers: Workers,
        helper: HelperClient,
        drain: WriteBackDrain,
        config: ConnectionConfig,
        mount_device: str,
    ) -> None:
        self._workers, self._helper, self._drain = workers, helper, drain
        self._mount_device = mount_device
        # Before Linux 6.16, sync_file_range(2) does not wait for write-backs that another thread's
        # fsync or truncation has suspended.
        self._needs_fsync = not config.munmap_waits
        self._override_lock = trio.Lock()

    async def sync_files(self, inos: Iterable[int]) -> None:
        """Returns once the pool has every store that was made to the files `inos` before the call.
        Raises EBUSY if one of them cannot be written back."""
        await self._sync_ranges(inos, 0, 0, uses_fsync=self._needs_fsync)

    async def serve_workers(self, requests: socket.socket, replies: socket.socket) -> None:
        """Serves the write-back requests of the native workers. Runs until it is cancelled."""
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.wait_readable(requests)
                request = _REQUEST.unpack(requests.recv(_REQUEST.size))
                nursery.start_soon(self._serve_request, replies, *request)

    async def _serve_request(
        self, replies: socket.socket, tag: int, ino: int, offset: int, size: int
    ) -> None:
        result = 0
        try:
            if ino == _ALL_FILES:
                await self.sync_files(self._workers.list_mappable_files())
            else:  # the request can hold the inode's lock, which fsync needs
                await self._sync_ranges([ino], offset, size, uses_fsync=False)
        except OSError as error:
            _log.error("%s", format_error(error))
            result = -errno.EBUSY
        # The send can block until a worker reads, and without workers this thread does the reading.
        await trio.to_thread.run_sync(replies.send, REPLY.pack(tag, result), abandon_on_cancel=True)

    async def _sync_ranges(
        self, inos: Iterable[int], offset: int, size: int, *, uses_fsync: bool
    ) -> None:
        """A `size` of 0 stands for the rest of each file."""
        if not (inos := list(filter(self._workers.has_reservations, inos))):
            return
        for ino in inos:
            await self._sync_with_retries(ino, offset, size, uses_fsync)
        await self._drain.wait_for_write_backs()

    async def _sync_with_retries(self, ino: int, *sync_arguments: int) -> None:
        """Retries until the helper succeeds, or until the file can have no dirty page."""
        deadline = trio.current_time() + _RETRY_TIMEOUT_SECONDS
        attempt_count, delay_seconds = 0, _FIRST_RETRY_DELAY_SECONDS
        while self._workers.has_reservations(ino):
            attempt_count += 1
            try:
                await self._call_helper(ino, *sync_arguments)
                return
            except OSError as error:
                if attempt_count >= _MIN_ATTEMPTS and trio.current_time() > deadline:
                    message = f"cannot open inode {ino} to write back its mapped pages"
                    raise PoolError(errno.EBUSY, f"{message}: {format_error(error)}") from None
            await trio.sleep(delay_seconds)
            delay_seconds = min(2 * delay_seconds, _MAX_RETRY_DELAY_SECONDS)

    async def _call_helper(self, ino: int, *sync_arguments: int) -> None:
        thread_id = await self._helper.call("get_open_thread_id")
        self._workers.set_sync_opener(thread_id)
        mount_points = [mount.mount_point for mount in list_visible_mounts(self._mount_device)]
        location = (parse_device(self._mount_device), ino, SYNC_GHOST_NAME, mount_points)
        sync_file = partial(self._helper.call, "sync_file", thread_id, location, *sync_arguments)
        try:
            await sync_file()
        except PermissionError:
            # The daemon's user can read the whole pool, so this discloses nothing.
            async with self._override_lock:
                self._workers.set_permission_override(ino)
                try:
                    await sync_file()
                finally:
                    self._workers.set_permission_override(0)
