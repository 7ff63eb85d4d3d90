"""Supplies connections to processes that have direct mappings but cannot reach the listener.

The *connection queue* is a socket pair that lasts as long as the mount. The daemon keeps a few new
connections in it, and a client takes one for each keyed request. A client sends nothing through the
queue, so a crash loses no request there. See native/preload/session/retained_connections.h.
"""

import logging
import os
import socket
from collections.abc import Awaitable, Callable

import trio

from pmfs.base.framing import send_bytes
from pmfs.base.messages import format_error

_log = logging.getLogger(__name__)
_RETRY_DELAY_S = 0.1


def create_connection_queue() -> tuple[int, int]:
    """Returns the daemon's end and the clients' end of a new queue."""
    daemon_end, client_end = socket.socketpair()
    # With the smallest buffer, the socket is writable only while at most one message is unread.
    daemon_end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 0)
    return daemon_end.detach(), client_end.detach()


async def fill_connection_queue(
    daemon_fd: int, serve: Callable[[socket.socket], Awaitable[None]]
) -> None:
    """Adds a connection to the queue whenever a client has taken one, and calls `serve` with its
    other end. Borrows `daemon_fd`, and runs until it is cancelled."""
    with socket.socket(fileno=os.dup(daemon_fd)) as queue:
        queue.setblocking(False)
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.wait_writable(queue)
                try:
                    nursery.start_soon(serve, _add_connection(queue))
                except BrokenPipeError:
                    _log.warning("a client has shut down the queue of connections")
                    return
                except OSError as error:
                    _log.warning("cannot queue a connection: %s", format_error(error))
                    await trio.sleep(_RETRY_DELAY_S)


def _add_connection(queue: socket.socket) -> socket.socket:
    """Sends one end of a new connection through `queue`, and returns the other."""
    server_end, client_end = socket.socketpair()
    with client_end:
        try:
            send_bytes(queue, b"\0", [client_end.fileno()])
        except OSError:
            server_end.close()
            raise
    return server_end
