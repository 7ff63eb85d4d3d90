"""A connection for requests in one directory of a mount, which any user of the mount can make.

With its first request the client passes an O_PATH descriptor of the directory, which proves that it
can reach it.
"""

import contextlib
import errno
import os
import socket
from collections.abc import Callable

from pmfs.base.access_probes import AccessRight
from pmfs.client.access_probes import run_probes
from pmfs.client.connection import Connection, ConnectionLostError, retry_after_restarts
from pmfs.client.proof import prove_pool_access
from pmfs.client.protocol import MAX_PAYLOAD_BYTES, Frame, pack_message
from pmfs.errors import ConflictError, PoolError, create_os_error
from pmfs.mounts.table import list_mounts

_PATH_MAX = 4096


def validate_path_length(path: bytes) -> bytes:
    """Returns `path`, or raises ENAMETOOLONG if it exceeds PATH_MAX."""
    if len(path) >= _PATH_MAX:
        raise create_os_error(errno.ENAMETOOLONG)
    return path


class DirectoryClient:
    """Keeps `directory` open, and therefore its mount busy, until `close` is called."""

    def __init__(self, directory: str) -> None:
        self._directory, self.reconnection_count = directory, 0
        with contextlib.ExitStack() as resources:
            self.directory_fd = os.open(directory, os.O_PATH | os.O_DIRECTORY)
            resources.callback(os.close, self.directory_fd)
            device = os.fstat(self.directory_fd).st_dev
            mounts = list_mounts(f"{os.major(device)}:{os.minor(device)}")
            if not mounts:
                raise PoolError(errno.EINVAL, f"{directory} is not on a pmfs mount")
            self._connection = Connection(mounts[0], self.directory_fd)
            resources.callback(lambda: self._connection.socket.close())
            self._restart_count: int | None = None  # of the daemon, once it has replied
            self._unsent_fds = [self.directory_fd]
            self._resources = resources.pop_all()

    def send_request(
        self, request: str, payload: bytes | memoryview = b"", **arguments: object
    ) -> Frame:
        """Returns the reply, after giving each proof that the daemon requires for `request`.
        Raises ConnectionLostError if the daemon ends."""
        frame = pack_message({"request": request, **arguments}, payload)
        while "proof" in (reply := self._exchange_frame(frame))[0]:
            message = reply[0]
            if message["proof"] == "pool":
                self._prove_pool_access()
            else:
                self._run_probes(message["name"].encode(), AccessRight(message["rights"]))
        return reply

    def send_change(self, request: str, payload: bytes = b"", **arguments: object) -> Frame:
        """Like `send_request`, but `request` takes effect exactly once if the daemon restarts."""
        request_id, since = int.from_bytes(os.urandom(8)) >> 1, None

        def send_attempt() -> Frame:
            nonlocal since
            try:
                return self.send_request(request, payload, **arguments, id=request_id, since=since)
            except ConnectionLostError:
                if since is None and self._connection.has_sent_request:
                    since = self._restart_count
                raise

        return self.retry_after_restarts(send_attempt)

    def retry_after_restarts[Result](self, operation: Callable[[], Result]) -> Result:
        """Returns the result of `operation`, which starts again if the daemon restarts."""
        return retry_after_restarts(operation, self.reconnect)

    def reconnect(self) -> None:
        """Waits for the next daemon, and connects to it. Raises NoDaemonError if there is none."""
        self._connection.reconnect()
        self.reconnection_count += 1
        self._unsent_fds, self._restart_count = [self.directory_fd], None

    def make_relative(self, path: bytes) -> bytes:
        """Returns `path` relative to the directory. An absolute path outside the directory is
        returned unchanged, and the daemon rejects it."""
        if validate_path_length(path).startswith(b"/"):
            real_path = os.readlink(f"/proc/self/fd/{self.directory_fd}")
            for directory in filter(os.path.isabs, (real_path, self._directory)):
                prefix = os.fsencode(directory).rstrip(b"/") + b"/"
                if (path + b"/").startswith(prefix):
                    return path[len(prefix) :].lstrip(b"/") or b"."
        return path

    def close(self) -> None:
        """Closes the connection, and waits until the daemon has released its resources."""
        with self._resources, contextlib.suppress(OSError):
            if os.getpid() == self._connection.pid:  # a forked child must not shut it down
                self._connection.socket.shutdown(socket.SHUT_WR)
                while self._connection.socket.recv(MAX_PAYLOAD_BYTES):
                    pass

    def _run_probes(self, name: bytes, rights: AccessRight) -> None:
        try:
            run_probes(self.directory_fd, name, rights)
        except OSError:
            # A new daemon lacks the probe directory. This request has no effect, but detects that.
            self.send_request("proof.verify")
            raise

    def _prove_pool_access(self) -> None:
        prove_pool_access(self._connection.socket, lambda request: self.send_request(request)[1])

    def _exchange_frame(self, request: bytes) -> Frame:
        fds, self._unsent_fds = self._unsent_fds, []
        reply, payload = self._connection.exchange_frames(request, fds)
        self._restart_count = reply.pop("restart_count", None)
        if "closed" in reply:
            raise self._connection.create_exit_error()
        if "error" in reply:
            error_class = ConflictError if reply.get("conflict") else OSError
            raise error_class(reply["errno"], reply["error"])
        return reply, payload
