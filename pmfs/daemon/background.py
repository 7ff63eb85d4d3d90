"""Runs a daemon in a process of its own, and waits until it serves or fails."""

import errno
import json
import logging
import os
from typing import NoReturn

from pmfs.base.messages import format_error
from pmfs.client.protocol import Message
from pmfs.daemon.launch import run_mount
from pmfs.daemon.options import MountOptions
from pmfs.errors import PoolError

_log = logging.getLogger(__name__)
_STANDARD_STREAMS = (0, 1, 2)
_REPORT_FD = 3


def start_in_background(options: MountOptions) -> list[str]:
    """Forks a daemon, and returns its startup messages once it serves requests. Raises PoolError if
    it fails. The caller must not have started a thread."""
    read_fd, write_fd = os.pipe()
    pid = os.fork()
    if pid == 0:
        _run_daemon(options, write_fd)
    os.close(write_fd)
    with open(read_fd, "rb") as pipe:
        report = json.loads(pipe.read() or "{}")
    if "lines" in report:
        return list(report["lines"])
    _, status = os.waitpid(pid, 0)
    default_message = f"the daemon died while starting (status {os.waitstatus_to_exitcode(status)})"
    raise PoolError(errno.EIO, report.get("error", default_message))


def _run_daemon(options: MountOptions, report_fd: int) -> NoReturn:
    has_reported = False

    def send_report(message: Message) -> None:
        nonlocal has_reported
        has_reported = True
        # If the command was interrupted meanwhile this raises, and so undoes the mount.
        with open(_REPORT_FD, "wb") as pipe:
            pipe.write(json.dumps(message).encode())

    status = 1
    try:
        _detach_from_caller(report_fd)
        run_mount(
            options,
            lambda lines: send_report({"lines": lines}),
            keeps_log=True,
            private_fds=[_REPORT_FD],
        )
        status = 0
    except BaseException as error:
        if has_reported and isinstance(error, PoolError):
            _log.error("%s", format_error(error))
        elif has_reported:
            _log.exception("the daemon failed")
        else:
            send_report({"error": format_error(error)})
    finally:
        os._exit(status)


def _detach_from_caller(report_fd: int) -> None:
    """Starts a new session, moves `report_fd` to `_REPORT_FD`, and closes every other inherited
    descriptor, since a process may be waiting for the end of such a pipe."""
    os.setsid()
    if report_fd != _REPORT_FD:
        os.dup2(report_fd, _REPORT_FD, inheritable=False)
    null_fd = os.open(os.devnull, os.O_RDWR)
    for stream in _STANDARD_STREAMS:
        os.dup2(null_fd, stream)
    os.closerange(_REPORT_FD + 1, max(map(int, os.listdir("/proc/self/fd"))) + 1)
