"""Serves one FUSE connection. The native workers read it, and pass some requests to Python.

Without worker threads, the same native code runs on trio's thread.
"""

import contextlib
import os
from collections.abc import Sequence
from functools import partial

import trio

from pmfs.engine.media import Persistence
from pmfs.engine.requests import MetadataDispatcher
from pmfs.engine.restart_state import RestartState
from pmfs.engine.workers import Workers
from pmfs.fs.volume import Volume
from pmfs.fuse.adapter.connection import RelayConnection
from pmfs.fuse.adapter.event_loop import get_trio_fd
from pmfs.fuse.committer import Committer
from pmfs.fuse.drain import WriteBackDrain
from pmfs.fuse.events.commits import CommitEvents
from pmfs.fuse.events.writes import WriteEvents, reserve_event_descriptors
from pmfs.fuse.eviction import Evictor
from pmfs.fuse.handshake import MAX_IO_BYTES, ConnectionConfig
from pmfs.fuse.helpers.process import HelperClient, HelperProcess, create_socket_pair
from pmfs.fuse.helpers.retired import RetiredHelpers
from pmfs.fuse.invalidations import Invalidations
from pmfs.fuse.metadata import MetadataHandlers
from pmfs.fuse.notifications import (
    Notifier,
    build_page_invalidation,
    create_notifier_process,
    invalidate_attributes,
    wait_for_previous_notifiers,
)
from pmfs.fuse.operations import Operations
from pmfs.fuse.snapshot_operations import CACHE_SECONDS
from pmfs.fuse.worker_policy import WorkerPolicy
from pmfs.fuse.write_back import WriteBack
from pmfs.mounts.table import parse_device

_RETRY_SECONDS = 0.02
_FREEING_DELAY_SECONDS = 1
_STALL_TIMEOUT_MS, _HALT_TIMEOUT_MS = 1000, 20


class Session:
    """Prepares the workers for `device_fd`, which the caller owns, and restores the open files of
    any previous daemon from `restart_state`. `resources` stops the workers.

    `open_files` closes the files that the kernel has left open, and must be unwound after the
    workers have stopped.
    """

    def __init__(
        self,
        resources: contextlib.ExitStack,
        open_files: contextlib.ExitStack,
        volume: Volume,
        device_fd: int,
        config: ConnectionConfig,
        workers: int,
        daemon_address: str,
        *,
        restart_state: RestartState,
        has_predecessor_crashed: bool,
        notifier_fds: Sequence[int],
        mount_device: str,
        access_times: int,
        updates_directory_atime: bool,
    ) -> None:
        # A request can be withdrawn between poll and read, and the read must not block then.
        os.set_blocking(device_fd, False)
        self._device_fd = device_fd
        self._has_threads, self._writes_are_cached = workers > 0, not config.direct_writers
        self._ended_fd, self._deferred_fd = _create_eventfd(resources), _create_eventfd(resources)
        self._metadata_fd = _create_eventfd(resources)
        modified_fd = _create_eventfd(resources)
        os.set_blocking(modified_fd, False)
        wait_for_previous_notifiers(restart_state.fd)
        self._workers_notifier = create_notifier_process(
            resources, notifier_fds[0], restart_state.fd
        )
        to_write_back, self._sync_requests = create_socket_pair(resources)
        self._relay = RelayConnection(resources)

        resources.enter_context(volume.engine.keep_cookies(restart_state.pointer))
        self._workers = Workers()
        operations = Operations(
            volume, self._workers, device_fd, config, restart_state, self._prepare_retry
        )
        handlers = MetadataHandlers(volume.namespace, self._workers, self._prepare_retry)
        self.policy: WorkerPolicy = WorkerPolicy(
            volume, self._workers, device_fd, config, operations
        )
        self._retired_helpers = RetiredHelpers(restart_state)
        self._workers.create(
            volume.engine,
            self.policy,
            MetadataDispatcher(handlers, config.has_extended_setxattr),
            daemon_address,
            restart_state=restart_state.pointer,
            has_predecessor_crashed=has_predecessor_crashed,
            retired_helper_pids=self._retired_helpers.pids,
            retired_helper_count=len(self._retired_helpers.pids),
            count=workers,
            device_fd=device_fd,
            relay_fd=self._relay.workers_fd,
            notifier_fd=self._workers_notifier.channel.fileno(),
            sync_fd=to_write_back.fileno(),
            ended_fd=self._ended_fd,
            retry_fd=self._deferred_fd,
            modified_fd=modified_fd,
            metadata_fd=self._metadata_fd,
            mount_device=parse_device(mount_device),
            daemon_uid=os.geteuid(),
            max_modifications=reserve_event_descriptors(),
            max_io_bytes=MAX_IO_BYTES,
            cache_seconds=CACHE_SECONDS,
            is_direct=config.direct,
            writers_are_direct=config.direct_writers,
            has_parallel_writes=config.parallel_writes,
            munmap_waits=config.munmap_waits,
            access_times=access_times,
            updates_directory_atime=updates_directory_atime,
            root_birth_ns=volume.created_ns,
            writes_block=volume.persistence is Persistence.MSYNC,
        )
        self._inodes, self._may_have_released = volume.namespace.inodes, trio.Event()
        self._inodes.attach_kernel(self._workers)
        open_files.callback(setattr, self._inodes, "kernel", None)
        open_files.callback(self._workers.free)
        on_unpin = partial(invalidate_attributes, device_fd)
        resources.enter_context(volume.pins.attach_mount(restart_state, on_unpin))
        resources.callback(self._workers.stop)

        self.resolve_node = operations.resolve_node
        self.access_probes, self.retained_files = (
            operations.access_probes,
            operations.retained_files,
        )
        notifier_process = create_notifier_process(resources, notifier_fds[1], restart_state.fd)
        self._notifier = notifier = Notifier(notifier_process)
        self.invalidations = Invalidations(restart_state, notifier)
        self.drain = WriteBackDrain(self._workers, notifier, config)
        self.evictor = Evictor(volume.engine, self._workers, notifier, self.drain)
        script = operations.event_script

        def set_helper_pid(pid: int) -> None:
            self._retired_helpers.record_current(pid)
            script.set_helper_pid(pid)

        helper = HelperClient(HelperProcess(resources, "events", set_pid=set_helper_pid))
        sync_helper = HelperClient(
            HelperProcess(resources, "sync", set_pid=script.set_sync_helper_pid)
        )
        self._helper_clients = (notifier, helper, sync_helper)
        self.write_back = WriteBack(self._workers, sync_helper, self.drain, config, mount_device)
        self.write_events = WriteEvents(self._workers, helper, modified_fd)
        events = partial(CommitEvents, volume.namespace, self._workers, helper, script, config)
        self.committer = Committer(
            volume.namespace, handlers.changing_names, notifier, self.invalidations, events
        )
        self._relay.attach_handlers(resources, operations, self._exchange_requests)
        resources.callback(self._workers.refuse_metadata)

    def replay_requests(self) -> int:
        """Serves the requests that a previous daemon has left. Returns how many of them have failed
        for ending a daemon."""
        return self._workers.replay()

    def start_workers(self) -> None:
        self._workers.start()

    def find_stalled_client(self) -> int | None:
        """Returns the pid of a client of `pmfs run` that makes no progress inside a call."""
        return self._workers.find_stalled_client(_STALL_TIMEOUT_MS)

    def halt_workers(self) -> None:
        """Leaves all further requests to the next daemon. The process must then exit."""
        self._workers.halt(_HALT_TIMEOUT_MS)

    async def serve(self) -> None:
        """Returns when the file system has been unmounted or its connection aborted."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._run_pyfuse3)
            nursery.start_soon(self._retired_helpers.wait_for_exits)
            nursery.start_soon(self.invalidations.send_inherited)
            nursery.start_soon(self._serve_metadata_requests)
            nursery.start_soon(self._retry_deferred_requests)
            nursery.start_soon(self.evictor.run_requested_passes)
            nursery.start_soon(self._free_released_inodes)
            nursery.start_soon(self.retained_files.poll_closed_files)
            nursery.start_soon(
                self.write_back.serve_workers,
                self._sync_requests,
                self._workers_notifier.helper_end,
            )
            for client in self._helper_clients:
                nursery.start_soon(client.receive_replies)
            nursery.start_soon(self.write_events.raise_events)
            nursery.start_soon(
                self._workers_notifier.run_on_demand,
                self._workers.resend_notifications,
                self._writes_are_cached,  # a failed cached write cannot wait for it to start
            )
            if not self._has_threads:
                for fd in self._device_fd, self._workers_notifier.channel.fileno():
                    nursery.start_soon(self._serve_when_readable, fd)
            await trio.lowlevel.wait_readable(self._ended_fd)
            nursery.cancel_scope.cancel()

    async def drop_cached_pages(self, ino: int) -> None:
        """Returns once the kernel has evicted the cached pages and attributes of `ino`."""
        if self._workers.has_requested_pages(ino):
            await self._notifier.send([build_page_invalidation(ino)])
        invalidate_attributes(self._device_fd, ino)

    async def _run_pyfuse3(self) -> None:
        await self._relay.serve_requests()
        os.eventfd_write(self._ended_fd, 1)

    def _exchange_requests(self, pyfuse3_fd: int) -> bool:
        return self._workers.exchange(pyfuse3_fd, get_trio_fd())

    def _prepare_retry(self, error: OSError) -> bool:
        return self.policy.prepare_retry(error)

    async def _serve_metadata_requests(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._metadata_fd)
            os.eventfd_read(self._metadata_fd)
            self._exchange_requests(self._relay.pyfuse3_fd)

    async def _serve_when_readable(self, fd: int) -> None:
        while True:
            await trio.lowlevel.wait_readable(fd)
            self._workers.serve()

    async def _retry_deferred_requests(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._deferred_fd)
            self.evictor.poll_deferred_requests()
            await trio.sleep(_RETRY_SECONDS)
            os.eventfd_read(self._deferred_fd)
            self._workers.retry()
            self._may_have_released.set()

    async def _free_released_inodes(self) -> None:
        """Frees released inodes during a pause in the changes of names. That can wait, since a
        request that needs the space reclaims it."""
        while True:
            await self._may_have_released.wait()
            self._may_have_released = trio.Event()
            with trio.move_on_after(_FREEING_DELAY_SECONDS):
                change_count = None
                while change_count != (change_count := self._inodes.name_change_count):
                    await trio.sleep(_RETRY_SECONDS)
            while self.policy.free_released_batch():
                await trio.lowlevel.checkpoint()


def _create_eventfd(resources: contextlib.ExitStack) -> int:
    fd = os.eventfd(0)
    resources.callback(os.close, fd)
    return fd
