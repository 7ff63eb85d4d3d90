"""The process that `pmfs restart` starts. `handover` describes its steps."""

import contextlib
import errno
import os
import socket
import sys
from pathlib import Path

import pmfs.daemon.supervisor  # noqa: F401 - a failure of its import must precede the handover
from pmfs.daemon import log
from pmfs.daemon.channel import (
    create_channel,
    receive_message,
    send_message,
    take_standard_input,
    unpack_error,
)
from pmfs.daemon.daemon import Daemon
from pmfs.daemon.handover import create_exit_error
from pmfs.daemon.held_mount import HeldMount
from pmfs.daemon.opening import select_pool_files
from pmfs.daemon.supervision import SupervisorLink, build_supervisor_command
from pmfs.daemon.user import disable_tracing
from pmfs.errors import PoolError
from pmfs.mounts.table import parse_device


def main() -> None:
    """The standard input is the channel to the supervisor, which has blocked the stop signals."""
    log.log_to_stderr()
    channel = take_standard_input()

    def take_over(link: SupervisorLink) -> None:
        message, fds = receive_message(channel)
        link.mount = mount = HeldMount.unpack(message["mount"], fds)
        if mount.options.user:
            disable_tracing()
        _require_release_outside_mount(mount)
        select_pool_files(mount)
        _wait_for_predecessor(channel, mount)
        Daemon.take_over(mount, link, has_crashed=False)

    SupervisorLink(channel, os.getppid(), None).run_daemon(take_over)


def _require_release_outside_mount(mount: HeldMount) -> None:
    """Raises EDEADLK if the path of the interpreter or of a module leads through `mount`. A daemon
    would wait for itself at a page fault or an import."""
    device = parse_device(mount.entry.device)
    for name in sys.executable, *sys.path:
        for path in Path(name), Path(name).resolve():
            if any(_read_device(ancestor) == device for ancestor in (path, *path.parents)):
                message = f"the new release uses {name}, which is on the mount itself"
                raise PoolError(errno.EDEADLK, f"{message}; install it on another file system")


def _read_device(path: Path) -> int | None:
    with contextlib.suppress(OSError):
        return path.stat().st_dev
    return None


def _wait_for_predecessor(supervisor: socket.socket, mount: HeldMount) -> None:
    """Returns once the serving daemon has exited for this one. Raises PoolError if it will not."""
    predecessor, other_end = create_channel()
    with predecessor:
        with other_end:
            message = {"event": "prepared", "supervisor_command": build_supervisor_command(mount)}
            send_message(supervisor, message, [other_end.fileno()])
        message = receive_message(predecessor)[0]
        if not message:
            raise create_exit_error()
        if message["event"] == "error":
            raise unpack_error(message)
        send_message(supervisor, message)
        receive_message(predecessor)
