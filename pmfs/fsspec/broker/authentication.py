"""Each end of a broker's socket proves by `pmfs.pool.proof` that it can write to the pool.

1. The client takes its locks and sends `_LOCKED`.
2. The server finds those locks, takes its own and sends `_LOCKED`.
3. The client finds those and sends its first request. All locks are released.
"""

import contextlib
import errno
import select
import socket

from pmfs.base.processes import check_process_stopped
from pmfs.client.protocol import get_peer
from pmfs.errors import PoolError
from pmfs.pool.file import quote_path
from pmfs.pool.proof import Access, get_proof_offset, get_proven_access, hold_proof

_LOCKED, _OVERLOADED = b"L", b"O"
_POLL_MS = 2000
_CLIENT_TIMEOUT_MS = 5000
_DENIED = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT)


def authenticate_server(server: socket.socket, path: str) -> bool:
    """Returns whether both this process and `server` can write to the pool at `path`."""
    address = server.getsockname()
    try:
        with hold_proof(path, get_proof_offset(address)) as pool_fd:
            with contextlib.suppress(BrokenPipeError):  # the server may have sent `_OVERLOADED`
                server.send(_LOCKED, socket.MSG_NOSIGNAL)
            wait_for_reply(server, path)
            reply = server.recv(1)
            server_offset = get_proof_offset(address, of_server=True)
            is_proven = reply == _LOCKED and _check_proof(pool_fd, server_offset)
    except OSError as error:
        if isinstance(error, ConnectionError) or error.errno in _DENIED:
            return False
        raise
    if reply == _OVERLOADED:
        cause = "has reached its limit of open files or threads, and cannot serve another process"
        raise PoolError(errno.EMFILE, f"the broker of {quote_path(path)} {cause}")
    return is_proven


def authenticate_client(client: socket.socket, path: str) -> bool:
    """Returns whether `client` can write to the pool at `path`. Never raises OSError."""
    with contextlib.suppress(OSError):
        address = client.getpeername()
        if not _wait_readable(client, _CLIENT_TIMEOUT_MS):
            return False
        with hold_proof(path, get_proof_offset(address, of_server=True)) as pool_fd:
            if client.recv(1) == _LOCKED and _check_proof(pool_fd, get_proof_offset(address)):
                client.send(_LOCKED, socket.MSG_NOSIGNAL)
                client.recv(1, socket.MSG_PEEK)
                return True
    return False


def reject_overload(client: socket.socket) -> None:
    """Closes `client`, whose `authenticate_server` then raises EMFILE."""
    with client, contextlib.suppress(OSError):
        client.send(_OVERLOADED, socket.MSG_NOSIGNAL)


def wait_for_reply(server: socket.socket, path: str) -> None:
    """Waits without a timeout, as recovery may take long. Raises EBUSY if `server` is stopped."""
    while not _wait_readable(server, _POLL_MS):
        if check_process_stopped(pid := get_peer(server).pid):
            message = f"{quote_path(path)} is in use by process {pid}, which is stopped"
            raise PoolError(errno.EBUSY, message)


def _wait_readable(peer: socket.socket, timeout_ms: int) -> bool:
    poll = select.poll()
    poll.register(peer, select.POLLIN)
    return bool(poll.poll(timeout_ms))


def _check_proof(pool_fd: int, offset: int) -> bool:
    return get_proven_access(pool_fd, offset) is Access.READ_WRITE
