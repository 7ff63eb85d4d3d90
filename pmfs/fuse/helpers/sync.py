"""The helper process that opens a file of the mount and writes back its dirty pages.

The daemon names the file by its inode number. The helper reaches it by the first of these that
succeeds:

1. a look-up of that number in a ghost directory, below a mount point;
2. a link in /proc to the file itself: another process's descriptor or mapping. This needs no
   directory lock, and works on a detached or covered mount;
3. a look-up as in 1, below any directory of the mount to which /proc has a link.

The helper holds descriptors of the mount only during a request, so that it never blocks an unmount.
The daemon recognises the look-ups of the main thread, and the opens of one other thread.
"""

import contextlib
import ctypes
import errno
import functools
import os
import stat
import threading
from collections.abc import Callable, Iterable
from concurrent import futures

from pmfs.base.cached_stat import stat_cached
from pmfs.fuse.helpers.channel import SerialExecutor, serve_requests
lazy from pmfs.mounts.mappers import list_process_links

_SYNC_FILE_RANGE_WRITE_AND_WAIT = 7
# A look-up needs a directory's lock, whose holder can be waiting for the request being served.
_FIRST_LOOKUP_TIMEOUT_SECONDS = 0.1
_LOOKUP_TIMEOUT_SECONDS = 10
# Before Linux 5.16, a close needs the inode's lock, which the request being served can hold.
_CLOSE_TIMEOUT_SECONDS = 0.5
_libc = ctypes.CDLL(None)


class _FileSyncer:
    def __init__(self) -> None:
        self.lookup_thread, self._open_thread = SerialExecutor(), SerialExecutor()
        thread = threading.Thread(target=self._open_thread.run_forever, daemon=True)
        thread.start()
        self._open_thread_id = thread.native_id or 0

    def get_open_thread_id(self) -> int:
        return self._open_thread_id

    def sync_file(
        self,
        open_thread_id: int,
        location: tuple[int, int, bytes, list[str]],
        offset: int,
        size: int,
        uses_fsync: bool,
    ) -> int:
        """Writes back `size` bytes from `offset`, or with `uses_fsync` the whole file.

        `location` has the arguments of `_open_path`. Raises ESTALE unless `open_thread_id`, which
        the daemon has registered, belongs to this process. The result of the write-back is not
        needed, since the daemon has recorded any failure."""
        if open_thread_id != self._open_thread_id:
            raise OSError(errno.ESTALE, f"thread {open_thread_id} belongs to an earlier helper")
        fd = self._reopen(self._open_path(*location))
        if uses_fsync:
            _libc.fdatasync(fd)
        else:
            range_arguments = map(ctypes.c_int64, (offset, size))
            _libc.sync_file_range(fd, *range_arguments, _SYNC_FILE_RANGE_WRITE_AND_WAIT)
        closer = threading.Thread(target=_libc.close, args=(fd,))
        closer.start()
        closer.join(_CLOSE_TIMEOUT_SECONDS)
        return 0

    def _reopen(self, path_fd: int) -> int:
        """Closes `path_fd`, and returns a readable descriptor of its file."""
        path, flags = f"/proc/self/fd/{path_fd}", os.O_RDONLY | os.O_NONBLOCK
        try:
            return _submit(self._open_thread, lambda: os.open(path, flags)).result()
        finally:
            # This replaces any attributes that the daemon has altered for the open.
            with contextlib.suppress(OSError):
                os.fstat(path_fd)
            os.close(path_fd)

    def _open_path(self, device: int, ino: int, ghost_name: bytes, mount_points: list[str]) -> int:
        """Returns an O_PATH descriptor of inode `ino` of `device`, or raises EBUSY."""

        def start_lookup(directories: Iterable[str]) -> futures.Future[int | None]:
            return _submit(
                self.lookup_thread, lambda: self._look_up(directories, device, ghost_name, ino)
            )

        directories: list[str] = []
        lookup = start_lookup(mount_points)
        with contextlib.suppress(TimeoutError), contextlib.ExitStack() as cleanup:
            cleanup.callback(lambda: _abandon_lookup(lookup))
            futures.wait([lookup], _FIRST_LOOKUP_TIMEOUT_SECONDS)
            if not lookup.done() or lookup.result() is None:
                if (fd := _open_through_proc(device, ino, directories)) is not None:
                    return fd
                if lookup.result(_LOOKUP_TIMEOUT_SECONDS) is None:
                    lookup = start_lookup(directories)
            if (fd := lookup.result(_LOOKUP_TIMEOUT_SECONDS)) is not None:
                cleanup.pop_all()
                return fd
        raise OSError(errno.EBUSY, f"no path leads to inode {ino} of device {device}")

    def _look_up(
        self, directories: Iterable[str], device: int, ghost_name: bytes, ino: int
    ) -> int | None:
        """Returns an O_PATH descriptor of `ino`, or None if none of `directories` is usable."""
        name = str(ino)
        for directory in directories:
            with contextlib.suppress(OSError), contextlib.ExitStack() as descriptors:
                descriptors.callback(os.close, top_fd := _open_on_device(directory, device))
                ghost_fd = os.open(ghost_name, os.O_PATH, dir_fd=top_fd)
                descriptors.callback(os.close, ghost_fd)
                fd = os.open(name, os.O_PATH, dir_fd=ghost_fd)
                # Another thread's look-up fails, which unhashes the dentry. A hashed one would
                # keep the inode in use after its removal.
                look_up_again = functools.partial(os.access, name, os.F_OK, dir_fd=ghost_fd)
                _submit(self._open_thread, look_up_again).result()
                return fd
        return None


def _open_through_proc(device: int, ino: int, directories: list[str]) -> int | None:
    """Returns an O_PATH descriptor of `ino` from a link in /proc, or None if there is no such link.
    Appends to `directories` the links that it finds to directories of `device`."""
    for link in list_process_links(device, ino):
        with contextlib.suppress(OSError):
            status = stat_cached(link)
            if (status.device, status.ino) == (device, ino):
                return _open_on_device(link, device, ino)
            if status.device == device and stat.S_ISDIR(status.mode):
                directories.append(link)
    return None


def _submit[Result](
    executor: SerialExecutor, function: Callable[[], Result]
) -> futures.Future[Result]:
    future: futures.Future[Result] = futures.Future()

    def complete_future() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function())
            except OSError as error:
                future.set_exception(error)

    executor.submit(complete_future)
    return future


def _abandon_lookup(lookup: futures.Future[int | None]) -> None:
    """Cancels `lookup`, or closes its descriptor as soon as it has one."""

    def close_result(_: object) -> None:
        if (fd := lookup.result()) is not None:
            os.close(fd)

    if not lookup.cancel():
        lookup.add_done_callback(close_result)


def _open_on_device(path: str, device: int, ino: int | None = None) -> int:
    """Returns an O_PATH descriptor of `path`. Raises ESTALE unless it has `device` and `ino`."""
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(os.close, fd := os.open(path, os.O_PATH))
        status = stat_cached(fd)
        if status.device != device or ino not in (None, status.ino):
            raise OSError(errno.ESTALE, f"{path} no longer leads to device {device}")
        on_failure.pop_all()
    return fd


def main() -> None:
    syncer = _FileSyncer()
    serve_requests(syncer.lookup_thread, concurrent=[syncer.get_open_thread_id, syncer.sync_file])
