"""Transactions on a mount, which the mount's daemon executes."""

import contextlib
import os
import threading

from pmfs.base.arguments import PathArgument
from pmfs.base.procfs import read_proc_field
from pmfs.client.connection import (
    MAX_INTERRUPTION_COUNT,
    ConnectionLostError,
    NoDaemonError,
    create_interruption_error,
)
from pmfs.client.directory import DirectoryClient
from pmfs.client.protocol import Frame, create_restart_conflict
from pmfs.errors import ConflictError, PoolError
from pmfs.transactions.transaction import Transaction


class _ThreadState(threading.local):
    # The consecutive transactions that a restart has ended. The caller's loop would otherwise
    # repeat one that kills the daemon until the mount is dead.
    interruption_count = 0


_thread_state = _ThreadState()


def transaction(directory: PathArgument) -> Transaction:
    """Returns a transaction in `directory`, which can be any directory of a mount. Paths are
    relative to `directory` and cannot leave it.

    with pmfs.transaction("/mnt/pmfs") as tx:
        tx.write_bytes("data.bin", data)
        tx.write_bytes("index.json", index)
    """
    path = os.fsdecode(directory)
    return Transaction(lambda: _RemoteBackend(path))


class _RemoteBackend:
    """The `Backend` that sends its calls to `pmfs.service.transaction_requests`."""

    def __init__(self, directory: str) -> None:
        self._client = DirectoryClient(directory)
        self._is_interrupted = False
        try:
            self._client.retry_after_restarts(
                lambda: self._client.send_request("transaction.begin", umask=_read_umask())
            )
        except BaseException:
            self._client.close()
            raise

    def mkdir(self, path: bytes, mode: int) -> None:
        self._send_request("mkdir", self._client.make_relative(path), mode=mode & 0o7777)

    def remove(self, path: bytes, as_directory: bool) -> None:
        self._send_request("remove", self._client.make_relative(path), as_directory=as_directory)

    def rename(self, source: bytes, target: bytes) -> None:
        self._send_request(
            "rename",
            self._client.make_relative(source) + b"\0" + self._client.make_relative(target),
        )

    def fetch(self, path: bytes) -> int:
        return int(self._send_request("fetch", self._client.make_relative(path))[0]["result"])

    def stage(self, original: int | None) -> int:
        return int(self._send_request("stage", file=original)[0]["result"])

    def install(self, file: int, path: bytes, exclusive: bool) -> None:
        self._send_request(
            "install", self._client.make_relative(path), file=file, exclusive=exclusive
        )

    def write_file(self, path: bytes, data: bytes | memoryview) -> None:
        self._send_request("write_file", self._client.make_relative(path) + b"\0" + data)

    def copy_index_entries(self, source: int, target: int) -> None:
        self._send_request("copy_index_entries", file=source, target=target)

    def discard(self, file: int) -> None:
        # The daemon frees the file when the connection is lost.
        with contextlib.suppress(PoolError, ConflictError):
            self._send_request("discard", file=file)

    def get_size(self, file: int) -> int:
        return int(self._send_request("size", file=file)[0]["result"])

    def read(self, file: int, size: int, offset: int) -> bytes:
        return self._send_request("read", file=file, size=size, offset=offset)[1]

    def write(self, file: int, data: bytes | memoryview, offset: int) -> None:
        self._send_request("write", data, file=file, offset=offset)

    def truncate(self, file: int, size: int) -> None:
        self._send_request("truncate", file=file, size=size)

    def commit(self) -> None:
        self._require_uninterrupted()
        reconnection_count = self._client.reconnection_count
        try:
            _, moved_paths = self._client.send_change("transaction.commit")
        except ConflictError:
            if self._client.reconnection_count > reconnection_count:
                self._record_interruption()
            raise
        except NoDaemonError as error:
            message = f"{error}; the transaction has committed either wholly or not at all"
            raise NoDaemonError(error.errno, message) from None
        # Only a look-up updates the kernel's dentry of a moved directory, which getcwd and `..`
        # use.
        for path in filter(None, moved_paths.split(b"\0")):
            with contextlib.suppress(OSError):
                os.lstat(path, dir_fd=self._client.directory_fd)

    def end(self) -> None:
        if not self._is_interrupted:
            _thread_state.interruption_count = 0
        self._client.close()

    def _send_request(
        self, request: str, payload: bytes | memoryview = b"", **arguments: object
    ) -> Frame:
        self._require_uninterrupted()
        try:
            return self._client.send_request(f"transaction.{request}", payload, **arguments)
        except ConnectionLostError:
            pass
        self._client.reconnect()  # raises if the mount is dead, where a retry would be futile
        self._record_interruption()
        raise create_restart_conflict()

    def _record_interruption(self) -> None:
        self._is_interrupted = True
        _thread_state.interruption_count += 1
        if _thread_state.interruption_count >= MAX_INTERRUPTION_COUNT:
            _thread_state.interruption_count = 0
            raise create_interruption_error("transaction, which has changed nothing")

    def _require_uninterrupted(self) -> None:
        if self._is_interrupted:
            raise create_restart_conflict()


def _read_umask() -> int:
    """Returns the thread's umask. os.umask reads it only by changing it, which would affect other
    threads."""
    return int(read_proc_field("thread-self/status", "Umask")[0], 8)
