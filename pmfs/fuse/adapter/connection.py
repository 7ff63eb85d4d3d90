"""Connects pyfuse3 to the native workers through a socket pair, in place of the FUSE device."""

import contextlib
import errno
import logging
import socket
from collections.abc import Callable

import pyfuse3
import trio

from pmfs.engine.workers import RELAY_MESSAGE_BYTES
from pmfs.errors import PoolError
from pmfs.fuse.adapter.event_loop import replace_trio
from pmfs.fuse.handshake import Feature, pack_init_request

_log = logging.getLogger(__name__)
_RESTART_DELAY_SECONDS = 0.01
# The last version before splice, which on a socket would allocate a megabyte for each request.
# No message that libfuse handles for pmfs has changed its layout since.
_LIBFUSE_MINOR = 13
# No request of the kernel has this `unique`, so the kernel discards libfuse's reply.
_FORGED_INIT_UNIQUE = 1 << 62


class RelayConnection:
    """`workers_fd` is the workers' end of the socket pair, which `resources` closes."""

    def __init__(self, resources: contextlib.ExitStack) -> None:
        ends = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        workers_end, self._libfuse_end = map(resources.enter_context, ends)
        for end in ends:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * RELAY_MESSAGE_BYTES)
            if end.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) <= RELAY_MESSAGE_BYTES:
                message = f"net.core.wmem_max is too low: raise it to {RELAY_MESSAGE_BYTES}"
                raise PoolError(errno.ENOBUFS, message)
        features = Feature.DO_READDIRPLUS | Feature.MAX_PAGES
        workers_end.send(pack_init_request(_FORGED_INIT_UNIQUE, _LIBFUSE_MINOR, features))
        self.workers_fd, self.pyfuse3_fd = workers_end.fileno(), self._libfuse_end.fileno()

    def attach_handlers(
        self,
        resources: contextlib.ExitStack,
        operations: pyfuse3.Operations,
        exchange: Callable[[int], bool],
    ) -> None:
        """Initialises pyfuse3 until `resources` ends. `exchange` is as for `replace_trio`."""
        resources.enter_context(replace_trio(exchange))
        pyfuse3.init(operations, f"/dev/fd/{self._libfuse_end.detach()}", set())
        resources.callback(pyfuse3.close, unmount=False)  # libfuse closes its end

    async def serve_requests(self) -> None:
        """Runs the handlers until libfuse's session ends."""
        while True:
            try:
                await pyfuse3.main(max_tasks=1)
                return
            except Exception:  # pyfuse3 stops at any unexpected exception
                _log.exception("pyfuse3 failed and is restarted")
                await trio.sleep(_RESTART_DELAY_SECONDS)
