"""Grants direct mappings to `pmfs run`, whose requests come from native/preload/mmap/grants.c."""

import contextlib
import dataclasses
import errno
import functools
import os
import struct
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from pmfs.base.messages import get_reply_errno
from pmfs.client.protocol import Frame, Peer
from pmfs.engine.media import PAGE_BYTES, Persistence
from pmfs.errors import create_os_error
from pmfs.fs.pins import CHUNK_PAGES, Grant, PinRequest, get_granule_pages
from pmfs.fs.volume import Volume
from pmfs.mounts.mappers import find_kernel_mapper
from pmfs.pool.dax import find_dax_device
from pmfs.service.evictor import Evictor
from pmfs.service.server import PASSED_FDS_KEY, ClientHandler

_KEY_BYTES = 16
_NO_KEY = bytes(_KEY_BYTES)
_REQUEST = struct.Struct(f"=6Q{_KEY_BYTES}sI4?")
_REQUEST_ID = struct.Struct("=2Q")  # the pid and the serial number
_UNMAP_REQUEST = struct.Struct(f"={_KEY_BYTES}sq?7x")
_REPLY = struct.Struct(f"=Q{_KEY_BYTES}si2I2?2x200s")
_PAGE_RUN = struct.Struct("=3I")
_COLLECT_INTERVAL_S = 0.1
_RETRY_INTERVAL_S = 0.02


class _Request(NamedTuple):
    """The payload of `map` and `remap`. native/preload/mmap/grants.h describes the fields."""

    first_page: int
    end_page: int
    min_size_bytes: int
    max_size_bytes: int
    min_end_page: int
    serial_number: int
    key: bytes
    ino: int
    writable: bool
    grows: bool
    may_have_kernel_mapping: bool
    may_have_own_kernel_mapping: bool

    def build_id(self, pid: int) -> bytes:
        return _REQUEST_ID.pack(pid, self.serial_number)


def _round_up(number: int, unit: int) -> int:
    return number + -number % unit


class MappingRequests:
    def __init__(
        self,
        volume: Volume,
        device: str,
        drop_cached_pages: Callable[[int], Awaitable[None]],
        reclaim_space: Callable[[], None],
        evictor: Evictor,
        queue_client_fd: int,
    ) -> None:
        self._evictor, self._queue_client_fd = evictor, queue_client_fd
        self._volume, self._device = volume, device
        self._drop_cached_pages, self._reclaim_space = drop_cached_pages, reclaim_space
        self._is_dax_device = find_dax_device(os.fstat(volume.fileno())) is not None
        self._has_granted = trio.Event()

    def get_handlers(self) -> dict[str, ClientHandler]:
        return {"map": self._handle_map}

    def get_keyed_handlers(self) -> dict[str, ClientHandler]:
        """Returns the handlers that the secret key of an existing mapping authorizes, for that
        mapping alone. They work after a client has dropped its privileges."""
        return {
            "remap": self._handle_remap,
            "unmap": self._handle_unmap,
            "msync": self._handle_msync,
            "retain": self._handle_retain,
        }

    async def collect_pins(self) -> None:
        """Periodically releases the pins of clients that have exited without unmapping, for which
        the daemon gets no notification. Runs until it is cancelled."""
        while True:
            self._has_granted, cpu_time_s = trio.Event(), 0.0
            while self._volume.pins:
                await trio.sleep(_COLLECT_INTERVAL_S + 20 * cpu_time_s)
                cpu_time_s = await trio.to_thread.run_sync(self._collect_pins_once)
            await self._has_granted.wait()

    def _collect_pins_once(self) -> float:
        """Releases unused pins. Returns the CPU time that this took in seconds, at most 0.25."""
        start_time_s = time.thread_time()
        try:
            self._volume.collect_pins()
        except Exception as error:
            get_reply_errno(error, "unmap")  # logs a failure, which has no client to reply to
        return min(time.thread_time() - start_time_s, 0.25)

    async def _handle_unmap(self, peer: Peer, payload: bytes) -> Frame:
        key, end_page, has_ended = _UNMAP_REQUEST.unpack(payload)
        if key in self._volume.pins:
            collect = functools.partial(
                self._volume.pins.collect_mapping,
                has_ended=has_ended,
                end_page=None if end_page < 0 else end_page,
            )
            await trio.to_thread.run_sync(collect, self._volume.fileno(), key)
        return {}, b""

    async def _handle_msync(self, peer: Peer, key: bytes) -> Frame:
        """Replies with one byte, which is 1 if the pool of the mapping `key` has been removed."""
        try:
            if key in self._volume.pins:
                self._volume.require_linked_file()
        except OSError:
            return {}, b"\1"
        return {}, b"\0"

    async def _handle_retain(self, peer: Peer, key: bytes) -> Frame:
        """Passes the clients' end of the queue in `pmfs.service.connection_queue`."""
        if key not in self._volume.pins:
            raise create_os_error(errno.EACCES)
        return {PASSED_FDS_KEY: [os.dup(self._queue_client_fd)]}, b""

    async def _handle_remap(self, peer: Peer, payload: bytes) -> Frame:
        request = _Request(*_REQUEST.unpack(payload))
        if not self._volume.pins.is_granted(request.key, request.ino, writable=request.writable):
            return _pack_error(create_os_error(errno.EACCES))
        return await self._handle_map(peer, payload)

    async def _handle_map(self, peer: Peer, payload: bytes) -> Frame:
        request = _Request(*_REQUEST.unpack(payload))
        if request.key == _NO_KEY:
            request = request._replace(key=os.urandom(_KEY_BYTES))
        pins, request_id = self._volume.pins, request.build_id(peer.pid)
        try:
            if pins.has_restored_grant(request_id):
                await trio.to_thread.run_sync(
                    pins.revoke_restored_grant, self._volume.fileno(), request_id
                )
            if request.may_have_kernel_mapping:
                skipped_pid = None if request.may_have_own_kernel_mapping else peer.pid
                await trio.to_thread.run_sync(
                    self._require_no_kernel_mapping, request.ino, skipped_pid
                )
            granule = get_granule_pages(self._volume.fileno())
            pages, grant = await self._evictor.retry_on_enospc(
                lambda: self._wait_for_grant(request, peer.pid, granule)
            )
        except OSError as error:
            return _pack_error(error)
        runs = [_PAGE_RUN.pack(*run) for run in grant.runs]
        is_dax = self._volume.persistence is Persistence.DAX
        header = (pages.stop, request.key, 0, len(runs), granule, is_dax, self._is_dax_device, b"")
        return {PASSED_FDS_KEY: [grant.fd]}, b"".join([_REPLY.pack(*header), *runs])

    def _plan_pin(self, request: _Request, pid: int, granule: int) -> PinRequest:
        """Returns the pin for `request`, aligned to `granule` pages and limited to the file's
        size."""
        size_bytes = self._volume.engine.peek_inode(request.ino).size_bytes
        size_bytes = min(max(request.min_size_bytes, size_bytes), request.max_size_bytes)
        size_pages = _round_up(size_bytes, granule * PAGE_BYTES) // PAGE_BYTES
        if size_pages < request.min_end_page:
            raise create_os_error(errno.ENXIO)
        first_page = request.first_page - request.first_page % granule
        end_page = _round_up(request.end_page, granule)
        pages = range(first_page, max(first_page, min(end_page, size_pages)))
        extra_page_count = 0
        if pages and pages.stop == size_pages:
            # Extra pages let the file grow within the same contiguous run.
            chunk_end_page = _round_up(size_pages, CHUNK_PAGES)
            extra_page_count = (
                chunk_end_page if request.grows else min(chunk_end_page, end_page)
            ) - pages.stop
        request_id = request.build_id(pid)
        return PinRequest(
            request.ino, pages, request.writable, request.key, pid, extra_page_count, request_id
        )

    def _require_no_kernel_mapping(self, ino: int, skipped_pid: int | None) -> None:
        if pid := find_kernel_mapper(self._device, ino, skipped_pid):
            raise OSError(errno.EBUSY, f"Process {pid} has it mapped through the kernel")

    async def _wait_for_grant(
        self, request: _Request, pid: int, granule: int
    ) -> tuple[range, Grant]:
        while not (result := await trio.to_thread.run_sync(self._try_grant, request, pid, granule)):
            await trio.sleep(_RETRY_INTERVAL_S)
        self._has_granted.set()
        try:
            # No page of the range can enter the page cache after the grant. A dirty page is written
            # back before it is dropped.
            await self._drop_cached_pages(request.ino)
        except BaseException:
            os.close(result[1].fd)
            raise
        return result

    def _try_grant(self, request: _Request, pid: int, granule: int) -> tuple[range, Grant] | None:
        """Returns the pinned pages and their grant. Returns None, for a retry, if a stopped client
        holds the inode lock or the file has shrunk."""
        pins, pool_fd = self._volume.pins, self._volume.fileno()
        pin_request = self._plan_pin(request, pid, granule)
        try:
            # A pin that a stopped client blocked could not be undone.
            self._volume.engine.wait_for_writes(request.ino)
            try:
                grant = pins.grant(pool_fd, pin_request)
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                self._reclaim_space()
                grant = pins.grant(pool_fd, dataclasses.replace(pin_request, extra_page_count=0))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            return None
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(os.close, grant.fd)
            # A truncation can precede the pin, but cannot follow a writable pin.
            if self._plan_pin(request, pid, granule).pages.stop < pin_request.pages.stop:
                return None
            on_failure.pop_all()
        return pin_request.pages, grant


def _pack_error(error: OSError) -> Frame:
    code = get_reply_errno(error, "mmap")
    reason = "" if error.strerror == os.strerror(code) else str(error.strerror)
    return {}, _REPLY.pack(0, _NO_KEY, code, 0, 0, False, False, reason.encode()[:199])
