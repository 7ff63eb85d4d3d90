"""The broker: a process that serves one pool to its clients, with a thread for each.

It has the pool open only while it has clients, and ends soon after the last has gone.
"""

import contextlib
import errno
import fcntl
import itertools
import os
import resource
import select
import socket
import threading
import time
import types
from collections.abc import Iterator
from typing import Any

from pmfs.base import linux
from pmfs.base.interpreter import build_isolated_command
from pmfs.base.limits import raise_descriptor_limit
from pmfs.errors import PoolError, create_os_error
from pmfs.fsspec.broker import messages, rendezvous
from pmfs.fsspec.broker.access import FileId, OpenFile
from pmfs.fsspec.broker.authentication import authenticate_client, reject_overload
from pmfs.fsspec.broker.commits import NameStep
from pmfs.fsspec.broker.local import LocalAccess, get_local_file_id
from pmfs.fsspec.broker.procedures import PROCEDURES
from pmfs.library.file import File
from pmfs.library.pool import Pool
from pmfs.pool.file import quote_path
from pmfs.pool.lock_offsets import BROKER_MARK
from pmfs.pool.record_locks import set_mark

# The idle timeout. Workers may reconnect for each file, and starting a broker costs far more than
# opening the pool.
_IDLE_TIMEOUT_MS = 2000
_ACCEPT_RETRY_SECONDS = 0.1
# For the standard streams, the listener, the pool's files, and the connection being rejected.
_RESERVED_FD_COUNT = 16
_FDS_PER_CLIENT = 2  # its socket, and the pool's file while it authenticates
_LISTENER_FD, _FIRST_CLIENT_FD = 3, 4


def start_broker(listener: socket.socket, path: str) -> socket.socket:
    """Returns a connection to a new broker, which accepts no other until this one has attached."""
    client_end, broker_end = map(rendezvous.register_socket, socket.socketpair())
    with contextlib.ExitStack() as resources:
        resources.enter_context(broker_end)
        error_output = resources.enter_context(open(linux.memfd_create("pmfs-broker"), "rb"))
        actions: list[tuple[Any, ...]] = []
        inherited_fds = {2: error_output.fileno(), _LISTENER_FD: listener.fileno()}
        for target, fd in (inherited_fds | {_FIRST_CLIENT_FD: broker_end.fileno()}).items():
            temporary_fd = fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, _FIRST_CLIENT_FD + 1)
            resources.callback(os.close, temporary_fd)
            actions.append((os.POSIX_SPAWN_DUP2, temporary_fd, target))
        actions += [(os.POSIX_SPAWN_OPEN, fd, os.devnull, os.O_RDWR, 0) for fd in (0, 1)]
        command = build_isolated_command(__name__)
        try:
            pid = os.posix_spawn(command[0], command, os.environ, file_actions=actions, setpgroup=0)
            with contextlib.suppress(ChildProcessError):  # where SIGCHLD is ignored
                os.waitpid(pid, 0)
            client_end.recv(1, socket.MSG_DONTWAIT)
        except OSError as error:
            client_end.close()
            error_lines = (
                os.pread(error_output.fileno(), 1 << 16, 0).decode(errors="replace").splitlines()
            )
            cause = error_lines[-1] if error_lines else error.strerror
            message = f"{quote_path(path)} is in use, and its broker cannot start: {cause}"
            raise PoolError(errno.EBUSY, message) from None
    return client_end


def main() -> None:
    os.chdir("/")
    os.closerange(_FIRST_CLIENT_FD + 1, os.sysconf("SC_OPEN_MAX"))
    listener, first_peer = (
        socket.socket(fileno=_LISTENER_FD),
        socket.socket(fileno=_FIRST_CLIENT_FD),
    )
    first_peer.send(b"!")
    if os.fork():  # so that no client has a child to wait for
        os._exit(0)
    os.setsid()  # conda's posix_spawn lacks `setsid`
    raise_descriptor_limit()
    Broker().serve(listener, first_peer)


class Broker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._access: LocalAccess | None = None
        self._path = ""  # from the first client; the file that the listener's address names
        self._client_count = 0
        self.umask_lock = threading.Lock()

    def serve(self, listener: socket.socket, first_peer: socket.socket) -> None:
        listener.listen(socket.SOMAXCONN)  # a second listen makes SO_PEERCRED report this pid
        first_client = _Client(self, first_peer)
        with contextlib.suppress(ConnectionError):
            first_client.handle_request()
        if self._access is None:  # the first client has kept the pool, or has exited
            return
        threading.Thread(target=first_client.serve_requests).start()
        poll = select.poll()
        poll.register(listener, select.POLLIN)
        with listener:
            while (has_connection := poll.poll(_IDLE_TIMEOUT_MS)) or threading.active_count() > 1:
                try:
                    if has_connection and (peer := rendezvous.accept(listener)):
                        self._start_client_thread(peer)
                except OSError:  # no descriptor or memory at the moment; the peer stays queued
                    time.sleep(_ACCEPT_RETRY_SECONDS)

    def _start_client_thread(self, peer: socket.socket) -> None:
        def serve_client() -> None:
            with peer:
                if authenticate_client(peer, self._path):
                    _Client(self, peer).serve_requests()

        fd_count = _RESERVED_FD_COUNT + _FDS_PER_CLIENT * threading.active_count()
        if fd_count <= resource.getrlimit(resource.RLIMIT_NOFILE)[0]:
            with contextlib.suppress(RuntimeError):  # at the limit of threads
                threading.Thread(target=serve_client).start()
                return
        reject_overload(peer)

    @contextlib.contextmanager
    def open_pool(self, path: str, read_only: bool) -> Iterator[LocalAccess]:
        """Opens the pool for one client, and closes it when the last client leaves.

        Raises ESRCH if `read_only` is set and no other client has the pool open.
        """
        with self._lock:
            if self._access is None:
                if read_only:
                    raise create_os_error(errno.ESRCH)
                path = self._path or path  # a later client has proved access to that file alone
                self._access, self._path = LocalAccess(Pool.open(path)), path
                with contextlib.suppress(OSError):
                    set_mark(self._access.pool._session.volume.fileno(), BROKER_MARK)
            self._client_count += 1
            access = self._access
        try:
            yield access
        finally:
            with self._lock:
                self._client_count -= 1
                if not self._client_count:
                    self._access = None
                    access.close()


def _get_method(target: object, name: str) -> Any:
    """Returns the public instance method `name` of `target`, or raises EINVAL. Static methods are
    excluded, because `Pool.create` takes a path on the host."""
    if name.startswith("_") or not isinstance(method := getattr(target, name), types.MethodType):
        raise OSError(errno.EINVAL, f"The broker has no request {name!r}")
    return method


class _Client:
    """One client's connection. The public methods from `attach` on handle its requests."""

    _access: LocalAccess

    def __init__(self, broker: Broker, peer: socket.socket) -> None:
        self._broker, self._peer = broker, peer
        self._files: dict[int, File] = {}
        self._file_numbers = itertools.count()
        self._resources = contextlib.ExitStack()

    def serve_requests(self) -> None:
        with self._peer, contextlib.suppress(ConnectionError):
            try:
                while True:
                    self.handle_request()
            finally:
                self.detach()

    def handle_request(self) -> None:
        name, *arguments = messages.receive(self._peer)
        try:
            result = _get_method(self, name)(*arguments)
            reply = messages.encode(
                messages.create_payload(result) if type(result) is bytes else result, None
            )
        except Exception as error:
            reply = messages.encode(None, error)
        messages.send(self._peer, reply)

    def attach(self, path: str, files: list[OpenFile], read_only: bool) -> list[int]:
        self._access = self._resources.enter_context(self._broker.open_pool(path, read_only))
        return list(map(self._register_file, self._access.adopt_files(files)))

    def detach(self) -> None:
        with self._resources:
            while self._files:
                self._files.popitem()[1].close()

    def call(
        self,
        umask: int | None,
        snapshot: str | None,
        method: str,
        arguments: tuple[Any, ...],
        options: dict[str, Any],
    ) -> Any:
        _get_method(self._access.pool, method)
        with self._apply_umask(umask), self._access.open_view(snapshot) as view:
            return getattr(view, method)(*arguments, **options)

    def run_procedure(
        self, umask: int | None, snapshot: str | None, name: str, arguments: tuple[Any, ...]
    ) -> Any:
        if name not in PROCEDURES:
            raise OSError(errno.EINVAL, f"The broker has no procedure {name!r}")
        with self._apply_umask(umask), self._access.open_view(snapshot) as view:
            return PROCEDURES[name](view, *arguments)

    def open(self, umask: int | None, snapshot: str | None, path: str, mode: str) -> int:
        with self._apply_umask(umask):
            return self._register_file(self._access.open(snapshot, path, mode))

    def reopen(self, path: str, file_id: FileId) -> int:
        return self._register_file(self._access.reopen(path, file_id))

    def get_file_id(self, file_number: int) -> FileId:
        return get_local_file_id(self._files[file_number])

    def commit(self, steps: list[NameStep]) -> None:
        self._access.commit(steps)

    def discard(self, path: str) -> None:
        self._access.discard(path)

    def call_file(self, file_number: int, method: str, arguments: tuple[Any, ...]) -> Any:
        """Calls `method` of the open file `file_number`."""
        return _get_method(self._files[file_number], method)(*arguments)

    def close(self, file_number: int) -> None:
        self._files.pop(file_number).close()

    def _register_file(self, file: File) -> int:
        self._files[file_number := next(self._file_numbers)] = file
        return file_number

    @contextlib.contextmanager
    def _apply_umask(self, umask: int | None) -> Iterator[None]:
        if umask is None:
            yield
            return
        with self._broker.umask_lock:
            os.umask(umask)
            yield
