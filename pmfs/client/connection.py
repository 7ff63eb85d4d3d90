"""Finds the daemon of a mount, and exchanges frames with it."""

import contextlib
import errno
import json
import os
import re
import socket
from collections.abc import Callable, Iterator

from pmfs.base.framing import send_bytes
from pmfs.base.procfs import read_proc_file
from pmfs.client import protocol
from pmfs.errors import PoolError
from pmfs.mounts.table import MountEntry

_ADDRESS_XATTR = "system.pmfs.address"  # see native/fuse/handlers/xattr.c
# A request may be what kills the daemon, so its client stops before the supervisor gives up.
MAX_INTERRUPTION_COUNT = 8


class NoDaemonError(PoolError):
    """The daemon of a mount is dead or unreachable."""


class ConnectionLostError(NoDaemonError):
    """The daemon has ended without closing the pool. A supervisor may start another."""


class Connection:
    """A connection to the daemon of `mount`. Only the process that created it can use it."""

    def __init__(self, mount: MountEntry, directory_fd: int | None = None) -> None:
        self.mount = mount
        self.socket = connect(mount, directory_fd)
        self.pid = os.getpid()
        self._directory_fd, self._address = directory_fd, self.socket.getpeername()
        self.has_sent_request = False  # whether the last request has reached the daemon's socket

    def reconnect(self) -> None:
        """Connects to the present daemon of the same mount, or raises NoDaemonError."""
        self.socket.close()
        with contextlib.suppress(NoDaemonError):
            self.socket = connect(self.mount, self._directory_fd)
            if self.socket.getpeername() == self._address:
                return
            self.socket.close()  # a new mount has reused the device number
        raise self.create_exit_error()

    def exchange_frames(
        self, request: bytes, fds: list[int] | None = None, timeout_s: float | None = None
    ) -> protocol.Frame:
        """Sends the frame `request` with `fds`, and returns the next frame, which may be an error
        or the daemon's final frame. Any exception closes the connection."""
        if self.socket.fileno() < 0 or os.getpid() != self.pid:
            raise PoolError(
                errno.ENOTCONN, "the connection is closed, or belongs to another process"
            )
        self.socket.settimeout(timeout_s)
        self.has_sent_request = False
        try:
            # The daemon's final frame may still be readable.
            with contextlib.suppress(ConnectionError):
                send_bytes(self.socket, request, fds or [])
                self.has_sent_request = True
            text, payload = protocol.FRAMING.receive_frame(self.socket)
            return json.loads(text), payload
        except BaseException as error:
            self.socket.close()  # the next request would receive the reply to this one
            if isinstance(error, ConnectionError):
                raise ConnectionLostError(*self.create_exit_error().args) from None
            raise

    def create_exit_error(self) -> NoDaemonError:
        return NoDaemonError(errno.ENOTCONN, f"the daemon of {self.mount.mount_point} has ended")


def retry_after_restarts[Result](
    operation: Callable[[], Result], reconnect: Callable[[], None]
) -> Result:
    """Returns the result of `operation`. Whenever that loses its connection, calls `reconnect` and
    repeats it."""
    for interruption_count in range(MAX_INTERRUPTION_COUNT):
        with contextlib.suppress(ConnectionLostError):
            if interruption_count:
                reconnect()
            return operation()
    raise create_interruption_error("request, which may have taken effect")


def create_interruption_error(subject: str) -> PoolError:
    message = f"the daemon has ended {MAX_INTERRUPTION_COUNT} times in a row during this {subject}"
    return PoolError(errno.EIO, message)


def connect(mount: MountEntry, directory_fd: int | None = None) -> socket.socket:
    """Returns a socket that is connected to the daemon of `mount`, or raises NoDaemonError.

    `directory_fd` is a directory on `mount` that the caller will pass to the daemon. A confined
    process with the daemon's uid can listen on a similar address, and could escape through that
    descriptor. The address is therefore verified through the mount after connecting. Without
    `directory_fd`, that is done only if there are several listeners, because the mount may be hung.
    """
    if directory_fd is None:
        path, listing = mount.mount_point, read_proc_file("net/unix")
    else:
        path = f"/proc/self/fd/{directory_fd}"
        listing = b" @%b\n" % _read_daemon_address(path)
    peers = dict(_connect_to_listeners(mount, listing))
    try:
        addresses = list(peers)
        if directory_fd is not None or len(addresses) > 1:
            addresses = [_read_daemon_address(path)]
        if addresses and addresses[0] in peers:
            return peers.pop(addresses[0])
    finally:
        for peer in peers.values():
            peer.close()
    raise NoDaemonError(
        errno.ENOTCONN,
        f"the daemon of {mount.mount_point} is dead or out of reach; run 'pmfs umount'",
    )


def _connect_to_listeners(
    mount: MountEntry, listing: bytes
) -> Iterator[tuple[bytes, socket.socket]]:
    """Connects to each address of `mount` in `listing`, which has the format of /proc/net/unix."""
    prefix = protocol.get_address_prefix(mount).encode()
    for address in set(re.findall(rb" @(%b[0-9a-f]{16})\n" % prefix, listing)):
        peer = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        peer.setblocking(False)  # another listener must not be able to block the connect
        peer.bind("")  # an automatic address, for `pmfs.pool.proof`
        is_connected = peer.connect_ex(b"\0" + address) == 0
        if is_connected and protocol.get_peer(peer).uid in (0, mount.owner_uid):
            yield address, peer
        else:
            peer.close()


def _read_daemon_address(path: str) -> bytes:
    """Returns an empty address if the mount at `path` is dead or denies access."""
    try:
        return os.getxattr(path, _ADDRESS_XATTR)
    except OSError:
        return b""
