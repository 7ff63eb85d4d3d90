"""The helper process that makes the system calls which raise inotify events on the mount."""

import contextlib
import ctypes
import errno
import os
import struct
from collections.abc import Callable, Sequence

from pmfs.fuse.helpers.channel import SerialExecutor, serve_requests

# As in native/fuse/lease_protocol.h. The daemon does not apply a SETATTR that has these times.
EVENT_MTIME_SECONDS = 0x706D6673 << 24
EVENT_ATIME_SECONDS = EVENT_MTIME_SECONDS + 1
_UTIME_OMIT = (1 << 30) - 2
_AT_FDCWD = -100
_EVENT_TIMES = struct.pack("4q", 0, _UTIME_OMIT, EVENT_MTIME_SECONDS, 0)
_libc = ctypes.CDLL(None, use_errno=True)

type Entry = tuple[int, bytes]  # a directory's node and a name in it
type Call = tuple[str, Entry, Entry | None]  # a function of `os`, and its one or two entries


def raise_modify_event(fd: int) -> int:
    """Raises IN_MODIFY for `fd`, which may be an O_PATH descriptor, by setting only its mtime.
    Returns 0 or a negative errno."""
    failed = _libc.utimensat(_AT_FDCWD, b"/proc/self/fd/%d" % fd, _EVENT_TIMES, 0)
    return -ctypes.get_errno() if failed else 0


class _Replayer:
    """Replays the steps of a commit, on the main thread, by whose id the daemon recognises the
    requests.

    These calls would take effect on any other file system. So each uses a directory whose device
    and node have been verified, and a name of one component.
    """

    def __init__(self) -> None:
        self._directories: dict[int, int] = {}  # descriptors, by node
        self._device = 0

    def begin_batch(
        self,
        top_fd: int,
        top: int,
        ghost_name: bytes,
        ghost: int,
        directories: Sequence[tuple[int, Entry]],
    ) -> int:
        """Opens `top`, `ghost` and `directories`. Fails unless the daemon recognises this thread,
        for which alone `ghost_name` exists."""
        self._device = os.fstat(top_fd).st_dev
        self._directories[top] = os.dup(top_fd)
        self._directories[ghost] = self._open_entry((top, ghost_name), ghost)
        return self.open_directories(directories)

    def end_batch(self) -> int:
        while self._directories:
            os.close(self._directories.popitem()[1])
        return 0

    def open_directories(self, directories: Sequence[tuple[int, Entry]]) -> int:
        for node, entry in directories:
            with contextlib.suppress(OSError):  # the calls that need it will fail
                self._directories[node] = self._open_entry(entry, node)
        return 0

    def make_calls(self, calls: Sequence[Call]) -> int:
        """Stops at the first failure. Returns the number of calls that succeeded."""
        for index, (function, (parent, name), target) in enumerate(calls):
            try:
                fd = self._get_directory(parent)
                if target:
                    target_fd = self._get_directory(target[0])
                    os.rename(name, target[1], src_dir_fd=fd, dst_dir_fd=target_fd)
                else:
                    getattr(os, function)(name, dir_fd=fd)
            except OSError:
                return index
        return len(calls)

    def raise_write_events(self, files: Sequence[tuple[int, Entry]]) -> int:
        """Raises IN_OPEN, IN_MODIFY and IN_CLOSE_WRITE for `files`, as follow the creation of a
        file."""
        for node, entry in files:
            with contextlib.suppress(OSError), contextlib.ExitStack() as descriptors:
                descriptors.callback(os.close, fd := self._open_entry(entry, node))
                writer_fd = os.open(f"/proc/self/fd/{fd}", os.O_WRONLY | os.O_NONBLOCK)
                descriptors.callback(os.close, writer_fd)
                raise_modify_event(fd)
        return 0

    def raise_attribute_events(self, files: Sequence[tuple[int, Entry]]) -> int:
        """Raises IN_ATTRIB for `files`, as a change of the link count does, by setting both
        times."""
        times = (EVENT_ATIME_SECONDS, EVENT_MTIME_SECONDS)
        for node, entry in files:
            with contextlib.suppress(OSError), contextlib.ExitStack() as descriptors:
                descriptors.callback(os.close, fd := self._open_entry(entry, node))
                os.utime(f"/proc/self/fd/{fd}", times)
        return 0

    def _get_directory(self, node: int) -> int:
        if node not in self._directories:
            raise OSError(errno.ENOENT, f"directory {node} is not open")
        return self._directories[node]

    def _open_entry(self, entry: Entry, node: int) -> int:
        fd = os.open(entry[1], os.O_PATH | os.O_NOFOLLOW, dir_fd=self._get_directory(entry[0]))
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(os.close, fd)
            status = os.fstat(fd)
            if (status.st_dev, status.st_ino) != (self._device, node):
                raise OSError(errno.ESTALE, f"{entry} is not node {node}")
            on_failure.pop_all()
        return fd


def main() -> None:
    replayer = _Replayer()
    replay_functions: list[Callable[..., int]] = [
        replayer.begin_batch,
        replayer.end_batch,
        replayer.open_directories,
        replayer.make_calls,
        replayer.raise_write_events,
        replayer.raise_attribute_events,
    ]
    # Each file gets a thread, so that a wait for one inode's lock delays no other's event.
    serve_requests(SerialExecutor(), serial=replay_functions, concurrent=[raise_modify_event])
