"""The raw file object of a transaction."""

import errno
import io
import os
from collections.abc import Buffer, Callable

from pmfs.base.seekable_file import SeekableFile
from pmfs.base.sizes import MAX_FILE_BYTES
from pmfs.errors import create_os_error
from pmfs.transactions.backend import Backend

# The maximum size of one read or write, which bounds how long it holds the namespace lock.
CHUNK_BYTES = 1 << 20


def flatten_view(view: memoryview) -> memoryview:
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def write_all(backend: Backend, file: int, data: Buffer, offset: int) -> int:
    """Writes all of `data` to `file` at `offset`. Returns its size in bytes."""
    with memoryview(data) as view, flatten_view(view) as byte_view:
        for start in range(0, len(byte_view), CHUNK_BYTES):
            with byte_view[start : start + CHUNK_BYTES] as chunk:  # a traceback may outlive `data`
                backend.write(file, chunk, offset + start)
        return len(byte_view)


def read_to_end(backend: Backend, file: int, offset: int, max_size: int = MAX_FILE_BYTES) -> bytes:
    """Returns the data of `file` from `offset` to its end, or at most `max_size` bytes."""
    end = min(backend.get_size(file), offset + max_size)
    starts = range(offset, end, CHUNK_BYTES)
    return b"".join(backend.read(file, min(CHUNK_BYTES, end - start), start) for start in starts)


class Stream(SeekableFile, io.RawIOBase):
    """A raw stream over `file`. `get_backend` raises once the transaction has ended. A failed write
    or truncation calls `abort`, because part of it may have been applied."""

    def __init__(
        self,
        get_backend: Callable[[], Backend],
        abort: Callable[[BaseException], None],
        file: int,
        name: str | bytes,
        mode: str,
    ) -> None:
        self._get_backend, self._abort, self._file = get_backend, abort, file
        self.name, self.mode = name, mode
        self._init_position(mode)
        if self._is_appending:
            self.seek(0, os.SEEK_END)

    def readall(self) -> bytes:
        return self.read()

    def write(self, data: Buffer, /) -> int:
        self._require_writable()
        try:
            return self._write_at_position(data, memoryview(data).nbytes)
        except BaseException as error:
            self._abort(error)
            raise

    def _read_at(self, size: int, offset: int, /) -> bytes:
        return read_to_end(self._get_backend(), self._file, offset, size)

    def _read_into_at(self, buffer: Buffer, offset: int, /) -> int:
        with memoryview(buffer) as view, view.cast("B") as byte_view:
            data = self._get_backend().read(self._file, min(len(byte_view), CHUNK_BYTES), offset)
            byte_view[: len(data)] = data
        return len(data)

    def _write_at(self, data: Buffer, offset: int, /) -> int:
        return write_all(self._get_backend(), self._file, data, offset)

    def _append(self, data: Buffer, /) -> int:
        offset = self._get_backend().get_size(self._file)
        self._write_at(data, offset)
        return offset

    def _resolve_offset(self, offset: int, whence: int, /) -> int:
        if whence != os.SEEK_END:
            raise ValueError(f"whence value {whence!r} unsupported")
        return self._get_backend().get_size(self._file) + offset

    def _set_size(self, size: int, /) -> None:
        if size > MAX_FILE_BYTES:
            raise create_os_error(errno.EINVAL)
        backend = self._get_backend()
        try:
            backend.truncate(self._file, size)
        except BaseException as error:
            self._abort(error)
            raise
