"""Binary file objects."""

import io
import operator
import os
import weakref
from collections.abc import Buffer, Callable
from functools import partial

from pmfs.base.arguments import validate_offset
from pmfs.base.seekable_file import SeekableFile
from pmfs.engine import ffi
from pmfs.fs.namespace.namespace import Namespace
from pmfs.library.attributes import drop_capabilities
from pmfs.library.base_session import FileDescription
from pmfs.library.mapping import Mapping, map_file
from pmfs.library.session import Session
from pmfs.library.status import create_stat_result

_OFFSET_END = 2**63
_SMALL_READ_BYTES = 1024**2

# The modes of fallocate(2).
_KEEP_SIZE = 0x01
_PUNCH_HOLE = 0x02
_ZERO_RANGE = 0x10


class File(SeekableFile, io.BufferedIOBase):
    """A file in a pool, as `pool.open` returns it in a binary mode.

    Neither reads nor writes are buffered. Each write is complete, atomic and durable when it
    returns, and each read sees every write that has returned. `pread` and `pwrite` run in parallel,
    while the methods that move the position are serialized.
    """

    __slots__ = ("_description", "_engine", "_session", "mode", "name")

    def __init__(
        self, session: Session, description: FileDescription, name: str | bytes, mode: str
    ) -> None:
        self._session = session
        self._description = description
        self._engine = session.volume.engine
        self._init_position(mode)
        if self._is_writable:
            description.writer = weakref.ref(self)
        if self._is_appending:
            self._position = description.call_engine(self._engine.get_size)
        self.name = name
        self.mode = mode

    def __repr__(self) -> str:
        return f"<pmfs.File name={self.name!r} mode={self.mode!r}>"

    def __reduce__(self) -> str:
        raise TypeError("cannot pickle or copy a pmfs.File")

    def pread(self, size: int, offset: int, /) -> bytes:
        """Reads up to `size` bytes at `offset` atomically, without moving the position."""
        if self._is_readable and 0 <= size <= _SMALL_READ_BYTES and 0 <= offset < _OFFSET_END:
            return self._description.call_engine(self._engine.read, size, offset)
        self._require_readable()
        return self._read_large(validate_offset(size), validate_offset(offset))

    def pwrite(self, data: Buffer, offset: int, /) -> int:
        """Writes all of `data` at `offset` atomically, without moving the position.

        As on Linux, `data` goes to the end of a file that is open for appending.
        """
        description = self._description
        is_fast_path = self._is_writable and not (
            self._is_appending or description.may_have_capabilities
        )
        if not (is_fast_path and 0 <= offset < _OFFSET_END):
            self._require_writable()
            validate_offset(offset)
            if count := get_byte_count(data):
                self._drop_capabilities()
            if self._is_appending:
                self._modify_file(self._engine.append, data)
                return count
        try:
            return description.call_engine(self._engine.write, data, offset)
        except OSError as error:
            retry_write = partial(description.call_engine, self._engine.write, data, offset)
            return self._session.retry_if_full(error, retry_write)

    def read1(self, size: int = -1, /) -> bytes:
        return self.read(size)

    def readinto1(self, buffer: Buffer, /) -> int:
        return self.readinto(buffer)

    def peek(self, size: int = 0, /) -> bytes:
        """Returns up to `size` bytes, or one buffer if that is more, without moving the
        position."""
        return self.pread(max(size, io.DEFAULT_BUFFER_SIZE), self._position)

    def write(self, data: Buffer, /) -> int:
        self._require_writable()
        count = get_byte_count(data)
        if count and self._description.may_have_capabilities:
            self._drop_capabilities()
        try:
            return self._write_at_position(data, count)
        except OSError as error:
            return self._session.retry_if_full(error, partial(self._write_at_position, data, count))

    def fallocate(
        self, offset: int, size: int, /, *, keep_size: bool = False, zero: bool = False
    ) -> None:
        """Reserves `size` bytes at `offset`, so that filling them cannot fail with ENOSPC.

        The file grows to include the range unless `keep_size` is set. With `zero`, the range is
        zeroed.
        """
        mode = (_KEEP_SIZE if keep_size else 0) | (_ZERO_RANGE if zero else 0)
        self._allocate(mode, offset, size)

    def punch_hole(self, offset: int, size: int, /) -> None:
        """Zeroes `size` bytes at `offset` and frees their whole pages. The file keeps its size."""
        self._allocate(_PUNCH_HOLE | _KEEP_SIZE, offset, size)

    def mmap(self, length: int = 0, offset: int = 0, *, writable: bool | None = None) -> Mapping:
        """Maps `length` bytes at `offset` directly. A `length` of 0 maps to the end of the file.

        By default the mapping is writable if the file is. While it exists, writes to its range are
        done in place and are not atomic.
        """
        self._require_open()
        writable = self._is_writable if writable is None else bool(writable)
        if writable:
            self._require_writable()
            self._drop_capabilities()
        length, offset = operator.index(length), operator.index(offset)
        return map_file(self._session, self._description, length, offset, writable)

    def stat(self) -> os.stat_result:
        """Returns the file's status as `os.fstat` does, even after the file has been unlinked."""

        def read_status(namespace: Namespace) -> os.stat_result:
            self._require_open()
            return create_stat_result(namespace.stat(self._description.ino), self._session.device)

        self._require_open()
        return self._session.run_locked(read_status)

    def flush(self) -> None:
        """Raises EIO if the pool's file has been removed. Every write is already durable."""
        self._require_open()
        if self._is_writable:
            self._session.run_unlocked(self._session.volume.require_linked_file)

    @property
    def closed(self) -> bool:
        return self._description.closed_reason is not None

    def close(self) -> None:
        """Waits for the calls in other threads, and closes the file. Later I/O raises
        ValueError."""
        self._session.close_file(self._description)

    def _read_large(self, size: int, offset: int) -> bytes:
        # The buffer is sized by the file, not by `size`. Requesting extra bytes detects a
        # concurrent growth, after which the read may hold only part of a write and is repeated.
        extra_bytes = 1
        while True:
            remaining = max(self._description.call_engine(self._engine.get_size) - offset, 0)
            request = min(size, remaining + extra_bytes)
            data = self._description.call_engine(self._engine.read, request, offset)
            if len(data) < request or request == size:
                return data
            extra_bytes = 2 * request

    def _allocate(self, mode: int, offset: int, size: int) -> None:
        self._require_writable()
        offset, size = validate_offset(offset), validate_offset(size)
        self._drop_capabilities()
        self._modify_file(self._engine.allocate, mode, offset, size)

    def _modify_file(self, function: Callable[..., object], *arguments: object) -> None:
        """Calls the engine method `function`, and retries once if space can be reclaimed."""
        change = partial(self._description.call_engine, function, *arguments)
        try:
            change()
        except OSError as error:
            self._session.retry_if_full(error, change)

    def _drop_capabilities(self) -> None:
        def drop_locked(namespace: Namespace) -> None:
            self._require_open()
            drop_capabilities(namespace, self._description.ino)
            self._description.may_have_capabilities = False

        if self._description.may_have_capabilities:
            self._session.run_locked(drop_locked)

    def _require_open(self) -> None:
        if self._description.closed_reason:
            raise ValueError(self._description.closed_reason)

    _begin_io = _require_open
    _read_at = pread

    def _read_into_at(self, buffer: Buffer, offset: int, /) -> int:
        if memoryview(buffer).readonly:
            raise TypeError("readinto() needs a writable buffer")
        return self._description.call_engine(self._engine.read_into, buffer, offset)

    def _write_at(self, data: Buffer, offset: int, /) -> int:
        return self._description.call_engine(self._engine.write, data, offset)

    def _append(self, data: Buffer, /) -> int:
        return self._description.call_engine(self._engine.append, data)

    def _resolve_offset(self, offset: int, whence: int, /) -> int:
        if whence == os.SEEK_END:
            return self._description.call_engine(self._engine.get_size) + offset
        if whence in (os.SEEK_DATA, os.SEEK_HOLE):
            return self._description.call_engine(self._engine.seek, offset, whence)
        raise ValueError(f"whence value {whence!r} unsupported")

    def _set_size(self, size: int, /) -> None:
        self._drop_capabilities()
        self._modify_file(self._engine.truncate, size)


def get_byte_count(data: Buffer) -> int:
    """Returns the size of `data` in bytes. Unlike `memoryview`, this accepts NumPy's dates."""
    return len(data if type(data) is bytes else ffi.from_buffer(data))
