"""The single connection of a process to a pool, which its file systems and threads share.

Lock order: the `SharedPool`, then its files, then the locks of its back end. A finalizer can run
while any of them is held, so it defers its work to the thread that holds the pool's lock.
"""

import _thread
import contextlib
import errno
import gc
import os
import socket
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Concatenate

from pmfs.base.wrappers import close_wrappers
from pmfs.errors import PoolError
from pmfs.fsspec.broker import messages, rendezvous, server
from pmfs.fsspec.broker.access import Access, GoneError, Handle
from pmfs.fsspec.broker.authentication import authenticate_client
from pmfs.fsspec.broker.commits import NameStep
from pmfs.fsspec.broker.file import SharedFile
from pmfs.fsspec.broker.local import LocalAccess
from pmfs.fsspec.broker.mounted import MountedAccess, find_mounted_access
from pmfs.fsspec.broker.operations import PoolOperations, PoolProxy
from pmfs.fsspec.broker.remote import RemoteAccess
from pmfs.library.file import File
from pmfs.library.pool import Pool
from pmfs.mounts.closing import wait_while_closing
from pmfs.pool.file import quote_path
from pmfs.pool.members import list_pool_paths

# How long to retry while another process starts or exits, and so has only the pool or the socket.
_CONNECT_TIMEOUT_SECONDS = 2
_ACCEPT_PAUSE_SECONDS = 0.2
_MIN_PAUSE_SECONDS = 0.0001
_LOCK_POLL_SECONDS = 0.005


class View(PoolProxy):
    """Implements `PoolOperations` for the live tree or a snapshot, on any back end."""

    def __init__(self, shared: SharedPool, read_only: bool, snapshot: str | None) -> None:
        self.shared, self.read_only, self.snapshot = shared, read_only, snapshot

    @property
    def is_brokered(self) -> bool:
        """Whether the previous call went to a broker. The next one may have another back end."""
        return isinstance(self.shared._access, RemoteAccess)

    def run_procedure[**Arguments, Result](
        self,
        procedure: Callable[Concatenate[PoolOperations, Arguments], Result],
        *arguments: Arguments.args,
        **options: Arguments.kwargs,
    ) -> Result:
        """Runs `procedure`, one of `procedures.PROCEDURES`, with positional `arguments`."""

        def call_procedure(access: Access) -> Any:
            if isinstance(access, RemoteAccess):
                return access.run_procedure(self.snapshot, procedure.__name__, arguments)
            with access.open_view(self.snapshot) as operations:
                return procedure(operations, *arguments, **options)

        result: Result = self.shared._run_action(self.read_only, call_procedure)
        return result

    def _invoke_method(self, name: str, *arguments: object, **options: object) -> Any:
        def call_method(access: Access) -> Any:
            with access.open_view(self.snapshot) as operations:
                return getattr(operations, name)(*arguments, **options)

        return self.shared._run_action(self.read_only, call_method)


class Claim:
    """Keeps a shared pool open for as long as something refers to this object."""

    def __init__(self, shared: SharedPool) -> None:
        self.shared = shared


class SharedPool:
    """The pool at one path. It opens on demand, and closes when its claim is dropped."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.RLock()
        self._lock_depth = 0
        self._deferred_work: deque[Callable[[], None]] = deque()
        self._claim: weakref.ref[Claim] | None = None
        self._access: Access | None = None
        self._listener: socket.socket | None = None
        self._files: weakref.WeakSet[SharedFile] = weakref.WeakSet()
        self._read_only = False
        self._is_mirror = False  # learned from an EBUSY error, which can take seconds
        self._identity: rendezvous.Identity | None = None
        _all_pools.add(self)

    def claim(self) -> Claim:
        with self._lock_pool():
            claim = self._claim() if self._claim else None
            if claim is None:
                claim = Claim(self)
                self._claim = weakref.ref(claim, self._handle_dropped_claim)
            return claim

    def commit(self, steps: Sequence[NameStep]) -> None:
        self._run_action(False, lambda access: access.commit(steps))

    def open_file(self, file: SharedFile, open_with: Callable[[Access], Handle]) -> None:
        def open_handle(access: Access) -> None:
            file.handle = file.handle or open_with(access)
            self._files.add(file)

        self._run_action(file.view.read_only, open_handle)

    def discard(self, path: str) -> None:
        """Unlinks `path` if the pool is open. Safe in a finalizer, as it never opens the pool."""

        def discard() -> None:
            if self._access:
                self._access.discard(path)

        self._defer_work(discard)

    def close(self, *, is_exiting: bool = False) -> None:
        with self._lock_pool():
            files = list(self._files)
            try:
                close_wrappers([file for file in files if file.is_writer], is_exiting=is_exiting)
            finally:
                for file in files:
                    SharedFile.close(file)
                self._close_access()

    def _run_action[T](self, read_only: bool, action: Callable[[Access], T]) -> T:
        """Returns `action(access)` under the lock, and retries if the back end closes first."""
        with self._lock_pool():
            while True:
                access = self._get_access(read_only)
                with contextlib.suppress(GoneError):
                    return action(access)

    def _get_access(self, read_only: bool) -> Access:
        """Returns the back end, and replaces it first if it or the pool's file is out of date."""
        identity = rendezvous.read_identity(self._path)
        # If the path is missing, the open pool stays, and rejects changes if it was removed.
        is_replaced = identity is not None and identity != self._identity
        if self._access is None or self._access.check_closed() or is_replaced:
            with self._suppress_removal_error():
                self._close_access()
            self._access, self._identity = self._connect_or_open(identity, read_only), identity
            self._read_only = read_only and isinstance(self._access, LocalAccess)
        elif self._read_only and not read_only:
            raise PoolError(
                errno.EBUSY,
                f"{quote_path(self._path)} is open read-only in this process; "
                "close that file system first, or pass read_only=True",
            )
        return self._access

    def _connect_or_open(self, identity: rendezvous.Identity | None, read_only: bool) -> Access:
        if identity is None:
            return LocalAccess(Pool.open(self._path, read_only=read_only))  # raises the cause
        paths = list_pool_paths(self._path) if self._is_mirror else [self._path]
        start_time, first_error_seconds = time.monotonic(), None
        while True:
            elapsed_seconds = time.monotonic() - start_time
            allow_unlisted = elapsed_seconds > _CONNECT_TIMEOUT_SECONDS
            try:
                existing_access = self._connect_to_owner(paths, read_only)
                if access := existing_access or self._open_locally(
                    identity, read_only, allow_unlisted
                ):
                    return access
            except GoneError:
                start_time, first_error_seconds = time.monotonic(), None
                continue
            except PoolError as error:
                first_error_seconds = (
                    elapsed_seconds if first_error_seconds is None else first_error_seconds
                )
                if (
                    error.errno != errno.EBUSY
                    or elapsed_seconds - first_error_seconds > _CONNECT_TIMEOUT_SECONDS
                ):
                    raise
                wait_while_closing(self._path)
                # Alternate the replicas of a mirror, because one may have an idle broker.
                paths = sorted(list_pool_paths(self._path), key=paths[0].__eq__)
                self._is_mirror = len(paths) > 1
            time.sleep(max(elapsed_seconds / 4, _MIN_PAUSE_SECONDS))

    def _connect_to_owner(self, paths: list[str], read_only: bool) -> Access | None:
        """Returns a back end for the mount or the process that has one of `paths` open, if any."""
        for path in paths:
            if mounted := find_mounted_access(path):
                return mounted
            if peer := rendezvous.connect(path):
                # An idle broker rejects a reader with ESRCH, which then opens the pool itself.
                with contextlib.suppress(ProcessLookupError):
                    (remote := RemoteAccess(peer, self._path)).attach([], read_only)
                    return remote
        return None

    def _open_locally(
        self, identity: rendezvous.Identity, read_only: bool, allow_unlisted: bool
    ) -> LocalAccess | None:
        """Opens the pool in this process. A writer must first bind the rendezvous address, and
        returns None if that fails, unless `allow_unlisted` is set. Readers need no address."""
        listener = None if read_only else rendezvous.listen(identity)
        if not (listener or read_only or allow_unlisted):
            return None
        try:
            access = LocalAccess(Pool.open(self._path, read_only=read_only))
        except BaseException:
            if listener:
                listener.close()
            raise
        if listener:
            self._listener = listener
            # Unlike Thread.start, this does not wait for the thread.
            _thread.start_new_thread(self._accept_peers, (listener,))
        return access

    def _close_access(self) -> None:
        access, listener, self._access, self._listener = self._access, self._listener, None, None
        try:
            if access:
                access.close()
        finally:
            if listener:
                listener.shutdown(socket.SHUT_RDWR)  # its thread closes it

    @contextlib.contextmanager
    def _suppress_removal_error(self) -> Iterator[None]:
        """Suppresses the EIO from closing a pool whose file is gone, which the pool has logged."""
        try:
            yield
        except PoolError as error:
            if error.errno != errno.EIO or rendezvous.read_identity(self._path) == self._identity:
                raise

    def _accept_peers(self, listener: socket.socket) -> None:
        """Accepts peers until `listener` is shut down or passed to a broker."""
        with listener:
            while True:
                try:
                    peer = rendezvous.accept(listener)
                except OSError as error:
                    if error.errno == errno.EINVAL:
                        return
                    time.sleep(_ACCEPT_PAUSE_SECONDS)  # perhaps out of descriptors
                    continue
                if peer is None:
                    continue
                with peer:
                    if authenticate_client(peer, self._path) and self._handle_peer(listener, peer):
                        return

    def _handle_peer(self, listener: socket.socket, peer: socket.socket) -> bool:
        """Hands the pool over to a new broker, and returns whether `listener` is obsolete.

        `peer` gets a reply only on failure. After a disconnect, it retries and reaches the broker.
        """
        with contextlib.suppress(OSError):
            messages.receive(peer)
        # The lock's owner may be opening the pool again, for which `listener` must free its name.
        while not self._lock.acquire(timeout=_LOCK_POLL_SECONDS):
            if self._listener is not listener:
                return True
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self._lock_pool())
            finally:
                self._lock.release()
            try:
                if self._listener is listener:
                    self._hand_over_pool(listener)
            except OSError as error:
                with contextlib.suppress(OSError):
                    messages.send(peer, messages.encode(None, error))
            return self._listener is not listener

    def _hand_over_pool(self, listener: socket.socket) -> None:
        """Starts a broker on `listener`, and moves the pool and its open files to it."""
        local = self._access
        if not isinstance(local, LocalAccess) or local.check_closed():  # the process is exiting
            self._close_access()
            return
        with contextlib.ExitStack() as stack:
            peer_cleanup = stack.enter_context(contextlib.ExitStack())
            peer = peer_cleanup.enter_context(server.start_broker(listener, self._path))
            if gc.isenabled():  # a finalizer could acquire a second file's lock
                gc.disable()
                stack.callback(gc.enable)
            local_files: list[tuple[SharedFile, File]] = []
            for file in list(self._files):
                stack.enter_context(file.lock)
                if isinstance(file.handle, File):
                    local_files.append((file, file.handle))
            descriptions = local.export_files(
                [(file.view.snapshot, old) for file, old in local_files]
            )
            self._access = self._listener = None
            local.pool._session.close_volume()  # its files stay open, through the broker
            handles = (remote := RemoteAccess(peer, self._path)).attach(descriptions)
            peer_cleanup.pop_all()
            self._access = remote
            for (file, _), handle in zip(local_files, handles, strict=True):
                file.handle = handle

    @contextlib.contextmanager
    def _lock_pool(self) -> Iterator[None]:
        try:
            with self._lock:
                try:
                    self._lock_depth += 1
                    while self._deferred_work and self._lock_depth == 1:
                        self._deferred_work.popleft()()
                    yield
                finally:
                    self._lock_depth -= 1
        finally:
            self._run_deferred_work()

    def _defer_work(self, work: Callable[[], None]) -> None:
        self._deferred_work.append(work)
        self._run_deferred_work()

    def _run_deferred_work(self) -> None:
        if self._deferred_work and self._lock.acquire(blocking=False):
            is_idle = not self._lock_depth
            try:
                while is_idle and self._deferred_work:
                    self._lock_depth = 1
                    self._deferred_work.popleft()()
            finally:
                self._lock_depth = 0 if is_idle else self._lock_depth
                self._lock.release()
            if is_idle:
                self._run_deferred_work()  # for work that another thread has just deferred

    def _handle_dropped_claim(self, dropped_claim: weakref.ref[Claim]) -> None:
        def close_if_unclaimed() -> None:
            if dropped_claim is self._claim:
                with self._suppress_removal_error():
                    self.close()

        self._defer_work(close_if_unclaimed)

    def _reset_after_fork(self) -> None:
        """Resets this object in a forked child. The library and `rendezvous` have already released
        the parent's volume and sockets."""
        self._lock, self._lock_depth, self._listener = threading.RLock(), 0, None
        self._deferred_work.clear()
        if isinstance(self._access, MountedAccess):
            self._access.close()
        for file in list(self._files):
            file.reset_after_fork()


class BorrowedPool(SharedPool):
    """A `Pool` that the program has opened itself. It is never closed or handed over here."""

    def __init__(self, pool: Pool) -> None:
        super().__init__("")
        self._access = self._borrowed = LocalAccess(pool)

    def close(self, *, is_exiting: bool = False) -> None:
        pass

    def _get_access(self, read_only: bool) -> Access:
        return self._borrowed


_pools_by_path: dict[str, SharedPool] = {}
_all_pools: weakref.WeakSet[SharedPool] = weakref.WeakSet()
_fork_state = threading.local()


def claim_pool(pool: str | Pool) -> Claim:
    """Returns a claim on `pool`, which is an open pool or a path without symbolic links."""
    if isinstance(pool, Pool):
        return Claim(BorrowedPool(pool))
    return _pools_by_path.setdefault(pool, SharedPool(pool)).claim()


def close_all_at_exit() -> None:
    with contextlib.ExitStack() as stack:
        for shared in list(_pools_by_path.values()):
            stack.callback(shared.close, is_exiting=True)


def _prepare_for_fork() -> None:
    """Locks every pool, so that a child inherits none during an open or a handover."""
    _fork_state.pools = list(_pools_by_path.values())
    for shared in _fork_state.pools:
        shared._lock.acquire()
    for shared in _fork_state.pools:
        for file in list(shared._files):
            file.prepare_for_fork()


def _resume_in_parent() -> None:
    for shared in _fork_state.pools:
        shared._lock.release()
        shared._run_deferred_work()


def _reset_in_child() -> None:
    for shared in list(_all_pools):
        shared._reset_after_fork()


os.register_at_fork(
    before=_prepare_for_fork, after_in_parent=_resume_in_parent, after_in_child=_reset_in_child
)
