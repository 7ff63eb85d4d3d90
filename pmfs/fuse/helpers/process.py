"""The daemon's side of a helper process: starts it, sends it requests, and detects its exit."""

import contextlib
import errno
import itertools
import logging
import marshal
import socket
import subprocess
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import trio

from pmfs.base.children import block_stop_signals
from pmfs.base.interpreter import build_isolated_command
from pmfs.base.messages import format_error
from pmfs.errors import create_os_error
from pmfs.fuse.helpers.channel import REPLY, TAG

_log = logging.getLogger(__name__)
_RESTART_DELAY_SECONDS = 0.1


def create_socket_pair(resources: contextlib.ExitStack) -> tuple[socket.socket, socket.socket]:
    """Returns connected SOCK_SEQPACKET sockets, which `resources` closes."""
    first, second = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    return resources.enter_context(first), resources.enter_context(second)


class HelperProcess:
    """Supervises the process that runs the module `name` of this package.

    Requests are sent on `channel`, which outlasts any one process. The process exits when
    `resources` closes `channel`. `set_pid` gets its pid at each start, and 0 once it has been
    reaped. Each process inherits the borrowed descriptors `fds`, and gets them as its arguments."""

    def __init__(
        self,
        resources: contextlib.ExitStack,
        name: str,
        *,
        set_pid: Callable[[int], None] = lambda pid: None,
        fds: Sequence[int] = (),
    ) -> None:
        self._name, self._set_pid, self._fds = name, set_pid, fds
        self.channel, self.helper_end = create_socket_pair(resources)
        self._process: subprocess.Popen[bytes] | None = None
        self._has_started = trio.Event()

    def start(self) -> None:
        """Starts the process unless it is running."""
        if self._process:
            return
        with block_stop_signals():  # the daemon needs its helpers in order to unmount
            self._process = subprocess.Popen(
                build_isolated_command(f"{__package__}.{self._name}", *map(str, self._fds)),
                stdin=self.helper_end.fileno(),
                stdout=subprocess.PIPE,  # its end of file signals the exit
                pass_fds=self._fds,
                start_new_session=True,  # a signal to the daemon's process group must miss it
            )
        self._set_pid(self._process.pid)
        self._has_started.set()

    async def wait_for_exit(self) -> None:
        """Returns once a process has started, exited and been reaped."""
        await self._has_started.wait()
        assert self._process and self._process.stdout
        await trio.lowlevel.wait_readable(self._process.stdout)
        self._process.communicate()
        self._set_pid(0)
        _log.error("the %s helper exited with status %d", self._name, self._process.returncode)
        self._process, self._has_started = None, trio.Event()

    async def run_on_demand(self, on_exit: Callable[[], None], starts_now: bool) -> None:
        """Starts the process whenever `channel` has an unread request, and at once if `starts_now`.

        This serves native code, which sends on `channel` itself. Runs until it is cancelled."""
        while True:
            if not starts_now:
                await trio.lowlevel.wait_readable(self.helper_end)
            starts_now = False
            try:
                self.start()
            except OSError as error:
                _log.error("cannot start the %s helper: %s", self._name, format_error(error))
            else:
                await self.wait_for_exit()
                on_exit()
            await trio.sleep(_RESTART_DELAY_SECONDS)


class _Reply:
    def __init__(self) -> None:
        self.has_arrived, self.result = trio.Event(), 0


class HelperClient:
    """Sends requests to `process`, and starts it if necessary. Requests can overlap.

    A request raises OSError if its result is negative, with EPIPE if the process exits first."""

    def __init__(self, process: HelperProcess) -> None:
        self._process, self._channel = process, process.channel
        self._channel.setblocking(False)
        self._send_lock = trio.Lock()
        self._tags = itertools.count()
        self._replies_by_tag: dict[int, _Reply] = {}
        self.has_replied = False  # whether the current process has finished starting

    async def call(self, function: str, *arguments: Any, fd: int | None = None) -> int:
        """Returns the result of the helper's `function`. `fd` becomes its first argument."""
        return await self.send_request(marshal.dumps((function, arguments)), fd)

    async def call_with_restart(self, function: str, *arguments: Any, fd: int | None = None) -> int:
        """Like `call`, but repeats `function` once in a new process if the helper exits."""
        return await retry_after_exit(lambda: self.call(function, *arguments, fd=fd))

    async def send_request(self, payload: bytes, fd: int | None = None) -> int:
        """Sends `payload` and `fd` under a new tag, and returns the result in the reply."""
        tag = next(self._tags)
        request, reply = TAG.pack(tag) + payload, _Reply()
        await trio.lowlevel.checkpoint_if_cancelled()
        # Acquiring the lock costs a pass through the scheduler, and only a full channel needs it.
        if self._send_lock.locked() or not self._try_send(request, fd):
            async with self._send_lock:
                while not self._try_send(request, fd):
                    await trio.lowlevel.wait_writable(self._channel)
        self._replies_by_tag[tag] = reply
        try:
            await reply.has_arrived.wait()
        finally:
            self._replies_by_tag.pop(tag, None)
        if reply.result < 0:
            raise create_os_error(-reply.result)
        return reply.result

    async def receive_replies(self) -> None:
        """Completes the pending requests. Runs until it is cancelled."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._fail_requests_on_exit)
            while True:
                await trio.lowlevel.wait_readable(self._channel)
                self._read_replies()

    async def _fail_requests_on_exit(self) -> None:
        while True:
            await self._process.wait_for_exit()
            self._read_replies()
            self.has_replied = False
            # The next process must not execute the requests that this one left unread.
            with contextlib.suppress(BlockingIOError):
                while self._process.helper_end.recv(1, socket.MSG_DONTWAIT):
                    pass
            for tag in list(self._replies_by_tag):
                self._complete_request(tag, -errno.EPIPE)

    def _try_send(self, request: bytes, fd: int | None) -> bool:
        """Returns False if the channel is full."""
        self._process.start()
        try:
            if fd is None:
                self._channel.send(request)
            else:
                socket.send_fds(self._channel, [request], [fd])
        except BlockingIOError:
            return False
        return True

    def _read_replies(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while reply := self._channel.recv(REPLY.size):
                self.has_replied = True
                self._complete_request(*REPLY.unpack(reply))

    def _complete_request(self, tag: int, result: int) -> None:
        if reply := self._replies_by_tag.pop(tag, None):
            reply.result = result
            reply.has_arrived.set()


async def retry_after_exit[Result](request: Callable[[], Awaitable[Result]]) -> Result:
    """Awaits `request`, and repeats it once if its helper exits before it replies."""
    try:
        return await request()
    except BrokenPipeError:
        return await request()
