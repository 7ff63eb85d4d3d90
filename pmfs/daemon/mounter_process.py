"""A process that stays root, to mount and unmount for a daemon that has dropped its privileges.

A request is one word without arguments, and only the first can mount. The reply is an errno and a
message, with the descriptors of a new mount. The process exits when the daemon's socket closes.
"""

import contextlib
import errno
import json
import os
import signal
import socket
import threading
from collections.abc import Iterable

from pmfs.base.messages import format_error
from pmfs.daemon.mounter import MountDescriptors, Mounter
from pmfs.errors import PoolError

_MOUNT, _DETACH, _DETACH_IF_DEAD = b"mount", b"detach", b"detach if dead"
_MAX_MESSAGE_BYTES = 65536
_MAX_FD_COUNT = len(MountDescriptors._fields)


class MounterProcess:
    """Has the methods of a `Mounter`, which the process at the other end of `channel` executes."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel, self._lock = channel, threading.Lock()

    @classmethod
    def start(cls, resources: contextlib.ExitStack, mounter: Mounter) -> MounterProcess:
        """Runs `mounter` in a new process that keeps the current credentials. The caller must not
        have started a thread. `resources` closes the channel."""
        channel, process_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        resources.enter_context(channel)
        with process_end:
            if (pid := os.fork()) == 0:
                try:
                    # The second fork leaves the daemon no child that it may not signal.
                    if os.fork() == 0:
                        _isolate_process(process_end.fileno())
                        _serve_requests(process_end, mounter)
                finally:
                    os._exit(0)
        with contextlib.suppress(ChildProcessError):  # SIGCHLD may be ignored
            os.waitpid(pid, 0)
        return cls(channel)

    def fileno(self) -> int:
        return self._channel.fileno()

    def mount(self) -> MountDescriptors:
        return MountDescriptors(*self._send_request(_MOUNT))

    def detach(self, *, only_if_dead: bool) -> None:
        self._send_request(_DETACH_IF_DEAD if only_if_dead else _DETACH)

    def _send_request(self, request: bytes) -> list[int]:
        reply, fds = b"", list[int]()
        with self._lock, contextlib.suppress(ConnectionError):
            self._channel.send(request, socket.MSG_NOSIGNAL)
            reply, fds, _, _ = socket.recv_fds(self._channel, _MAX_MESSAGE_BYTES, _MAX_FD_COUNT)
        for fd in fds:
            os.set_inheritable(fd, False)
        if not reply:
            raise PoolError(errno.EPIPE, "root's process that mounts and unmounts has ended")
        error_number, message = json.loads(reply)
        if error_number:
            raise PoolError(error_number, message)
        return fds


def _isolate_process(kept_fd: int) -> None:
    """Blocks the signals that are sent to a whole service, and closes every descriptor but
    `kept_fd`, since a process may be waiting for the end of a pipe."""
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    os.setsid()
    max_fd = max(map(int, os.listdir("/proc/self/fd")))
    os.closerange(0, kept_fd)
    os.closerange(kept_fd + 1, max_fd + 1)


def _serve_requests(channel: socket.socket, mounter: Mounter) -> None:
    may_mount = True
    while request := channel.recv(_MAX_MESSAGE_BYTES):
        fds: Iterable[int | None] = ()
        reply = (0, "")
        try:
            if request == _MOUNT and may_mount:
                fds = mounter.mount()
            else:
                mounter.detach(only_if_dead=request != _DETACH)
        except OSError as error:
            reply = (error.errno or errno.EIO, format_error(error))
        may_mount = False
        passed_fds = [fd for fd in fds if fd is not None]
        socket.send_fds(channel, [json.dumps(reply).encode()], passed_fds)
        for fd in passed_fds:
            os.close(fd)  # the connection must end with the daemon
