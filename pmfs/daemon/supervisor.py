"""The process that keeps a mount alive while it has no daemon, and starts the next one.

A mount lasts as long as some process has its FUSE descriptor, and calls wait meanwhile. The
supervisor holds that and the mount's other descriptors, but maps nothing and serves nothing. It has
imported the daemon's modules, so a new daemon is only a fork.
"""

import contextlib
import dataclasses
import errno
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from functools import partial

from pmfs.base.children import block_stop_signals
from pmfs.base.messages import escape_unprintable, format_error
from pmfs.client.protocol import Message
from pmfs.daemon import log
from pmfs.daemon.channel import (
    create_channel,
    receive_message,
    send_message,
    take_standard_input,
    unpack_error,
    wait_for_message,
)
from pmfs.daemon.daemon import Daemon
from pmfs.daemon.handover import (
    Handover,
    create_exit_error,
    create_unmount_error,
    report_failure,
    write_result,
)
from pmfs.daemon.held_mount import CLONE, HeldMount
from pmfs.daemon.mounting import create_mounter, detach_mounts
from pmfs.daemon.restart_policy import Outcome, RestartPolicy
from pmfs.daemon.signals import handle_stop_signals
from pmfs.daemon.supervision import SupervisorLink
from pmfs.daemon.user import disable_tracing
from pmfs.errors import PoolError

_log = logging.getLogger(__name__)


class Supervisor:
    """`on_ready` gets the first daemon's startup messages. The caller has blocked the stop signals,
    and calls `start_daemon` or `adopt_daemon` before `run`."""

    _channel: socket.socket
    _outcome: Outcome

    def __init__(
        self, on_ready: Callable[[list[str]], None] | None, mount: HeldMount | None
    ) -> None:
        self._on_ready, self._mount = on_ready, mount
        self._daemon_pid = 0
        self._stop_signal = 0
        self._policy = RestartPolicy()
        self._handover: Handover | None = None
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # ignoring it would lose the exit status

    def start_daemon(self, run: Callable[[SupervisorLink], None]) -> None:
        """Calls `run` in a new process, with the stop signals blocked."""
        own_end, daemon_end = create_channel()
        link = SupervisorLink(daemon_end, os.getpid(), self._mount)
        with daemon_end, own_end, block_stop_signals():
            if not (pid := os.fork()):
                own_end.close()
                link.run_daemon(run)
            self.adopt_daemon(socket.socket(fileno=own_end.detach()), pid)

    def adopt_daemon(self, channel: socket.socket, pid: int, *, is_ready: bool = False) -> None:
        self._channel, self._daemon_pid = channel, pid
        self._outcome = Outcome(time.monotonic() if is_ready else None)
        if self._stop_signal:
            self._forward_signal(self._stop_signal)

    def run(self) -> None:
        """Returns once a daemon has closed the pool. Raises PoolError if the mount has ended in any
        other way."""
        handle_stop_signals(self._forward_signal)
        while True:
            pid, outcome, handover = self._daemon_pid, self._wait_for_daemon(), self._handover
            if self._mount is None:
                break
            if handover and handover.is_prepared and not handover.is_adopted:
                if outcome.exit_code or outcome.error:
                    _log.error("the daemon, process %d, %s", pid, outcome.describe())
                handover.is_adopted, self._mount = True, _count_restart(self._mount)
                self.adopt_daemon(handover.channel, handover.pid)
                continue
            _log.error("the daemon, process %d, %s", pid, outcome.describe())
            if handover and handover.is_adopted:
                message = f"the new daemon {outcome.describe()}; the previous release continues"
                self._fail_handover(PoolError(outcome.startup_errno or errno.EIO, message))
                outcome = Outcome(time.monotonic())  # no request is to blame for that failure
            self._fail_handover(create_exit_error())
            self._restart_daemon(self._mount, outcome)
        if outcome.error or outcome.exit_code:
            raise outcome.error or PoolError(errno.EIO, f"the daemon {outcome.describe()}")

    def _forward_signal(self, number: int) -> None:
        self._stop_signal = number
        if self._daemon_pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._daemon_pid, number)

    def _wait_for_daemon(self) -> Outcome:
        with self._channel:
            while True:
                self._advance_handover()
                message, fds = receive_message(self._channel)
                if not message:
                    break
                self._handle_message(message, fds)
        pid, self._daemon_pid = self._daemon_pid, 0
        with contextlib.suppress(ChildProcessError):
            self._outcome.exit_code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        return self._outcome

    def _handle_message(self, message: Message, fds: list[int]) -> None:
        match message["event"]:
            case "hold":
                self._release_mount()
                self._mount = HeldMount.unpack(message["mount"], fds)
            case "ready":
                self._outcome.ready_time = time.monotonic()
                self._report_ready(message["lines"])
                self._reap_orphans()
                self._complete_handover()
            case "fatal request":  # the cause of the failures is gone
                self._policy.reset_failure_count()
            case "signalled":
                self._stop_signal = self._stop_signal or signal.SIGTERM
            case "restart":
                self._begin_handover(message["command"], fds[0])
            case "exiting" if self._handover:
                self._handover.handle_message(message, fds, self._channel)
            case "release clone" if self._mount:
                self._fail_handover(create_unmount_error())
                os.close(self._mount.fds.pop(CLONE))
                send_message(self._channel, {"event": "released"})
            case "release":
                self._fail_handover(create_unmount_error())
                self._release_mount()
                send_message(self._channel, {"event": "released"})
            case "error":
                self._outcome.error = unpack_error(message)

    def _report_ready(self, lines: list[str]) -> None:
        on_ready, self._on_ready = self._on_ready, None
        try:
            if on_ready:
                on_ready(lines)
        except OSError:  # the command that mounts has been interrupted
            self._forward_signal(signal.SIGTERM)

    def _reap_orphans(self) -> None:
        """Reaps the helpers of earlier daemons, which process 1 of a container inherits."""
        with contextlib.suppress(ChildProcessError):
            while child := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                if child.si_pid == self._daemon_pid:
                    return
                os.waitpid(child.si_pid, 0)

    def _release_mount(self) -> None:
        mount, self._mount = self._mount, None
        for fd in mount.fds.values() if mount else ():
            os.close(fd)

    # After a crash

    def _restart_daemon(self, mount: HeldMount, outcome: Outcome) -> None:
        """Raises PoolError, and ends the mount, if the policy allows no further daemon."""
        has_crashed = outcome.has_crashed
        while not (
            reason := self._policy.record_outcome(outcome, is_stopping=bool(self._stop_signal))
        ):
            time.sleep(self._policy.get_delay_seconds(outcome))
            self._mount = _count_restart(mount)
            try:
                self.start_daemon(partial(Daemon.take_over, self._mount, has_crashed=has_crashed))
                return
            except OSError as error:
                _log.error("cannot start a daemon: %s", format_error(error))
                outcome = Outcome(error=error)
        # Otherwise the dead mount stays, so that no program writes to the directory below it.
        mounter = create_mounter(mount) if self._stop_signal else None
        self._release_mount()
        if mounter:
            detach_mounts(mounter, only_if_dead=True)
        raise PoolError(errno.EIO, f"calls on the mount fail from now on: {reason}")

    # For `pmfs restart`

    def _begin_handover(self, command: str, result_fd: int) -> None:
        try:
            if self._handover:
                raise PoolError(errno.EBUSY, "another restart is in progress")
            if self._stop_signal or self._mount is None:
                raise create_unmount_error()
            self._handover = Handover(command, _count_restart(self._mount), result_fd)
        except OSError as error:
            report_failure(result_fd, error)

    def _advance_handover(self) -> None:
        """Serves any handover until the daemon's channel is readable."""
        while handover := self._handover:
            channels = [self._channel, *[handover.channel] * handover.expects_message]
            channel = wait_for_message(channels, handover.remaining_seconds)
            if channel is self._channel:
                return
            if channel is None and handover.is_adopted:
                os.kill(handover.pid, signal.SIGKILL)
                self._outcome.error = handover.create_timeout_error()
                return
            if channel is None:
                self._fail_handover(handover.create_timeout_error())
                return
            message, fds = receive_message(channel)
            if not message:
                text = "the new daemon has ended before it could take over; the log may say why"
                self._fail_handover(PoolError(errno.EIO, text))
            elif message["event"] == "error":
                self._fail_handover(unpack_error(message))
            else:
                handover.handle_message(message, fds, self._channel)

    def _complete_handover(self) -> None:
        with block_stop_signals():
            if self._stop_signal:
                self._fail_handover(create_unmount_error())
            handover, self._handover = self._handover, None
            if handover and self._mount:
                handover.execute_supervisor(self._mount)

    def _fail_handover(self, error: OSError) -> None:
        handover, self._handover = self._handover, None
        if handover:
            handover.fail(error)


def _count_restart(mount: HeldMount) -> HeldMount:
    return dataclasses.replace(mount, restart_count=mount.restart_count + 1)


def main() -> None:
    """Supervises a running daemon. The standard input is from `create_supervisor_input`."""
    log.log_to_stderr()
    with take_standard_input() as standard_input:
        message, (channel_fd, *fds) = receive_message(standard_input)
    try:
        result_fd = fds.pop(0) if message["result"] else None
        mount = HeldMount.unpack(message["mount"], fds)
        if mount.options.user:
            disable_tracing()
        supervisor = Supervisor(None, mount)
        supervisor.adopt_daemon(
            socket.socket(fileno=channel_fd), message["daemon_pid"], is_ready=True
        )
        if result_fd is not None:
            write_result(result_fd, message["result"])
        supervisor.run()
    except PoolError as error:
        _log.error("%s", escape_unprintable(format_error(error)))
        sys.exit(1)
