"""The abstract socket at which a user's processes find the process that has a pool open.

Only the process that has bound the address opens the pool, so two that start at once do not
compete. Each end requires that the other has the same uid, and then runs `authentication`.
"""

import contextlib
import errno
import os
import socket
import weakref

from pmfs.client.protocol import get_peer
from pmfs.fsspec.broker import authentication

Identity = tuple[int, int]

_VERSION = 4  # of the protocol
_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def read_identity(path: str) -> Identity | None:
    """Returns the device and inode numbers of `path`, or None if `stat` fails."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def listen(pool: Identity) -> socket.socket | None:
    """Returns a listening socket for `pool`, or None if its address is already bound."""
    listener = _create_socket()
    try:
        listener.bind(_get_address(pool))
    except OSError as error:
        listener.close()
        if error.errno != errno.EADDRINUSE:
            raise
        return None
    listener.listen(socket.SOMAXCONN)
    return listener


def connect(path: str) -> socket.socket | None:
    """Returns an authenticated connection to the holder of the pool at `path`, if there is one."""
    if (pool := read_identity(path)) is None:
        return None
    with contextlib.ExitStack() as resources:
        peer = resources.enter_context(_create_socket())
        peer.bind("")  # an automatic address, for `pmfs.pool.proof`
        peer.setblocking(False)
        if peer.connect_ex(_get_address(pool)) != 0 or not _check_same_user(peer):
            return None
        peer.setblocking(True)
        if not authentication.authenticate_server(peer, path):
            return None
        resources.pop_all()
        return peer


def accept(listener: socket.socket) -> socket.socket | None:
    """Returns the next connection, not yet authenticated, or None if it was another user's."""
    peer = register_socket(listener.accept()[0])
    if _check_same_user(peer):
        return peer
    peer.close()
    return None


def _check_same_user(peer: socket.socket) -> bool:
    return get_peer(peer).uid == os.geteuid()


def register_socket(peer: socket.socket) -> socket.socket:
    """Makes `peer` blocking, and closes it in each forked child, whose copy would keep the other
    end from seeing a disconnect."""
    peer.setblocking(True)  # overrides socket.setdefaulttimeout
    _sockets.add(peer)
    return peer


def _create_socket() -> socket.socket:
    return register_socket(socket.socket(socket.AF_UNIX, socket.SOCK_STREAM))


def _get_address(pool: Identity) -> str:
    return f"\0pmfs-broker/{_VERSION}/{os.geteuid()}/{pool[0]}/{pool[1]}"


def _close_after_fork() -> None:
    for inherited_socket in list(_sockets):
        inherited_socket.close()


os.register_at_fork(after_in_child=_close_after_fork)
