"""The daemon's end of the channel to its supervisor. The daemon sends these events:

    hold           it passes a `HeldMount`, and is restarted if it ends from now on
    fatal request  it has failed a request that ended earlier daemons
    ready          it serves requests
    signalled      it has received a stop signal, which the next daemon must get if it ends early
    restart        it passes a request of `pmfs restart`; see `handover`
    release clone  it will close the mount's clone, once the supervisor has done so and replied
    release        it will close the pool, once the supervisor has closed its copies and replied
    error          it has failed, and is about to exit

The supervisor sends `released` as its reply, and `hand over`. It learns of the daemon's end from
the end of the channel. By then no thread of the daemon is left, since they share one table of
descriptors.
"""

import logging
import os
import socket
import subprocess
import time
from collections.abc import Awaitable, Callable
from typing import NoReturn

import trio

from pmfs.base.children import block_stop_signals
from pmfs.base.interpreter import build_isolated_command
from pmfs.base.messages import format_error
from pmfs.client.protocol import Message
from pmfs.daemon.channel import (
    create_channel,
    pack_error,
    receive_message,
    send_message,
    wait_for_message,
)
from pmfs.daemon.held_mount import CLONE, HeldMount

_log = logging.getLogger(__name__)
_RELEASE_TIMEOUT_SECONDS = 5
_MIN_REPLACEMENT_DELAY_SECONDS, _MAX_REPLACEMENT_DELAY_SECONDS = 1, 60


def build_supervisor_command(mount: HeldMount) -> list[str]:
    """Returns the command of this release's supervisor. Its arguments serve only `ps`."""
    options = mount.options
    return build_isolated_command("pmfs.daemon.supervisor", options.pool, options.mount_point)


def create_supervisor_input(
    mount: HeldMount, daemon_pid: int, channel: socket.socket, reply: tuple[int, Message] | None
) -> socket.socket:
    """Returns the standard input of a new supervisor. Its one message keeps `mount` and the
    daemon's `channel` open. The supervisor first writes any `reply`, a descriptor and a result."""
    fields, mount_fds = mount.pack()
    message = {"daemon_pid": daemon_pid, "mount": fields, "result": reply and reply[1]}
    sender, receiver = create_channel()
    with sender:
        send_message(sender, message, [channel.fileno(), *(reply or ())[:1], *mount_fds])
    return receiver


class SupervisorLink:
    """The daemon's end of `channel`, whose other end is in process `pid`. `mount` is the mount that
    the supervisor holds, and for which it would restart this daemon."""

    def __init__(self, channel: socket.socket, pid: int, mount: HeldMount | None) -> None:
        self._channel, self.pid, self.mount = channel, pid, mount

    def run_daemon(self, run: Callable[[SupervisorLink], None]) -> NoReturn:
        """Calls `run`, reports any exception, and ends the process."""
        status = 1
        try:
            run(self)
            status = 0
        except BaseException as error:
            self.report_error(error)
        finally:
            os._exit(status)

    def hold_mount(self, mount: HeldMount) -> None:
        fields, fds = mount.pack()
        send_message(self._channel, {"event": "hold", "mount": fields}, fds)
        self.mount = mount

    def report_fatal_request(self) -> None:
        send_message(self._channel, {"event": "fatal request"})

    def report_ready(self, lines: list[str]) -> None:
        send_message(self._channel, {"event": "ready", "lines": lines})

    def report_signal(self) -> None:
        send_message(self._channel, {"event": "signalled"})

    def report_error(self, error: BaseException) -> None:
        send_message(self._channel, pack_error(error))

    def request_restart(self, command: str, result_fd: int) -> None:
        send_message(self._channel, {"event": "restart", "command": command}, [result_fd])

    def release_clone(self) -> None:
        """Returns once the supervisor has closed its copy of CLONE, unless it is stopped."""
        if self.mount:
            del self.mount.fds[CLONE]
            self._request_release("release clone")

    def release_mount(self) -> None:
        """Returns once the supervisor has closed its descriptors, unless it is stopped."""
        self.mount = None
        self._request_release("release")

    def _request_release(self, event: str) -> None:
        send_message(self._channel, {"event": event})
        while wait_for_message([self._channel], _RELEASE_TIMEOUT_SECONDS):
            message, fds = receive_message(self._channel)
            for fd in fds:  # of a handover, which the supervisor cancels at a release
                os.close(fd)
            if not message or message["event"] == "released":
                return

    async def serve(self, hand_over: Callable[[int, int], Awaitable[None]]) -> None:
        """Passes the descriptors of each `hand over` to `hand_over`, and starts another supervisor
        whenever the present one ends. Runs until it is cancelled."""
        process, delay_seconds = None, 0
        while True:
            start_time = time.monotonic()
            await self._receive_messages(hand_over)
            if process:
                await trio.to_thread.run_sync(process.wait)
            _log.warning("the supervisor, process %d, has ended; starting another", self.pid)
            if time.monotonic() - start_time > _MAX_REPLACEMENT_DELAY_SECONDS:
                delay_seconds = 0
            # After an upgrade to another version of the state, every new supervisor fails.
            await trio.sleep(delay_seconds)
            delay_seconds = min(
                2 * delay_seconds or _MIN_REPLACEMENT_DELAY_SECONDS, _MAX_REPLACEMENT_DELAY_SECONDS
            )
            try:
                process = self._start_supervisor()
            except OSError as error:
                _log.error("cannot start a supervisor: %s", format_error(error))

    async def _receive_messages(self, hand_over: Callable[[int, int], Awaitable[None]]) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._channel)
            if not wait_for_message([self._channel], 0):  # a release has read its reply meanwhile
                continue
            message, fds = receive_message(self._channel)
            if not message:
                return
            if message["event"] == "hand over":
                await hand_over(*fds)

    def _start_supervisor(self) -> subprocess.Popen[bytes]:
        assert self.mount
        previous_channel = self._channel
        self._channel, other_end = create_channel()
        previous_channel.close()
        with (
            other_end,
            create_supervisor_input(self.mount, os.getpid(), other_end, None) as standard_input,
            block_stop_signals(),
        ):
            process = subprocess.Popen(
                build_supervisor_command(self.mount),
                stdin=standard_input.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        self.pid = process.pid
        return process
