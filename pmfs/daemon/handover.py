"""Replaces a serving daemon with a *successor*, which can be of another release.

1. The supervisor starts the command that `restart_request` has received, and sends it the mount.
2. The successor imports its modules and checks the state's version and the pool. It then sends
   `prepared`, with one end of a new channel.
3. The supervisor passes that end to the daemon, in `hand over`.
4. The daemon sends `error` on it and continues, or sends `exiting`, stops its workers and its
   clients, and exits. It leaves the pool and the restart state as a crash would.
5. The successor forwards `exiting` to the supervisor, and takes over at the end of that channel.
6. Once it is ready, the supervisor executes the successor's supervisor. If the successor ends
   instead, the supervisor forks a daemon of its own release.

Only `exiting` lets the successor start, so two daemons never run, whichever process is killed.
RESTART_STATE_VERSION covers these messages, but the first and `error` can never change.
"""

import contextlib
import errno
import json
import logging
import os
import signal
import socket
import time
from collections.abc import Callable

import trio

from pmfs.base.children import STOP_SIGNALS
from pmfs.base.messages import escape_unprintable, format_error
from pmfs.client.protocol import Message
from pmfs.daemon.channel import (
    create_channel,
    pack_error,
    send_message,
    wait_for_message,
)
from pmfs.daemon.held_mount import HeldMount
from pmfs.daemon.supervision import create_supervisor_input
from pmfs.engine.workers import retain_address_space
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume
from pmfs.fuse.session import Session
from pmfs.pool.lock_offsets import CLIENT_MARKS
from pmfs.pool.record_locks import probe_mark
from pmfs.run.sharing import Sharing

_log = logging.getLogger(__name__)
_TIMEOUT_SECONDS = 60
_CLIENT_TIMEOUT_SECONDS, _CLIENT_POLL_SECONDS = 1, 0.0002


def create_unmount_error() -> PoolError:
    return PoolError(errno.ENODEV, "the pool is being unmounted")


def create_exit_error() -> PoolError:
    return PoolError(errno.EAGAIN, "the daemon or its supervisor has ended meanwhile; try again")


def write_result(result_fd: int, result: Message) -> None:
    """Sends `result` to `pmfs restart`, unless that has ended, and closes `result_fd`."""
    with contextlib.suppress(BrokenPipeError), open(result_fd, "wb") as pipe:
        pipe.write(json.dumps(result).encode())


def report_failure(result_fd: int, error: OSError) -> None:
    _log.error("cannot restart: %s", escape_unprintable(format_error(error)))
    write_result(result_fd, pack_error(error))


class Handover:
    """The supervisor's state of one handover. Starts `command`, a JSON array, as the successor
    for `mount`. `fail` or `execute_supervisor` must follow, and closes `result_fd`."""

    def __init__(self, command: str, mount: HeldMount, result_fd: int) -> None:
        self._result_fd = result_fd
        self._deadline = time.monotonic() + _TIMEOUT_SECONDS
        self._supervisor_command: list[str] = []
        self._exit_time: float | None = None
        self.is_adopted = False  # whether the supervisor treats the successor as its daemon
        with contextlib.ExitStack() as resources, contextlib.ExitStack() as temporaries:
            # The daemon's address space is freed once `resources` has closed this pipe.
            self._retention_fd, write_fd = os.pipe()
            resources.callback(os.close, self._retention_fd)
            resources.callback(os.close, write_fd)
            self.channel, successor_end = create_channel()
            temporaries.enter_context(successor_end)
            resources.callback(self._close_channel)
            fields, fds = mount.pack()
            send_message(self.channel, {"event": "hold", "mount": fields}, fds)
            self.pid = _spawn_successor(command, successor_end)
            self._resources = resources.pop_all()

    @property
    def is_prepared(self) -> bool:
        return bool(self._supervisor_command)

    @property
    def expects_message(self) -> bool:
        """False once the successor's further messages are those of a daemon."""
        return self._exit_time is None and not self.is_adopted

    @property
    def remaining_seconds(self) -> float:
        return self._deadline - time.monotonic()

    def create_timeout_error(self) -> PoolError:
        message = f"the new daemon has not taken over within {_TIMEOUT_SECONDS} s"
        return PoolError(errno.ETIMEDOUT, message)

    def handle_message(self, message: Message, fds: list[int], daemon: socket.socket) -> None:
        """Handles the successor's `prepared` or `exiting`. `daemon` is the daemon's channel."""
        if message["event"] == "exiting":
            self._exit_time = message["time"]
            return
        self._supervisor_command = message["supervisor_command"]
        send_message(daemon, {"event": "hand over"}, [fds[0], self._retention_fd])
        os.close(fds[0])

    def fail(self, error: OSError) -> None:
        """Reports `error`. A successor that is not adopted has ended when this returns."""
        if not self.is_adopted:
            os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)
        self._resources.close()
        report_failure(self._result_fd, error)

    def execute_supervisor(self, mount: HeldMount) -> None:
        """Replaces this process with the successor's supervisor. Returns only after a failure. The
        caller has blocked STOP_SIGNALS."""
        assert self._exit_time is not None
        result = {"pid": self.pid, "pause_seconds": time.monotonic() - self._exit_time}
        reply = self._result_fd, result
        try:
            with create_supervisor_input(mount, self.pid, self.channel, reply) as standard_input:
                os.dup2(standard_input.fileno(), 0)
            os.execv(self._supervisor_command[0], self._supervisor_command)
        except OSError as error:
            with open(os.devnull, "rb") as null:
                os.dup2(null.fileno(), 0)
            message = f"the new daemon is serving, but not its supervisor: {format_error(error)}"
            self.fail(PoolError(error.errno, message))

    def _close_channel(self) -> None:
        if not self.is_adopted:
            self.channel.close()


def _spawn_successor(command: str, channel: socket.socket) -> int:
    try:
        arguments = json.loads(command)
        return os.posix_spawn(
            arguments[0],
            arguments,
            os.environ,
            file_actions=[(os.POSIX_SPAWN_DUP2, channel.fileno(), 0)],
            setsigmask=STOP_SIGNALS,
        )
    except OSError as error:
        message = f"uid {os.geteuid()} cannot execute {format_error(error)}"
        raise PoolError(error.errno, message) from None
    except ValueError, TypeError, LookupError, RecursionError:
        raise PoolError(errno.EINVAL, "the command of the new daemon is invalid") from None


async def exit_for_successor(
    volume: Volume,
    session: Session,
    sharing: Sharing | None,
    is_stopping: Callable[[], bool],
    successor_fd: int,
    retention_fd: int,
) -> None:
    """The daemon's step. Returns only if it must continue, and then closes both descriptors."""
    with socket.socket(fileno=successor_fd) as successor, open(retention_fd, "rb", buffering=0):
        # The successor could not open the pool until that client had finished its call.
        stalled_pid = await trio.to_thread.run_sync(session.find_stalled_client)
        if is_stopping():
            send_message(successor, pack_error(create_unmount_error()))
        elif volume.media.pointer.failed:
            text = "the pool cannot be written; unmount it and mount it again"
            send_message(successor, pack_error(PoolError(errno.EIO, text)))
        elif stalled_pid is not None:
            text = f"process {stalled_pid} is stopped inside a read or write; continue or kill it"
            send_message(successor, pack_error(PoolError(errno.EBUSY, text)))
        elif not wait_for_message([successor], 0):  # otherwise it has ended
            _log.info("handing over to a new daemon")
            retain_address_space(retention_fd)
            send_message(successor, {"event": "exiting", "time": time.monotonic()})
            try:
                session.halt_workers()
                if sharing:
                    _end_clients(volume, sharing)
            finally:
                os._exit(0)


def _end_clients(volume: Volume, sharing: Sharing) -> None:
    """Waits until `sharing` has cleared its clients' marks. After an upgrade, neither the successor
    nor a new fence agent could read this build's client table."""
    sharing.table.end()
    deadline = time.monotonic() + _CLIENT_TIMEOUT_SECONDS
    while any(probe_mark(member.fd, CLIENT_MARKS.start) for member in volume.members.used):
        if time.monotonic() > deadline:
            return
        time.sleep(_CLIENT_POLL_SECONDS)
    sharing.fence_agent.stop()
