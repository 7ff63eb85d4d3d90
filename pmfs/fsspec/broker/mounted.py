"""The back end for a mounted pool. As in the library, paths and links cannot leave the pool."""

import contextlib
import ctypes
import errno
import fcntl
import io
import os
import select
import stat
import struct
import weakref
from collections.abc import Buffer, Callable, Iterator, Sequence

from pmfs.base.linux import copy_file_range
from pmfs.client.transaction import transaction
from pmfs.engine import ffi
from pmfs.errors import create_os_error
from pmfs.fs.namespace.names import RENAME_NOREPLACE, ROOT, SNAPSHOTS_NAME
from pmfs.fs.snapshots.maps import create_no_snapshot_error
from pmfs.fs.snapshots.snapshots import SNAPSHOTS_NODE, check_name
from pmfs.fsspec.broker import staged_names
from pmfs.fsspec.broker.access import FileId, GoneError, create_stale_error
from pmfs.fsspec.broker.attributes import BOX_NAME, copy_attributes
from pmfs.fsspec.broker.commits import NameStep, commit_steps
from pmfs.fsspec.broker.links import resolve_links
from pmfs.library.file import get_byte_count
from pmfs.library.pool import ABSENT_ERRNOS
from pmfs.mounts.pools import check_mount_serves
from pmfs.mounts.table import probe_disconnection, read_mounts

_libc = ctypes.CDLL(None, use_errno=True)
_AT_FDCWD = -100
_FS_IOC_GETFLAGS = 0x80086601
_FLAGS = {"i": 0x10, "a": 0x20}
_AT_EMPTY_PATH = 0x1000
# `struct file_handle` for FUSE: size, type, the node id's two 32-bit words, and generation.
_FILE_HANDLE = struct.Struct("=IiIII")
_SMALL_READ_BYTES = 1024**2


def find_mounted_access(pool: str) -> MountedAccess | None:
    """Returns a back end for a live, accessible mount of the pool at `pool`, if there is one."""
    with contextlib.ExitStack() as resources:
        # The table is opened before it is read, so that polling it reports every later change.
        table = resources.enter_context(open("/proc/self/mountinfo", "rb", buffering=0))
        for mount in read_mounts():
            if check_mount_serves(mount, pool) and not probe_disconnection(mount.mount_point):
                with contextlib.suppress(OSError):  # the mount belongs to another user
                    root = os.stat(mount.mount_point)
                    device = f"{os.major(root.st_dev)}:{os.minor(root.st_dev)}"
                    if (device, root.st_ino) == (mount.device, ROOT):
                        return MountedAccess(pool, mount.mount_point, os.dup(table.fileno()))
    return None


class MountedAccess:
    """Between calls, it holds no descriptor that would prevent an unmount."""

    def __init__(self, pool: str, mount_point: str, table_fd: int) -> None:
        self._pool, self._mount_point = pool, mount_point
        self._table_fd = table_fd
        self._close_table = weakref.finalize(self, os.close, table_fd)
        self._close_table.atexit = False

    def check_closed(self) -> bool:
        """Closes this back end if the mount table has changed, and returns whether it is closed."""
        if self._close_table.alive:
            changes = select.poll()
            changes.register(self._table_fd, select.POLLPRI)
            if changes.poll(0):
                self.close()
        return not self._close_table.alive

    def open(self, snapshot: str | None, path: str, mode: str) -> MountedHandle:
        with self.open_view(snapshot) as view:
            return MountedHandle(
                view.call_on_path(path, _open_regular, mode, follow="x" not in mode)
            )

    def reopen(self, path: str, file_id: FileId) -> MountedHandle:
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as resources:
            handle = resources.enter_context(contextlib.closing(self.open(None, path, "rb")))
            if handle.get_file_id() == file_id:
                resources.pop_all()
                return handle
        raise create_stale_error(path)

    def commit(self, steps: Sequence[NameStep]) -> None:
        with self.open_view(None) as view:
            commit_steps(lambda: transaction(view.root), view.lstat, steps)

    def discard(self, path: str) -> None:
        with contextlib.suppress(OSError):
            if access := find_mounted_access(self._pool) if self.check_closed() else self:
                with access.open_view(None) as view:
                    view.unlink(path)

    def close(self) -> None:
        self._close_table()

    @contextlib.contextmanager
    def open_view(self, snapshot: str | None) -> Iterator[MountedView]:
        with contextlib.ExitStack() as resources:
            try:
                root_fd = os.open(self._mount_point, os.O_PATH | os.O_DIRECTORY)
                resources.callback(os.close, root_fd)
            except FileNotFoundError:
                self.close()
            if self.check_closed():
                raise GoneError(errno.ENOTCONN, f"{self._mount_point} has been unmounted")
            root = f"/proc/self/fd/{root_fd}"
            try:
                yield MountedView(
                    root if snapshot is None else self._find_snapshot_root(root, snapshot)
                )
            except OSError as error:
                if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):  # the daemon has died
                    self.close()
                raise

    def _find_snapshot_root(self, root: str, name: str) -> str:
        check_name(os.fsencode(name))
        directory = os.fsdecode(SNAPSHOTS_NAME)
        with contextlib.suppress(FileNotFoundError):
            # A pool without snapshots may have a user's own entry of that name.
            if os.lstat(f"{root}/{directory}").st_ino == SNAPSHOTS_NODE:
                os.lstat(path := f"{root}/{directory}/{name}")
                return path
        raise create_no_snapshot_error(os.fsencode(name))


class MountedView:
    """Implements `PoolOperations` with system calls below the directory `root`."""

    def __init__(self, root: str) -> None:
        self.root = root

    def call_on_path[Result](
        self, path: str, call: Callable[..., Result], *arguments: object, follow: bool = True
    ) -> Result:
        try:
            return call(self._resolve_path(path, follow), *arguments)
        except OSError as error:
            error.filename = path
            raise

    def stat(self, path: str) -> os.stat_result:
        return self.call_on_path(path, os.lstat)

    def lstat(self, path: str) -> os.stat_result:
        return self.call_on_path(path, os.lstat, follow=False)

    def exists(self, path: str, *, follow_symlinks: bool = True) -> bool:
        try:
            self.call_on_path(path, os.lstat, follow=follow_symlinks)
        except OSError as error:
            if error.errno not in ABSENT_ERRNOS:
                raise
            return False
        return True

    def listdir(self, path: str = ".") -> list[str]:
        return self.call_on_path(path, os.listdir)

    def readlink(self, path: str) -> str:
        target: str = self.call_on_path(path, os.readlink, follow=False)
        return target

    def mkdir(self, path: str, mode: int = 0o777) -> None:
        self.call_on_path(path, os.mkdir, mode, follow=False)

    def makedirs(self, path: str, mode: int = 0o777, exist_ok: bool = False) -> None:
        for end in [index for index, letter in enumerate(path) if index and letter == "/"]:
            with contextlib.suppress(FileExistsError):
                self.mkdir(path[:end])
        try:
            self.mkdir(path, mode)
        except FileExistsError:
            if not (exist_ok and self.exists(path) and stat.S_ISDIR(self.stat(path).st_mode)):
                raise

    def rmdir(self, path: str) -> None:
        self.call_on_path(path, os.rmdir, follow=False)

    def unlink(self, path: str) -> None:
        self.call_on_path(path, os.unlink, follow=False)

    def symlink(self, target: str, path: str) -> None:
        self.call_on_path(path, lambda link: os.symlink(target, link), follow=False)

    def rename(self, source: str, target: str, *, no_replace: bool = False) -> None:
        def rename(old: str) -> None:
            new, flags = (
                os.fsencode(self._resolve_path(target, False)),
                no_replace * RENAME_NOREPLACE,
            )
            if _libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, new, flags):
                raise create_os_error(ctypes.get_errno())

        try:
            self.call_on_path(source, rename, follow=False)
        except OSError as error:
            error.filename2 = target
            raise

    def clone(self, source: str, target: str) -> None:
        """Copies the data ranges of `source`. This is not atomic, so `target` must be staged."""
        with (
            self.call_on_path(source, _open_regular) as old,
            self.call_on_path(target, io.FileIO, "w") as new,
        ):
            size, offset = new.truncate(os.fstat(old.fileno()).st_size), 0
            while (offset := _find_next_data(old, offset, size)) < size:
                count = min(old.seek(offset, os.SEEK_HOLE), size) - offset
                count = copy_file_range(old.fileno(), new.fileno(), count, offset, offset)
                offset += count or size

    def replace_file(self, path: str, data: Buffer, old_mode: int | None) -> None:
        """Writes `data` to a staged file, and renames that to `path`. `old_mode` is the mode of the
        regular file at `path`, or None if there is none."""
        parent, _, name = path.rpartition("/")
        directory = MountedView(self._resolve_path(parent, follow=True))
        staged_name, box = staged_names.generate_name(), None
        staged_path, flags = f"{directory.root}/{staged_name}", os.O_WRONLY | os.O_CREAT | os.O_EXCL
        if old_mode is not None:  # This rejects a file that the caller may not write.
            directory.call_on_path(name, _open_regular, "r+").close()
        try:
            fd = os.open(staged_path, flags, 0o666 if old_mode is None else old_mode & 0o777)
            with io.FileIO(fd, "w") as file:
                if old_mode is not None:
                    box = copy_attributes(directory, name, staged_name)
                MountedHandle(file).write(data)
            if box is not None:
                os.setxattr(staged_path, BOX_NAME, box)
            os.rename(staged_path, f"{directory.root}/{name}")
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(staged_path)
            raise

    def utime(self, path: str, times: tuple[float, float] | None = None) -> None:
        self.call_on_path(path, os.utime, times)

    def chmod(self, path: str, mode: int) -> None:
        self.call_on_path(path, os.chmod, mode)

    def chown(self, path: str, uid: int, gid: int) -> None:
        self.call_on_path(path, os.chown, uid, gid)

    def lsattr(self, path: str) -> str:
        return self.call_on_path(path, _read_flag_letters)

    def listxattr(self, path: str) -> list[str]:
        return self.call_on_path(path, os.listxattr)

    def getxattr(self, path: str, name: str) -> bytes:
        return self.call_on_path(path, os.getxattr, name)

    def setxattr(self, path: str, name: str, value: bytes) -> None:
        self.call_on_path(path, os.setxattr, name, value)

    def removexattr(self, path: str, name: str) -> None:
        self.call_on_path(path, os.removexattr, name)

    def _resolve_path(self, path: str, follow: bool) -> str:
        """Returns the host path of `path`. The kernel would follow `..` at the root, or an absolute
        link, out of the pool."""

        def read_link(names: list[str]) -> str | None:
            host_path = "/".join([self.root, *names])
            if names[-1] == "..":
                os.lstat(host_path)
            return os.readlink(host_path) if os.path.islink(host_path) else None

        return "/".join([self.root, *(resolve_links(path, read_link, follow=follow) or ["."])])


def _open_regular(path: str, mode: str = "r") -> io.FileIO:
    """Opens `path`. As in the library, a FIFO, a socket or a device raises ENXIO."""
    with contextlib.suppress(FileNotFoundError):
        file_mode = os.lstat(path).st_mode
        if "x" not in mode and not (stat.S_ISREG(file_mode) or stat.S_ISDIR(file_mode)):
            raise create_os_error(errno.ENXIO)
    return io.FileIO(path, mode)


def _read_flag_letters(directory: str) -> str:
    try:
        fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    # A writable directory may be unreadable. The daemon enforces the flags anyway.
    except PermissionError:
        return ""
    try:
        (flags,) = struct.unpack("i4x", fcntl.ioctl(fd, _FS_IOC_GETFLAGS, bytes(8)))
    finally:
        os.close(fd)
    return "".join(letter for letter, flag in _FLAGS.items() if flags & flag)


def _find_next_data(file: io.FileIO, offset: int, size: int) -> int:
    try:
        return file.seek(offset, os.SEEK_DATA)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return size


def _write_all(data: Buffer, write: Callable[[Buffer, int], int]) -> int:
    """Writes all of `data` by calling `write(remaining_data, written_bytes)`."""
    size, written_bytes = get_byte_count(data), write(data, 0)
    while written_bytes < size:  # the next write reports the error behind a short write
        written_bytes += write(
            memoryview(ffi.buffer(ffi.from_buffer(data)))[written_bytes:], written_bytes
        )
    return size


class MountedHandle:
    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self.seek, self.tell = file.seek, file.tell
        self.truncate, self.close = file.truncate, file.close

    @property
    def closed(self) -> bool:
        return self._file.closed

    def pread(self, size: int, offset: int, /) -> bytes:
        if size <= _SMALL_READ_BYTES:
            return os.pread(self._file.fileno(), size, offset)
        chunks, end = [], min(offset + size, self.stat().st_size)
        while offset < end and (chunk := os.pread(self._file.fileno(), end - offset, offset)):
            chunks.append(chunk)
            offset += len(chunk)
        return b"".join(chunks)

    def pwrite(self, data: Buffer, offset: int, /) -> int:
        return _write_all(
            data,
            lambda remaining_data, written_bytes: os.pwrite(
                self._file.fileno(), remaining_data, offset + written_bytes
            ),
        )

    def write(self, data: Buffer, /) -> int:
        return _write_all(
            data, lambda remaining_data, _: os.write(self._file.fileno(), remaining_data)
        )

    def stat(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def sync(self) -> None:
        """Writes back the stores of every process's mappings of the file."""
        os.fsync(self._file.fileno())

    def get_file_id(self) -> FileId:
        handle = ctypes.create_string_buffer(_FILE_HANDLE.pack(_FILE_HANDLE.size - 8, 0, 0, 0, 0))
        mount_id = ctypes.byref(ctypes.c_int())
        if _libc.name_to_handle_at(self._file.fileno(), b"", handle, mount_id, _AT_EMPTY_PATH):
            raise create_os_error(ctypes.get_errno())
        *_, ino, generation = _FILE_HANDLE.unpack_from(handle)
        return ino, generation
