"""The position of a file object: every `io` method that reads or moves it."""

import _thread
import errno
import io
import operator
import os
from collections.abc import Buffer

from pmfs.base.arguments import validate_offset
from pmfs.base.sizes import MAX_FILE_BYTES
from pmfs.errors import create_os_error

FILE_CLOSED_MESSAGE = "I/O operation on closed file"

_MAX_READ_BYTES = 2**63 - 1
_INITIAL_LINE_BYTES = 256


class SeekableFile(io.IOBase):
    """Implements the methods that use a position on top of I/O at explicit offsets.

    A subclass calls `_init_position`, implements the methods that raise NotImplementedError, and
    defines `write` with `_write_at_position`. `_lock` serializes the methods that move the
    position. It is reentrant, because a signal handler may use the file that it has interrupted.
    """

    __slots__ = ("_is_appending", "_is_readable", "_is_writable", "_lock", "_position")

    def _init_position(self, mode: str) -> None:
        self._lock = _thread.RLock()
        self._position = 0
        self._is_readable = "r" in mode or "+" in mode
        self._is_writable = "r" not in mode or "+" in mode
        self._is_appending = "a" in mode

    def read(self, size: int | None = -1, /) -> bytes:
        self._require_readable()
        if size is None or size < 0:
            size = _MAX_READ_BYTES
        with self._lock:
            data = self._read_at(size, self._position)
            self._position += len(data)
        return data

    def readinto(self, buffer: Buffer, /) -> int:
        self._require_readable()
        with self._lock:
            count = self._read_into_at(buffer, self._position)
            self._position += count
        return count

    def readline(self, size: int | None = -1, /) -> bytes:
        self._require_readable()
        if size is None or size < 0:
            size = _MAX_READ_BYTES
        with self._lock:
            # Each attempt starts at the position again, so that a line comes from one atomic read.
            window_bytes = _INITIAL_LINE_BYTES
            while True:
                data = self._read_at(min(window_bytes, size), self._position)
                if (end := data.find(b"\n") + 1) or len(data) < window_bytes:
                    break
                window_bytes *= 4
            line = data[:end] if end else data
            self._position += len(line)
        return line

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        """Moves the position, and returns it. `whence` is one of the `os.SEEK_` constants."""
        self._begin_io()
        offset = operator.index(offset)
        with self._lock:
            if whence == os.SEEK_CUR:
                offset += self._position
            elif whence != os.SEEK_SET:
                offset = self._resolve_offset(offset, whence)
            if validate_offset(offset) > MAX_FILE_BYTES:
                raise create_os_error(errno.EINVAL)
            self._position = offset
        return offset

    def tell(self) -> int:
        self._require_open()
        return self._position

    def truncate(self, size: int | None = None, /) -> int:
        self._require_writable()
        size = self._position if size is None else validate_offset(size)
        self._set_size(size)
        return size

    def readable(self) -> bool:
        self._require_open()
        return self._is_readable

    def writable(self) -> bool:
        self._require_open()
        return self._is_writable

    def seekable(self) -> bool:
        self._require_open()
        return True

    def _write_at_position(self, data: Buffer, size: int) -> int:
        """Writes the `size` bytes of `data` at the position, or in append mode at the end."""
        with self._lock:
            if self._is_appending:
                if size:
                    self._position = self._append(data) + size
                return size
            # The position moves first, so that a signal handler's write does not overlap this one.
            offset = self._position
            self._position += size
            try:
                return self._write_at(data, offset)
            except Exception:
                self._position = offset
                raise

    def _require_open(self) -> None:
        if self.closed:
            raise ValueError(FILE_CLOSED_MESSAGE)

    def _begin_io(self) -> None:
        """Raises unless the file can do I/O. It is called before `_lock` is acquired."""
        self._require_open()

    def _require_readable(self) -> None:
        self._begin_io()
        if not self._is_readable:
            raise io.UnsupportedOperation("File not open for reading")

    def _require_writable(self) -> None:
        self._begin_io()
        if not self._is_writable:
            raise io.UnsupportedOperation("File not open for writing")

    def _read_at(self, size: int, offset: int, /) -> bytes:
        """Returns `size` bytes at `offset`, or fewer at the end of the file."""
        raise NotImplementedError

    def _read_into_at(self, buffer: Buffer, offset: int, /) -> int:
        """Reads at `offset` into `buffer`, and returns the number of bytes read."""
        raise NotImplementedError

    def _write_at(self, data: Buffer, offset: int, /) -> int:
        """Writes all of `data` at `offset`, and returns its size in bytes."""
        raise NotImplementedError

    def _append(self, data: Buffer, /) -> int:
        """Writes all of `data` at the end of the file, and returns the offset of its first byte."""
        raise NotImplementedError

    def _resolve_offset(self, offset: int, whence: int, /) -> int:
        """Returns the target of a seek whose `whence` is neither SEEK_SET nor SEEK_CUR."""
        raise NotImplementedError

    def _set_size(self, size: int, /) -> None:
        raise NotImplementedError
