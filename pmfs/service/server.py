"""The server of the daemon's socket. All its I/O is non-blocking, so no client can stall
another."""

import contextlib
import errno
import json
import logging
import os
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import trio

from pmfs.base.access_probes import ProbeDirectory
from pmfs.base.framing import send_bytes_async
from pmfs.base.messages import format_error, get_reply_errno
from pmfs.client.protocol import (
    FRAMING,
    Frame,
    Message,
    Peer,
    get_address_prefix,
    get_peer,
    pack_message,
)
from pmfs.errors import ConflictError, create_os_error
from pmfs.mounts.table import MountEntry
from pmfs.service.outcomes import Outcome, Outcomes
from pmfs.service.passed_directory import PassedDirectory, receive_directory
from pmfs.service.permissions import Credentials, read_apparmor_confinement, read_peer_credentials
from pmfs.service.pool_access import PoolAccess, PoolAccessVerifier
from pmfs.service.sandbox import AppArmorSandbox, ProofRequiredError, Sandbox

# Each connection uses two of the daemon's descriptors. The owners' control connections are exempt.
MAX_CONNECTIONS_PER_USER = 128
# The key of a reply's descriptors, which the server passes to the client and then closes.
PASSED_FDS_KEY = "given away"

_log = logging.getLogger(__name__)
_ACCEPT_RETRY_DELAY_S = 0.1


@dataclass
class Attachment:
    """The state of a connection that has passed a directory."""

    caller: Credentials
    directory: PassedDirectory
    # Closed when the connection ends, for any reason.
    resources: contextlib.ExitStack
    pool_access: PoolAccess
    sandbox: Sandbox | AppArmorSandbox
    # The handlers' state between requests. Each group of handlers uses its own keys.
    state: dict[str, Any] = field(default_factory=dict)
    outcome: Outcome = field(init=False)  # of the request that is being handled


# Each returns the reply or raises OSError. A `Handler` also receives and returns a payload.
type Control = Callable[[Peer], Awaitable[Message]]
type Handler = Callable[[Attachment, Message, bytes], Awaitable[Frame]]
# Handles a request of `pmfs run`, whose arguments and results are in binary payloads.
type ClientHandler = Callable[[Peer, bytes], Awaitable[Frame]]
# Takes the node of the parent directory and the uid of the client.
type ProbeDirectoryFactory = Callable[[int, int], contextlib.AbstractContextManager[ProbeDirectory]]


def get_integer(message: Message, key: str, max_value: int = 2**63 - 1) -> int:
    """Returns the integer `message[key]`. Raises EINVAL unless it is from 0 to `max_value`."""
    value = message.get(key)
    if not isinstance(value, int) or not 0 <= value <= max_value:
        raise create_os_error(errno.EINVAL)
    return value


@dataclass
class _Connection:
    socket: socket.socket
    peer: Peer
    resources: contextlib.ExitStack
    # True if the daemon created the socket, so that the kernel lacks the peer's credentials.
    is_keyed_only: bool = False
    attachment: Attachment | None = None
    unacknowledged: Outcome | None = None  # the client may yet repeat this request
    proof_offset: int | None = None  # between `proof.begin` and `proof.verify`
    pool_access: PoolAccess = field(default_factory=PoolAccess)


def create_listener(mount: MountEntry) -> socket.socket:
    """Returns a socket that has a new abstract address for `mount`."""
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    listener.bind("\0" + get_address_prefix(mount) + os.urandom(8).hex())
    return listener


class Server:
    """Listens on `listener`, which it borrows. Only `owner_uids` may control `mount`."""

    outcomes: Outcomes  # must be set before a client passes a directory

    def __init__(
        self,
        listener: socket.socket,
        mount: MountEntry,
        owner_uids: Collection[int],
        verifier: PoolAccessVerifier,
    ) -> None:
        self._mount, self._owner_uids, self._verifier = mount, owner_uids, verifier
        self.client_handlers: Mapping[str, ClientHandler] = {}
        self.keyed_handlers: Mapping[str, ClientHandler] = {}  # each verifies a key in its payload
        self._connection_counts: Counter[int] = Counter()  # by uid
        self._idle_sockets: set[socket.socket] = set()  # with no reply partly sent
        self._listener, self.address = listener, listener.getsockname()[1:].decode()
        listener.setblocking(False)
        listener.listen(socket.SOMAXCONN)  # which also makes this process the clients' peer

    async def serve(
        self,
        controls: Mapping[str, Control],
        handlers: Mapping[str, Handler],
        on_attach: Callable[[], None],
        create_probe_directory: ProbeDirectoryFactory,
    ) -> None:
        """Serves connections until it is cancelled, which cancels every request. The sockets stay
        open for `notify_closed`. `on_attach` is called when a client passes a directory."""
        self._controls, self._handlers, self._on_attach = controls, handlers, on_attach
        self._create_probe_directory = create_probe_directory
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.wait_readable(self._listener)
                try:
                    nursery.start_soon(self._serve_connection, self._listener.accept()[0])
                except OSError as error:
                    _log.warning("cannot accept a connection: %s", format_error(error))
                    await trio.sleep(_ACCEPT_RETRY_DELAY_S)

    async def serve_keyed_connection(self, client: socket.socket) -> None:
        """Serves `client`, whose peer is unknown, and so accepts only the keyed requests."""
        await self._serve_connection(client, Peer(0, os.geteuid(), os.getegid()))

    def notify_closed(self, error: BaseException | None) -> None:
        """Sends each client the final frame, which reports whether the pool was closed or `error`
        occurred, and closes its socket."""
        final_reply = {"closed": error is None} | (
            _build_error_reply(error, errno.EIO) if error else {}
        )
        while self._idle_sockets:
            _send_final_reply(self._idle_sockets.pop(), final_reply)

    async def _serve_connection(
        self, client: socket.socket, inherited_peer: Peer | None = None
    ) -> None:
        client.setblocking(False)
        self._idle_sockets.add(client)
        try:
            with contextlib.ExitStack() as resources:
                peer = inherited_peer or get_peer(client)
                connection = _Connection(client, peer, resources, inherited_peer is not None)
                if connection.peer.uid not in self._owner_uids:
                    self._count_connection(connection)
                await self._serve_requests(connection)
        except ConnectionError:
            client.close()
        except Exception as error:
            _send_final_reply(
                client, _build_error_reply(error, get_reply_errno(error, "a connection"))
            )
        self._idle_sockets.discard(client)

    async def _serve_requests(self, connection: _Connection) -> None:
        try:
            while True:
                message, payload = await self._handle_request(connection)
                if connection.attachment:
                    message["restart_count"] = self.outcomes.restart_count
                with contextlib.ExitStack() as passed_fds:
                    for fd in message.get(PASSED_FDS_KEY, []):
                        passed_fds.callback(os.close, fd)
                    await self._send_reply(connection.socket, message, payload)
        except Exception:  # after a cancellation, the client may ask the next daemon
            self._discard_outcome(connection)
            raise

    def _discard_outcome(self, connection: _Connection) -> None:
        outcome, connection.unacknowledged = connection.unacknowledged, None
        if outcome:
            self.outcomes.discard(outcome)

    def _count_connection(self, connection: _Connection) -> None:
        uid = connection.peer.uid
        if self._connection_counts[uid] >= MAX_CONNECTIONS_PER_USER:
            reason = f"A user may have {MAX_CONNECTIONS_PER_USER} connections to a mount at once"
            raise OSError(errno.EMFILE, reason)
        self._connection_counts[uid] += 1
        connection.resources.callback(self._connection_counts.subtract, [uid])

    def _attach_directory(self, connection: _Connection, directory: PassedDirectory) -> None:
        connection.resources.callback(directory.close)
        uid = connection.peer.uid
        if uid != self._mount.owner_uid and not self._mount.allows_others:
            raise OSError(errno.EACCES, "The mount is another user's, and lacks allow_other")
        if self._mount.allows_others:
            directory.read_mounts().require_no_idmap()
        if uid in self._owner_uids:
            self._count_connection(connection)
        self._on_attach()
        caller = read_peer_credentials(connection.socket)
        sandbox = self._create_sandbox(connection, directory)
        connection.attachment = Attachment(
            caller, directory, connection.resources, connection.pool_access, sandbox
        )

    def _create_sandbox(
        self, connection: _Connection, directory: PassedDirectory
    ) -> Sandbox | AppArmorSandbox:
        if read_apparmor_confinement(connection.socket):
            return AppArmorSandbox(lambda: connection.pool_access)
        return Sandbox(
            lambda: connection.resources.enter_context(
                self._create_probe_directory(directory.ino, connection.peer.uid)
            )
        )

    async def _handle_request(self, connection: _Connection) -> Frame:
        """Receives one request, and returns its reply."""
        client = connection.socket
        # Yields to other tasks, even if this client has already sent its next request.
        await trio.lowlevel.wait_readable(client)
        if connection.attachment or connection.is_keyed_only:
            first_byte, directory = b"", None
        else:
            first_byte, directory = receive_directory(
                client, self._mount.device, connection.peer.pid
            )
        if directory:
            self._attach_directory(connection, directory)
        text, payload = await FRAMING.receive_frame_async(
            client, trio.lowlevel.wait_readable, first_byte
        )
        self._discard_outcome(connection)
        try:
            message = json.loads(text)
            request = str(message["request"])
        except ValueError, LookupError, TypeError, RecursionError:
            message, request = {}, ""
        try:
            return await self._dispatch_request(connection, request, message, payload)
        except ProofRequiredError as error:
            connection.unacknowledged = None  # it has only the records of previous daemons
            return error.reply, b""
        except Exception as error:
            return _build_error_reply(error, get_reply_errno(error, request)), b""

    async def _dispatch_request(
        self, connection: _Connection, request: str, message: Message, payload: bytes
    ) -> Frame:
        if request in self.keyed_handlers:
            return await self.keyed_handlers[request](connection.peer, payload)
        if connection.is_keyed_only:
            raise OSError(errno.EACCES, "This connection accepts only requests that have a key")
        if request == "proof.begin":
            return {}, self._begin_proof(connection)
        if request == "proof.verify":
            self._verify_proof(connection)
            return {}, b""
        if request in self._controls:
            if connection.peer.uid not in self._owner_uids:
                raise OSError(errno.EACCES, "only the pool's owner and root may control this mount")
            if not connection.pool_access.can_control:
                reason = "only a process that can open the pool may control this mount"
                raise OSError(errno.EACCES, reason)
            return await self._controls[request](connection.peer), b""
        if request in self.client_handlers:
            if connection.peer.uid != os.geteuid():
                raise OSError(errno.EPERM, "this mount does not share its pool with you")
            connection.pool_access.require_write("map it")
            return await self.client_handlers[request](connection.peer, payload)
        if request not in self._handlers:
            reason = f"the daemon does not know the request {request!r}"
            raise OSError(errno.EINVAL, reason)
        if connection.attachment is None:
            raise OSError(errno.EBADF, PassedDirectory.INVALID_DESCRIPTOR_MESSAGE)
        connection.attachment.outcome = connection.unacknowledged = self.outcomes.open(
            connection.peer.uid,
            get_integer(message, "id") if "id" in message else 0,
            None if message.get("since") is None else get_integer(message, "since"),
        )
        return await self._handlers[request](connection.attachment, message, payload)

    def _begin_proof(self, connection: _Connection) -> bytes:
        """Returns the files to lock. A user who is not an owner gets no paths, and proves
        nothing."""
        if connection.peer.uid not in self._owner_uids:
            return b""
        connection.proof_offset, files = self._verifier.begin_proof(connection.socket)
        return files

    def _verify_proof(self, connection: _Connection) -> None:
        offset, connection.proof_offset = connection.proof_offset, None
        if offset is not None:
            connection.pool_access = self._verifier.verify_proof(offset)
        if connection.attachment:
            connection.attachment.pool_access = connection.pool_access

    async def _send_reply(self, client: socket.socket, message: Message, payload: bytes) -> None:
        fds = message.pop(PASSED_FDS_KEY, [])
        self._idle_sockets.remove(client)
        await send_bytes_async(
            client, pack_message(message, payload), fds, trio.lowlevel.wait_writable
        )
        self._idle_sockets.add(client)


def _build_error_reply(error: BaseException, default_errno: int) -> Message:
    return {
        "errno": getattr(error, "errno", None) or default_errno,
        "error": format_error(error),
        "conflict": isinstance(error, ConflictError),
    }


def _send_final_reply(client: socket.socket, message: Message) -> None:
    with client, contextlib.suppress(OSError):
        client.send(pack_message(message), socket.MSG_NOSIGNAL)
