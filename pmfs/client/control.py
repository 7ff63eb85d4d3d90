"""The requests that control a mount. They require an owner's uid and access to the pool's file."""

import contextlib
import errno
from collections.abc import Callable

from pmfs.client.connection import Connection, ConnectionLostError, connect, retry_after_restarts
from pmfs.client.proof import prove_pool_access
from pmfs.client.protocol import Frame, Message, get_peer, pack_message
from pmfs.errors import PoolError
from pmfs.mounts.table import MountEntry

_REPLY_TIMEOUT_S = 30


class ControlClient(Connection):
    """A control connection to the daemon of `mount`, which has proved its access to the pool."""

    def __init__(self, mount: MountEntry) -> None:
        super().__init__(mount)
        try:
            retry_after_restarts(self._prove_pool_access, self.reconnect)
        except BaseException:
            self.socket.close()
            raise

    def __enter__(self) -> ControlClient:
        return self

    def __exit__(self, *exception: object) -> None:
        self.socket.close()

    def send_request(self, request: str) -> Message:
        """Returns the reply to `request`, which is repeated if the daemon restarts. Raises
        PoolError if the daemon fails it or times out."""
        return self._repeat_request(lambda: self._receive_reply(request))

    def close_pool(self) -> None:
        """Stops the daemon, unless it is already stopping, and waits until it has closed the
        pool."""
        self._repeat_request(lambda: self._exchange_request("close", None))

    def _repeat_request(self, send: Callable[[], Frame]) -> Message:
        def send_to_present_peer() -> Message:
            try:
                return send()[0]
            except PermissionError:
                if self._detect_stale_peer():
                    raise ConnectionLostError(*self.create_exit_error().args) from None
                raise

        return retry_after_restarts(send_to_present_peer, self._reconnect_with_proof)

    def _detect_stale_peer(self) -> bool:
        """A connection that was made between two daemons has the first as its peer, so its proof
        has used the wrong directory of /proc."""
        with contextlib.suppress(OSError), connect(self.mount) as other:
            return get_peer(other).pid != get_peer(self.socket).pid
        return False

    def _reconnect_with_proof(self) -> None:
        self.reconnect()
        self._prove_pool_access()

    def _prove_pool_access(self) -> None:
        prove_pool_access(self.socket, lambda request: self._receive_reply(request)[1])

    def _receive_reply(self, request: str) -> Frame:
        reply, payload = self._exchange_request(request, _REPLY_TIMEOUT_S)
        if "closed" in reply:
            raise self.create_exit_error()
        return reply, payload

    def _exchange_request(self, request: str, timeout_s: float | None) -> Frame:
        pid = get_peer(self.socket).pid
        try:
            reply, payload = self.exchange_frames(
                pack_message({"request": request}), timeout_s=timeout_s
            )
        except TimeoutError:
            daemon = f"the daemon of {self.mount.mount_point} (pid {pid})"
            raise PoolError(
                errno.ETIMEDOUT, f"{daemon} does not answer; it may be stopped"
            ) from None
        if "error" in reply:
            raise PoolError(reply["errno"], reply["error"])
        return reply, payload
