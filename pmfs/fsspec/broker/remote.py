"""The back end for a pool that a broker has open. The module `server` is the other end."""

import contextlib
import errno
import os
import socket
import threading
from collections import deque
from collections.abc import Buffer, Sequence
from contextlib import AbstractContextManager
from typing import Any

from pmfs.errors import PoolError
from pmfs.fsspec.broker import messages
from pmfs.fsspec.broker.access import FileId, GoneError, OpenFile
from pmfs.fsspec.broker.authentication import wait_for_reply
from pmfs.fsspec.broker.commits import NameStep
from pmfs.fsspec.broker.operations import PoolOperations, PoolProxy
from pmfs.library.names import get_current_creator
from pmfs.pool.file import quote_path

_CREATING_METHODS = {"clone", "makedirs", "mkdir", "try_replace_file"}


def _get_umask(method: str) -> int | None:
    return get_current_creator().umask if method in _CREATING_METHODS else None


class RemoteAccess:
    def __init__(self, peer: socket.socket, path: str) -> None:
        self._peer, self._path = peer, path
        self._lock = threading.Lock()
        self._requesting_thread_id: int | None = None
        self._deferred_requests: deque[tuple[Any, ...]] = deque()  # sent by finalizers

    def check_closed(self) -> bool:
        return self._peer.fileno() < 0

    def attach(self, files: list[OpenFile], read_only: bool = False) -> list[RemoteHandle]:
        """Sends the first request, and returns a handle for each of `files`.

        Raises GoneError if the peer has no pool to serve at the moment.
        """
        try:
            try:
                messages.send(self._peer, messages.encode("attach", self._path, files, read_only))
                wait_for_reply(self._peer, self._path)
                file_numbers, error = messages.receive(self._peer)
            except ConnectionError:
                raise self._create_disconnect_error(GoneError) from None
            if error:
                raise error
        except BaseException:
            self._peer.close()
            raise
        return [RemoteHandle(self, file_number) for file_number in file_numbers]

    def open_view(self, snapshot: str | None) -> AbstractContextManager[PoolOperations]:
        return contextlib.nullcontext(_RemoteView(self, snapshot))

    def run_procedure(self, snapshot: str | None, name: str, arguments: tuple[object, ...]) -> Any:
        return self.send_request("run_procedure", _get_umask(name), snapshot, name, arguments)

    def open(self, snapshot: str | None, path: str, mode: str) -> RemoteHandle:
        umask = None if "r" in mode else get_current_creator().umask
        return RemoteHandle(self, self.send_request("open", umask, snapshot, path, mode))

    def reopen(self, path: str, file_id: FileId) -> RemoteHandle:
        return RemoteHandle(self, self.send_request("reopen", path, file_id))

    def commit(self, steps: Sequence[NameStep]) -> None:
        self.send_request("commit", steps)

    def discard(self, path: str) -> None:
        self.defer_request("discard", path)

    def close(self) -> None:
        """Disconnects. If this was the last client, the broker closes the pool before it
        replies."""
        with self._peer:
            try:
                self.send_request("detach")
            except PoolError as error:
                if error.errno != errno.ENOTCONN:  # a dead broker has also closed the pool
                    raise

    def send_request(self, *request: object) -> Any:
        """Sends `request`, and returns the broker's result or raises its exception."""
        if self.check_closed():  # In a forked child, the lock may be held forever.
            raise self._create_disconnect_error(GoneError)
        if self._requesting_thread_id == threading.get_ident():
            raise RuntimeError("reentrant call: this thread is already inside a call on the pool")
        try:
            with self._lock:
                self._send_deferred()
                return self._exchange_messages(request)
        finally:
            self._send_deferred_if_idle()

    def defer_request(self, *request: object) -> None:
        """Sends `request` as soon as the connection is idle. Safe in a finalizer."""
        self._deferred_requests.append(request)
        self._send_deferred_if_idle()

    def _send_deferred_if_idle(self) -> None:
        while self._deferred_requests and self._lock.acquire(blocking=False):
            try:
                self._send_deferred()
            finally:
                self._lock.release()

    def _send_deferred(self) -> None:
        while self._deferred_requests:
            with contextlib.suppress(PoolError):
                self._exchange_messages(self._deferred_requests.popleft())

    def _exchange_messages(self, request: tuple[Any, ...]) -> Any:
        encoded, is_sent = messages.encode(*request), False
        if self.check_closed():
            raise self._create_disconnect_error(GoneError)
        try:
            self._requesting_thread_id = threading.get_ident()
            messages.send(self._peer, encoded)
            is_sent = True
            result, error = messages.receive(self._peer)
        except BaseException as failure:
            self._peer.close()  # Otherwise the next request would receive this one's reply.
            if isinstance(failure, ConnectionError):
                raise self._create_disconnect_error(PoolError if is_sent else GoneError) from None
            raise
        finally:
            self._requesting_thread_id = None
        if error:
            try:
                raise error
            finally:
                error = None  # a cycle through the traceback would keep the pool claimed
        return result

    def _create_disconnect_error(self, error_class: type[PoolError]) -> PoolError:
        message = f"the connection to the broker of {quote_path(self._path)} has ended"
        return error_class(errno.ENOTCONN, f"{message}; open its files again")


class _RemoteView(PoolProxy):
    def __init__(self, access: RemoteAccess, snapshot: str | None) -> None:
        self._access, self._snapshot = access, snapshot

    def _invoke_method(self, name: str, *arguments: object, **options: object) -> Any:
        umask = _get_umask(name)
        return self._access.send_request("call", umask, self._snapshot, name, arguments, options)


class RemoteHandle:
    def __init__(self, access: RemoteAccess, file_number: int) -> None:
        self._access, self._file_number = access, file_number
        self.closed = False

    def pread(self, size: int, offset: int, /) -> bytes:
        data: bytes = self._call_method("pread", size, offset)
        return data

    def pwrite(self, data: Buffer, offset: int, /) -> int:
        return int(self._call_method("pwrite", messages.create_payload(data), offset))

    def write(self, data: Buffer, /) -> int:
        return int(self._call_method("write", messages.create_payload(data)))

    def tell(self) -> int:
        return int(self._call_method("tell"))

    def seek(self, offset: int, whence: int, /) -> int:
        return int(self._call_method("seek", offset, whence))

    def truncate(self, size: int, /) -> int:
        return int(self._call_method("truncate", size))

    def stat(self) -> os.stat_result:
        status: os.stat_result = self._call_method("stat")
        return status

    def get_file_id(self) -> FileId:
        file_id: FileId = self._access.send_request("get_file_id", self._file_number)
        return file_id

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._access.defer_request("close", self._file_number)

    def _call_method(self, method: str, *arguments: object) -> Any:
        return self._access.send_request("call_file", self._file_number, method, arguments)
