"""Direct mappings of a file's pages into this process."""

import contextlib
import errno
import fcntl
import operator
import os
from inspect import BufferFlags
from typing import Any

from pmfs.base.ranges import (
    align_range,
    get_covering_blocks,
)
from pmfs.engine._exporter import Exporter
from pmfs.engine.media import PAGE_BYTES
from pmfs.engine.window import Window
from pmfs.fs.pins import CHUNK_PAGES, MAX_RUNS, Grant, PinRequest
from pmfs.library.base_session import FileDescription
from pmfs.library.session import Session
from pmfs.library.unmapping import register_window
from pmfs.pool.dax import find_dax_device
from pmfs.pool.record_locks import reopen_file

_CLOSED_MESSAGE = "I/O operation on closed mapping"
_READ_BYTES = 1 << 20


class Mapping(Exporter):
    """The result of `File.mmap`: a buffer for `memoryview` and NumPy that supports indexing.

    A mapping stays valid after its file is closed. A view or an array of it stays valid even after
    the mapping and the pool are closed, and keeps the pool in use by this process.
    """

    def __init__(self, session: Session, window: Window, view: memoryview, start: int) -> None:
        if not isinstance(session, Session):
            raise TypeError("use File.mmap() to get a mapping")
        self._session, self._start = session, start
        self._window_and_view: tuple[Window, memoryview] | None = window, view
        self._retained_window: Window | None = None
        session.mappings.add(self)

    def _require_open(self) -> tuple[Window, memoryview]:
        if (parts := self._window_and_view) is None or self._session.is_closed:
            raise ValueError(_CLOSED_MESSAGE)
        return parts

    @property
    def _view(self) -> memoryview:
        return self._require_open()[1]

    def _get_target(self, flags: int) -> memoryview:
        """Returns the buffer that `Exporter` exports for a request with `flags`.

        Some consumers release the buffer at once, and keep only its address and this object.
        `flags` identifies them, so that the window stays mapped.
        """
        window, view = self._require_open()
        if flags & BufferFlags.ANY_CONTIGUOUS == BufferFlags.ANY_CONTIGUOUS:  # numpy.ndarray
            self._retained_window = window
        elif flags == BufferFlags.WRITABLE:  # torch.frombuffer, which must precede `close`
            self._session.mappings.discard(self)
        return view

    def __len__(self) -> int:
        return len(self._view)

    def __getitem__(self, index: int | slice) -> Any:
        item = self._view[index]
        return bytes(item) if isinstance(item, memoryview) else item

    def __setitem__(self, index: Any, value: Any) -> None:
        self._view[index] = value

    def __enter__(self) -> Mapping:
        self._require_open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> str:
        raise TypeError("cannot pickle or copy a pmfs.Mapping")

    @property
    def closed(self) -> bool:
        return self._window_and_view is None or self._session.is_closed

    def flush(self, offset: int = 0, size: int | None = None) -> None:
        """Makes the stores to `size` bytes at `offset` durable, by default to the end."""
        window, view = self._require_open()
        offset = operator.index(offset)
        size = len(view) - offset if size is None else operator.index(size)
        if not 0 <= offset <= offset + size <= len(view):
            raise ValueError("flush values out of range")
        if size and not view.readonly:
            window.flush(self._start + offset, size)
            self._session.run_unlocked(self._session.volume.require_linked_file)

    def close(self) -> None:
        """Closes the mapping without a flush. Stores become durable when the last view is freed."""
        self._window_and_view = None


def map_file(
    session: Session, description: FileDescription, length: int, offset: int, writable: bool
) -> Mapping:
    """Implements `File.mmap` for the open file `description`."""
    if length < 0 or offset < 0:
        raise ValueError("the length and the offset of a mapping must not be negative")
    length = length or max(1, _require_size(session, description, 0) - offset)
    _require_size(session, description, offset + length)
    pages = get_covering_blocks(range(offset, offset + length), PAGE_BYTES)
    # Addresses and file offsets are congruent modulo a chunk, which allows huge pages.
    chunks = align_range(pages, CHUNK_PAGES)
    window = Window(session.volume.media, len(chunks) * PAGE_BYTES)
    start = offset - chunks.start * PAGE_BYTES

    def create_mapping() -> Mapping:
        if writable or session.volume.engine.is_writable:
            _map_pinned(session, description, window, chunks.start, pages, writable)
        else:
            _map_read_only(session, description, window, chunks.start, pages)
        _require_size(
            session, description, offset + length
        )  # another thread may have truncated the file
        view = window.create_view()[start : start + length]
        return Mapping(session, window, view if writable else view.toreadonly(), start)

    try:
        return session.run_unlocked(create_mapping)
    except BaseException:
        window.close()  # Otherwise the traceback would keep its pages pinned.
        raise


def _require_size(session: Session, description: FileDescription, min_size: int) -> int:
    """Returns the size of the file. Raises ValueError if it is below `min_size`."""
    size: int = description.call_engine(session.volume.engine.get_size)
    if size < min_size:
        raise ValueError(f"cannot map past the end of a file of {size} bytes; truncate it first")
    return size


def _map_runs(
    window: Window, first_page: int, fd: int, runs: list[tuple[int, int, int]], writable: bool
) -> None:
    """Maps `runs` of the pool file `fd` into `window`, which starts at file page `first_page`."""
    for file_page, page, count in runs:
        window_offset = (file_page - first_page) * PAGE_BYTES
        window.map_pages(
            window_offset, count * PAGE_BYTES, fd, page * PAGE_BYTES, writable=writable
        )


def _map_pinned(
    session: Session,
    description: FileDescription,
    window: Window,
    first_page: int,
    pages: range,
    writable: bool,
) -> None:
    """Pins the file pages `pages` and maps them into `window`."""
    volume = session.volume
    request = PinRequest(
        description.ino, pages, writable, register_window(session, window), os.getpid()
    )

    def pin_pages() -> Grant:
        return description.call_engine(lambda _: volume.pins.grant(volume.fileno(), request))

    try:
        grant = pin_pages()
    except OSError as error:
        grant = session.retry_if_full(error, pin_pages)
    # Not every file system lets a mapping keep the locks of its open file, so `fd` stays open.
    window.resources.callback(os.close, grant.fd)
    _map_runs(window, first_page, grant.fd, grant.runs, writable)


def _map_read_only(
    session: Session, description: FileDescription, window: Window, first_page: int, pages: range
) -> None:
    """Maps or copies `pages` of a snapshot or a read-only pool, where nothing can be pinned."""
    engine, fd = session.volume.engine, session.volume.fileno()
    if description.call_engine(engine.has_lost_pages):
        raise OSError(errno.EIO, "Some of this file's data is lost")
    runs = (
        None
        if find_dax_device(os.fstat(fd))
        else description.call_engine(engine.list_runs, pages, MAX_RUNS)
    )

    def read_pages(*, keep_data: bool) -> None:
        view = window.create_view()
        for offset in range(pages.start * PAGE_BYTES, pages.stop * PAGE_BYTES, _READ_BYTES):
            window_offset = offset - first_page * PAGE_BYTES if keep_data else 0
            description.call_engine(
                engine.read_into, view[window_offset : window_offset + _READ_BYTES], offset
            )

    if runs is not None and session.volume.data_checksums:
        read_pages(keep_data=False)
    # Copy the data if the pool's file may lack repairs that were made from a mirror's other replica
    # in this process's private memory.
    media = session.volume.media
    if (
        runs is None
        or media.failed_replica == 0
        or (session.volume.read_only and any(media.get_fault_counts()))
        or session.root.suspends_changes  # nothing would retain the pages once changes resume
    ):
        read_pages(keep_data=True)
        return
    window.clear()
    key = register_window(session, window)
    # A forked child may keep these pages after this process has closed the file or the pool.
    window.resources.callback(os.close, fd := reopen_file(fd, os.O_RDONLY))
    with contextlib.suppress(BlockingIOError):  # unless this process is the writer
        fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    description.call_engine(lambda handle: session.volume.pins.pin_snapshot_file(fd, handle, key))
    _map_runs(window, first_page, fd, runs, False)
