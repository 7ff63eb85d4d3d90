"""An address range into which pages of a pool are mapped."""

import contextlib
import mmap

from pmfs.engine import ffi, lib
from pmfs.engine.media import Media, Persistence
from pmfs.engine.results import check_result
from pmfs.errors import create_os_error

_PROT_READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE


class Window:
    """Initially private zero pages. `resources` is closed once it and its views are collected."""

    def __init__(self, media: Media, size: int) -> None:
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_NORESERVE
        self.resources = contextlib.ExitStack()
        self.is_open = False
        self.base = ffi.cast("char *", lib.media_map_aligned(size, flags, -1))
        if not self.base:
            raise create_os_error(ffi.errno)
        self._size, self.is_open = size, True
        self._mapped_ranges: list[tuple[int, int]] = []  # offset and size
        self._persistence = media.pointer.persistence
        self._is_dax = media.persistence is Persistence.DAX

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            lib.media_unmap_range(self.base, self._size)
        self.resources.close()

    def __del__(self) -> None:
        """Unlike `weakref.finalize`, this also runs while the interpreter shuts down."""
        self.close()

    def create_view(self) -> memoryview:
        owner = ffi.gc(self.base, lambda _: self)
        return memoryview(ffi.buffer(owner, self._size))

    def map_pages(
        self, window_offset: int, size: int, fd: int, offset: int, *, writable: bool
    ) -> None:
        """Maps `size` bytes of the file `fd` from `offset` at `window_offset`."""
        protection = _PROT_READ_WRITE if writable else mmap.PROT_READ
        check_result(
            lib.media_map_over(
                self.base + window_offset, size, protection, fd, offset, self._is_dax
            )
        )
        self._mapped_ranges.append((window_offset, size))

    def flush(self, window_offset: int, size: int) -> None:
        check_result(lib.media_flush_range(self._persistence, self.base + window_offset, size))

    def clear(self) -> None:
        """Resets the private pages to zeros, and frees them. No pool pages may be mapped."""
        check_result(lib.media_map_over(self.base, self._size, _PROT_READ_WRITE, -1, 0, False))

    def detach(self) -> None:
        """Replaces the pool's pages by read-only copies, and closes `resources`."""
        for window_offset, size in self._mapped_ranges:
            check_result(lib.media_copy_to_private(self.base + window_offset, size))
        self._mapped_ranges.clear()
        self.resources.close()
