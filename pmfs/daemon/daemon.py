"""The lifecycle of a mount: open the pool, mount, serve, unmount, close the pool.

The daemon must never access a path below its own mount point, as it would wait for itself.
"""

import contextlib
import dataclasses
import gc
import logging
import os
import select
import socket
from collections.abc import Callable, Iterator
from functools import partial

import trio

from pmfs.base.messages import escape_unprintable, format_error
from pmfs.client.protocol import Frame, Message, Peer
from pmfs.daemon.announcement import describe_mount
from pmfs.daemon.cleanup import Cleanup
from pmfs.daemon.handover import exit_for_successor
from pmfs.daemon.held_mount import (
    CLONE,
    CONNECTION_QUEUE,
    DEVICE,
    LISTENER,
    MARK,
    NOTIFIERS,
    RESTART_STATE,
    HeldMount,
)
from pmfs.daemon.monitoring import check_health, watch_links
from pmfs.daemon.mounter import MountDescriptors, Mounter
from pmfs.daemon.mounter_process import MounterProcess
from pmfs.daemon.mounting import create_mounter, detach_mounts, set_up_mount
from pmfs.daemon.opening import find_owner_uids, open_volume, reopen_volume
from pmfs.daemon.options import ACCESS_TIMES, MountOptions
from pmfs.daemon.restart_request import accept_restart_request
from pmfs.daemon.signals import StopSignalReceiver
from pmfs.daemon.status import build_status
from pmfs.daemon.supervision import SupervisorLink
from pmfs.engine.restart_state import RestartState
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume
from pmfs.fuse.session import Session
from pmfs.mounts.closing import hold_daemon_mark
from pmfs.run.sharing import Sharing, fence_previous_clients
from pmfs.service.connection_queue import fill_connection_queue
from pmfs.service.mapping_requests import MappingRequests
from pmfs.service.outcomes import Outcomes
from pmfs.service.pool_access import PoolAccessVerifier
from pmfs.service.pool_requests import PoolRequests
from pmfs.service.progress import resolve_pending_steps
from pmfs.service.region_requests import RegionRequests
from pmfs.service.scrub_requests import ScrubRequests
from pmfs.service.server import PASSED_FDS_KEY, Control, Server
from pmfs.service.transaction_requests import TransactionRequests

_log = logging.getLogger(__name__)


class Daemon:
    """One process's service of a mount. The caller has blocked the stop signals."""

    _mount: HeldMount
    _volume: Volume
    _sharing: Sharing | None
    _session: Session

    def __init__(
        self,
        options: MountOptions,
        mounter: Mounter | MounterProcess,
        log_path: str | None,
        supervisor: SupervisorLink | None,
    ) -> None:
        self._options, self._mounter = options, mounter
        self._log_path, self._supervisor = log_path, supervisor
        self._warnings: list[str] = []
        self._server: Server | None = None
        self._clone_fd: int | None = None
        self._is_closing = False
        self._signals = StopSignalReceiver(supervisor.report_signal if supervisor else lambda: None)
        self._stop = trio.Event()

    def mount(self, warnings: list[str], on_ready: Callable[[list[str]], None]) -> None:
        """Mounts the pool and serves it, and returns once it is closed. `on_ready` gets the startup
        messages, with `warnings`."""
        self._warnings += warnings
        self._run(self._start_on_new_mount, on_ready)

    @classmethod
    def take_over(cls, mount: HeldMount, supervisor: SupervisorLink, *, has_crashed: bool) -> None:
        """Serves `mount`, whose previous daemon has ended, and returns once the pool is closed.
        `has_crashed` is whether that daemon is known to have failed by itself."""
        daemon = cls(mount.options, create_mounter(mount), mount.log_path, supervisor)
        daemon._run(
            lambda resources: daemon._start_on_held_mount(resources, mount, has_crashed),
            supervisor.report_ready,
        )

    def _run(
        self,
        start: Callable[[contextlib.ExitStack], Server],
        on_ready: Callable[[list[str]], None],
    ) -> None:
        self._on_ready, failure = on_ready, None
        try:
            with contextlib.ExitStack() as resources:
                with self._leave_mount_on_failure():
                    trio.run(self._serve, start(resources))
                if self._supervisor:
                    self._supervisor.release_mount()
            _log.info("closed %s", escape_unprintable(self._options.pool))
        except BaseException as error:
            failure = error
            raise
        finally:
            if self._server is not None:
                self._server.notify_closed(failure)

    @contextlib.contextmanager
    def _leave_mount_on_failure(self) -> Iterator[None]:
        """Exits after an exception as after a crash, if the supervisor holds the mount. Closing the
        pool would free the files that programs have open."""
        try:
            yield
        except BaseException as error:
            if not (self._supervisor and self._supervisor.mount):
                raise
            if not isinstance(error, PoolError):
                _log.exception("the daemon failed")
            self._supervisor.report_error(error)
            os._exit(1)

    def _start_on_new_mount(self, resources: contextlib.ExitStack) -> Server:
        mark = resources.enter_context(contextlib.ExitStack())  # must outlast the pool's flock
        self._volume = resources.enter_context(open_volume(self._options))
        mark_fd = mark.enter_context(hold_daemon_mark(self._options.pool))
        descriptors = self._mounter.mount()
        self._adopt_connection(resources, descriptors)
        mount = set_up_mount(
            self._options, self._volume, self._mounter, descriptors, mark_fd, self._log_path
        )
        server = self._start_service(resources, mount, self._open_state(resources, mount), False)
        self._session.start_workers()
        self._hold_mount()
        return server

    def _start_on_held_mount(
        self, resources: contextlib.ExitStack, mount: HeldMount, has_crashed: bool
    ) -> Server:
        fds = fence_previous_clients(mount.fds)
        mount = dataclasses.replace(mount, fds=fds)
        resources.callback(os.close, fds[MARK])
        state = self._open_state(resources, mount)
        self._volume = resources.enter_context(reopen_volume(mount, state))
        for path, fd in mount.pool_fds.items():
            if any(member.path == path for member in self._volume.members.used):
                resources.callback(os.close, fd)
            else:  # no later daemon may use this replica
                os.close(fds.pop(path))
        first_fd, second_fd = (fds[name] for name in NOTIFIERS)
        self._adopt_connection(
            resources, MountDescriptors(fds[DEVICE], first_fd, second_fd, fds.get(CLONE))
        )
        server = self._start_service(resources, mount, state, has_crashed)
        self._hold_mount()
        if self._session.replay_requests() and self._supervisor:
            self._supervisor.report_fatal_request()
        self._session.start_workers()
        return server

    def _hold_mount(self) -> None:
        if self._supervisor:
            fds = self._mount.fds | (self._sharing.held_fds if self._sharing else {})
            self._supervisor.hold_mount(dataclasses.replace(self._mount, fds=fds))

    def _open_state(self, resources: contextlib.ExitStack, mount: HeldMount) -> RestartState:
        resources.callback(os.close, mount.fds[RESTART_STATE])
        resources.callback((state := RestartState(mount.fds[RESTART_STATE])).close)
        return state

    def _adopt_connection(self, resources: contextlib.ExitStack, fds: MountDescriptors) -> None:
        resources.callback(self._disconnect, fds.device_fd)
        for fd in fds.notifier_fds:
            resources.callback(os.close, fd)
        self._clone_fd = fds.clone_fd
        resources.callback(self._close_clone)

    def _start_service(
        self,
        resources: contextlib.ExitStack,
        mount: HeldMount,
        state: RestartState,
        has_crashed: bool,
    ) -> Server:
        self._mount, self._options = mount, mount.options
        options, pool_fds = mount.options, [member.fd for member in self._volume.members.used]
        self._owner_uids = find_owner_uids(self._volume, options.pool)
        verifier = PoolAccessVerifier(pool_fds, read_only=options.read_only)
        resources.callback(verifier.close)
        # It is closed after an unmount, since another daemon may get the mount's device number.
        listener = resources.enter_context(socket.socket(fileno=mount.fds[LISTENER]))
        for fd in *(mount.fds[name] for name in CONNECTION_QUEUE), *mount.monitor_fds.values():
            resources.callback(os.close, fd)
        self._server = Server(listener, mount.entry, self._owner_uids, verifier)
        open_files = resources.enter_context(contextlib.ExitStack())
        self._sharing = self._start_sharing(resources)
        self._session = Session(
            resources,
            open_files,
            self._volume,
            mount.fds[DEVICE],
            mount.config,
            options.workers or 0,
            self._server.address,
            restart_state=state,
            has_predecessor_crashed=has_crashed,
            notifier_fds=[mount.fds[name] for name in NOTIFIERS],
            mount_device=mount.entry.device,
            access_times=ACCESS_TIMES.index(options.access_times),
            updates_directory_atime="nodiratime" not in options.flags,
        )
        if self._clone_fd is not None:
            self._session.drain.hold_clone(resources, self._close_clone)
        self._server.outcomes = outcomes = Outcomes(state, mount.restart_count)
        resolve_pending_steps(self._volume, outcomes.list_inherited_records())
        gc.freeze()  # the collector then skips the objects of imported modules
        return self._server

    def _start_sharing(self, resources: contextlib.ExitStack) -> Sharing | None:
        """Returns None if `pmfs run` cannot have a fast path. That needs direct I/O, workers to
        grant the leases, and a writable pool, since a read-only one is mapped privately."""
        if not self._mount.config.direct or not self._options.workers or self._options.read_only:
            return None
        try:
            return Sharing(resources, self._volume)
        except OSError as error:
            self._warnings.append(f"'pmfs run' will go through the kernel: {format_error(error)}.")
            return None

    async def _serve(self, server: Server) -> None:
        session, evictor = self._session, self._session.evictor
        controls: dict[str, Control] = {
            "stat": self._get_status,
            "prepare unmount": self._prepare_unmount,
            "close": self._close,
            "close if unmounted": self._close_if_unmounted,
        }
        handlers = TransactionRequests(
            self._volume.namespace,
            session.resolve_node,
            session.committer,
            evictor,
            session.write_back,
        ).get_handlers()
        handlers |= RegionRequests(self._volume.namespace, session.resolve_node).get_handlers()
        handlers |= PoolRequests(
            self._volume,
            self._owner_uids,
            session.invalidations,
            session.retained_files.retain_open_files,
            evictor,
            session.write_back,
        ).get_handlers()
        cleanup = Cleanup(self._volume)
        handlers["snapshots.delete"] = cleanup.wrap_handler(handlers["snapshots.delete"])
        for name in "regions.open", "regions.insert":
            handlers[name] = evictor.wrap_allocating_handler(handlers[name])
        handlers |= ScrubRequests(self._volume, self._owner_uids).get_handlers()
        queue_fd, queue_client_fd = (self._mount.fds[name] for name in CONNECTION_QUEUE)
        mappings = MappingRequests(
            self._volume,
            self._mount.entry.device,
            session.drop_cached_pages,
            session.policy.reclaim_space,
            evictor,
            queue_client_fd,
        )
        if self._sharing:
            server.client_handlers = mappings.get_handlers() | {"share": self._share_descriptors}
        server.keyed_handlers = mappings.get_keyed_handlers()
        self._announce_mount()
        async with trio.open_nursery() as nursery:
            controls["restart"] = partial(
                accept_restart_request, nursery, self._options, self._supervisor
            )
            nursery.start_soon(session.drain.release_clone_after_unmount, self._mount.entry.device)
            nursery.start_soon(
                server.serve,
                controls,
                handlers,
                session.policy.reclaim_space,
                session.access_probes.create_directory,
            )
            nursery.start_soon(check_health, self._volume, evictor, self._sharing)
            nursery.start_soon(cleanup.run_steps)
            nursery.start_soon(watch_links, self._volume)
            nursery.start_soon(mappings.collect_pins)
            nursery.start_soon(fill_connection_queue, queue_fd, server.serve_keyed_connection)
            nursery.start_soon(self._serve_until_unmounted, session)
            nursery.start_soon(self._unmount_on_signal)
            if self._supervisor:
                hand_over = partial(
                    exit_for_successor, self._volume, session, self._sharing, self._is_stopping
                )
                nursery.start_soon(self._supervisor.serve, hand_over)
            await self._stop.wait()
            nursery.cancel_scope.cancel()

    def _announce_mount(self) -> None:
        lines = [*describe_mount(self._mount, self._volume), *self._warnings]
        if self._log_path or self._mount.restart_count:
            for line in lines:
                _log.info("%s", escape_unprintable(line))
        self._on_ready(lines)

    # Control requests

    async def _get_status(self, peer: Peer) -> Message:
        self._session.policy.reclaim_space()
        return build_status(
            self._volume, self._mount, self._supervisor.pid if self._supervisor else None
        )

    async def _share_descriptors(self, peer: Peer, payload: bytes) -> Frame:
        assert self._sharing is not None
        return {PASSED_FDS_KEY: self._sharing.open_descriptors()}, b""

    async def _prepare_unmount(self, peer: Peer) -> Message:
        """Waits for the write-backs and events that an unmount would abort, or that would keep the
        mount busy."""
        await self._session.drain.wait_for_write_backs()
        await self._session.write_events.wait_for_late_events()
        return {}

    async def _close(self, peer: Peer) -> Message:
        """Stops the daemon after an unmount, even if a copy of the mount remains in another
        namespace."""
        self._is_closing = True
        await self._session.drain.flush_all_mappings()
        self._stop.set()
        await trio.sleep_forever()  # the reply is the daemon's last message
        raise AssertionError("unreachable")

    async def _close_if_unmounted(self, peer: Peer) -> Message:
        """Replies at once if the file system is still mounted anywhere, and otherwise once the pool
        is closed."""
        await self._session.drain.release_clone_if_unmounted(self._mount.entry.device)
        connection = select.poll()
        connection.register(self._mount.fds[DEVICE], select.POLLERR)
        return await self._close(peer) if connection.poll(0) else {}

    # Stopping

    async def _serve_until_unmounted(self, session: Session) -> None:
        await session.serve()
        self._stop.set()

    def _is_stopping(self) -> bool:
        return self._is_closing or self._signals.is_signalled or self._stop.is_set()

    async def _unmount_on_signal(self) -> None:
        await self._signals.wait_for_signal()
        _log.info("unmounting %s on a signal", escape_unprintable(self._options.mount_point))
        # Both steps can cause FUSE requests, which the session goes on serving.
        await self._session.drain.flush_all_mappings()
        detach = partial(detach_mounts, self._mounter, only_if_dead=False)
        await trio.to_thread.run_sync(detach, abandon_on_cancel=True)
        self._stop.set()

    def _close_clone(self) -> None:
        clone_fd, self._clone_fd = self._clone_fd, None
        if clone_fd is not None:
            if self._supervisor:
                self._supervisor.release_clone()
            os.close(clone_fd)

    def _disconnect(self, device_fd: int) -> None:
        os.close(device_fd)  # files that are still open get ENOTCONN
        detach_mounts(self._mounter, only_if_dead=True)
