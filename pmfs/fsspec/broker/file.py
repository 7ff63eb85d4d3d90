"""A file object with its own position, which stays open when its pool passes to a broker."""

import contextlib
import io
import os
import threading
from collections.abc import Buffer
from typing import Any

from pmfs.base.arguments import parse_open_mode
from pmfs.base.seekable_file import FILE_CLOSED_MESSAGE, SeekableFile
from pmfs.engine import ffi
from pmfs.fsspec.broker.access import Access, FileId, Handle, create_stale_error
from pmfs.fsspec.broker.local import get_local_file_id
from pmfs.fsspec.broker.mounted import MountedHandle
from pmfs.library.file import File, get_byte_count
lazy from pmfs.fsspec.broker.shared import View


class SharedFile(SeekableFile, io.BufferedIOBase):
    """An unbuffered file. A forked child can continue to read it, but cannot write to it.

    With `file_id`, the constructor opens that file or raises ESTALE, whatever `path` names.
    """

    handle: Handle | None = None  # replaced only under `lock`
    _is_inherited = False

    def __init__(self, view: View, path: str, mode: str, file_id: FileId | None = None) -> None:
        self._init_position(mode)
        self.view, self._opened_path, self._mode = view, path, parse_open_mode(mode)
        self._file_id = file_id
        view.shared.open_file(self, self._open_handle)
        if self._is_appending:
            self.seek(0, os.SEEK_END)

    def get_file_id(self) -> FileId:
        self._begin_io()
        with self._lock:
            self._file_id = self._file_id or self._read_file_id(self._get_handle())
            return self._file_id

    def prepare_for_fork(self) -> None:
        """Records the file id, without which the child's reads would raise ESTALE."""
        if not self._is_writable and self.handle and not isinstance(self.handle, MountedHandle):
            with contextlib.suppress(OSError, RuntimeError, ValueError):
                self.get_file_id()

    def reset_after_fork(self) -> None:
        """Closes the handle in a forked child. Only a reader on a mount keeps its descriptor."""
        self._lock = threading.RLock()
        if self.handle and (self._is_writable or not isinstance(self.handle, MountedHandle)):
            self.handle.close()
            self.handle, self._is_inherited = None, True

    @property
    def is_writer(self) -> bool:
        """Whether this process has the file open for writing."""
        return self._is_writable and self.handle is not None

    @property
    def lock(self) -> threading.RLock:
        """While a thread holds this lock, no other thread uses `handle`."""
        return self._lock

    @property
    def size(self) -> int:
        self._begin_io()
        with self._lock:
            return self._get_handle().stat().st_size

    read1 = SeekableFile.read

    def readlines(self, hint: int | None = -1, /) -> list[bytes]:
        """Without a positive `hint`, makes one read instead of one for each line."""
        if hint is not None and hint > 0:
            return super().readlines(hint)
        return io.BytesIO(self.read()).readlines()

    def write(self, data: Buffer, /) -> int:
        self._require_writable()
        return self._write_at_position(data, get_byte_count(data))

    def flush(self) -> None:
        """Raises ValueError if the file is closed. Every write is already durable."""
        self._require_open()

    @property
    def closed(self) -> bool:
        with self._lock:
            return not self._is_inherited and (self.handle is None or self.handle.closed)

    @closed.setter
    def closed(self, is_closed: bool) -> None:
        """Closes the file if `is_closed` is true. fsspec's block cache assigns to `closed`."""
        if is_closed:
            SharedFile.close(self)

    def close(self) -> None:
        with self._lock:
            handle, self.handle, self._is_inherited = self.handle, None, False
            if handle:
                handle.close()

    def _begin_io(self) -> None:
        """In a forked child, the first I/O opens an inherited file again."""
        if self._is_inherited:
            if self._is_writable:
                raise ValueError("this file belongs to the parent process: open it again")
            if self._file_id is None:
                raise create_stale_error(self._opened_path)
            self.view.shared.open_file(self, self._open_handle)
            self._is_inherited = False
        self._get_handle()

    def _open_handle(self, access: Access) -> Handle:
        snapshot, path = self.view.snapshot, self._opened_path
        if self._file_id and snapshot is None:
            return access.reopen(path, self._file_id)
        handle = access.open(snapshot, path, self._mode)
        if self._file_id and self._file_id != self._read_file_id(handle):
            handle.close()
            raise create_stale_error(path)
        return handle

    def _read_file_id(self, handle: Any) -> FileId:
        if self.view.snapshot is not None:
            # A later snapshot of the same name has the same inodes, so ctime and size identify one.
            status = handle.stat()
            return status.st_ctime_ns, status.st_size
        return get_local_file_id(handle) if isinstance(handle, File) else handle.get_file_id()

    def _get_handle(self) -> Handle:
        if self.handle is None:
            raise ValueError(FILE_CLOSED_MESSAGE)
        return self.handle

    def _read_at(self, size: int, offset: int, /) -> bytes:
        return self._get_handle().pread(size, offset)

    def _read_into_at(self, buffer: Buffer, offset: int, /) -> int:
        handle = self._get_handle()
        if isinstance(handle, File):  # A local file reads into `buffer` without a copy.
            handle.seek(offset)
            return handle.readinto(buffer)
        try:
            target = ffi.from_buffer(buffer, require_writable=True)
        except BufferError:
            raise TypeError("readinto() needs a writable buffer") from None
        data = handle.pread(len(target), offset)
        ffi.memmove(target, data, len(data))
        return len(data)

    def _write_at(self, data: Buffer, offset: int, /) -> int:
        return self._get_handle().pwrite(data, offset)

    def _append(self, data: Buffer, /) -> int:
        handle = self._get_handle()
        size = handle.write(data)
        return handle.tell() - size  # The file's size would include other writers' appends.

    def _resolve_offset(self, offset: int, whence: int, /) -> int:
        return self._get_handle().seek(offset, whence)

    def _set_size(self, size: int, /) -> None:
        with self._lock:
            self._get_handle().truncate(size)
