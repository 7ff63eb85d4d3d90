"""Both ends of the request of `pmfs restart`, which chooses the code that the mount runs.

The caller must have the daemon's uid or be root, and must not be more confined than the daemon. The
kernel checks both when it opens a pipe in /proc/PID/fd, so the command and the result pass through
such pipes. They belong to a short-lived shell, since the daemon of `--user` is not dumpable.
"""

import contextlib
import errno
import json
import os
import subprocess

import trio

from pmfs.base.interpreter import build_isolated_command
from pmfs.client.control import ControlClient
from pmfs.client.protocol import Message, Peer
from pmfs.daemon.channel import unpack_error
from pmfs.daemon.handover import create_exit_error
from pmfs.daemon.options import MountOptions
from pmfs.daemon.supervision import SupervisorLink
from pmfs.errors import PoolError
from pmfs.mounts.table import MountEntry

_RELAY_COMMAND = ("/bin/sh", "-c", 'echo; read -r line; printf %s "$line"')
_MAX_COMMAND_BYTES = 16 * 1024
_COMMAND_TIMEOUT_SECONDS = 30


def request_restart(mount: MountEntry) -> Message:
    """Hands `mount` over to the release of this process. Returns the `pid` of the new daemon and
    the `pause_seconds` of the mount."""
    interpreter, *arguments = build_isolated_command("pmfs.daemon.successor")
    # The link of a virtual environment can be in a directory that the daemon's user cannot search.
    command = json.dumps([os.path.realpath(interpreter), *arguments])
    with ControlClient(mount) as daemon:
        pipes = daemon.send_request("restart")
    with open(_open_pipe(pipes["result"], os.O_RDONLY), "rb") as result_pipe:
        with (
            contextlib.suppress(BrokenPipeError),
            open(_open_pipe(pipes["command"], os.O_WRONLY), "w") as command_pipe,
        ):
            print(command, file=command_pipe)
        result: Message = json.loads(result_pipe.read() or "{}")
    if not result:
        raise create_exit_error()
    if "errno" in result:
        raise unpack_error(result)
    return result


def _open_pipe(pipe: Message, flags: int) -> int:
    """Opens the result of `_describe_pipe`. In another PID namespace its path is another file."""
    try:
        path_fd = os.open(pipe["path"], os.O_PATH)
        try:
            if _describe_pipe(pipe["path"], path_fd) == pipe:
                return os.open(f"/proc/self/fd/{path_fd}", flags)
        finally:
            os.close(path_fd)
    except FileNotFoundError:
        pass
    except PermissionError:
        message = "only a process that may trace the daemon's user can restart the mount"
        raise PoolError(errno.EACCES, message) from None
    raise PoolError(errno.ESRCH, "the daemon has ended meanwhile, or is in another PID namespace")


def _describe_pipe(path: str, fd: int) -> Message:
    status = os.fstat(fd)
    return {"path": path, "device": status.st_dev, "ino": status.st_ino}


async def accept_restart_request(
    nursery: trio.Nursery, options: MountOptions, supervisor: SupervisorLink | None, peer: Peer
) -> Message:
    """Returns the pipes for `peer`. A task in `nursery` passes its command to `supervisor`."""
    if peer.uid not in (0, os.geteuid()):
        raise PoolError(errno.EPERM, "only root and the daemon's user may restart the mount")
    if supervisor is None:
        message = "it was mounted with --no-restart; unmount the pool and mount it again"
        raise PoolError(errno.ENOTSUP, message)
    if peer.uid and options.user and _probe_controlling_terminal():
        raise PoolError(errno.EPERM, "only root may restart a mount that has root's terminal")
    pipes: Message = await nursery.start(_relay_command, supervisor)
    return pipes


def _probe_controlling_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


async def _relay_command(supervisor: SupervisorLink, task_status: trio.TaskStatus[Message]) -> None:
    read_fd, result_fd = os.pipe()
    with contextlib.ExitStack() as resources:
        resources.callback(os.close, read_fd)
        resources.callback(os.close, result_fd)
        relay = subprocess.Popen(
            _RELAY_COMMAND,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[read_fd],
            start_new_session=True,
        )
        resources.enter_context(relay)
        resources.callback(relay.kill)
        assert relay.stdin and relay.stdout
        await trio.lowlevel.wait_readable(relay.stdout)  # it is dumpable once it runs
        relay.stdout.read(1)
        task_status.started(
            {
                "command": _describe_pipe(f"/proc/{relay.pid}/fd/0", relay.stdin.fileno()),
                "result": _describe_pipe(f"/proc/{relay.pid}/fd/{read_fd}", read_fd),
            }
        )
        command = b""
        with trio.move_on_after(_COMMAND_TIMEOUT_SECONDS):
            await trio.lowlevel.wait_readable(relay.stdout)
            while chunk := relay.stdout.read(_MAX_COMMAND_BYTES - len(command)):
                command += chunk
                await trio.lowlevel.wait_readable(relay.stdout)
            supervisor.request_restart(os.fsdecode(command), result_fd)
