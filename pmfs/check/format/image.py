"""Reads a pool whose media may fail. An unreadable page reads as zeros, and is recorded."""

import errno
import mmap
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from pmfs.base.ranges import get_covering_blocks, has_overlap
from pmfs.check.format.layout import PAGE_BYTES

# Only a DAX device needs the engine.
lazy from pmfs.engine.media import try_read
lazy from pmfs.pool.bad_blocks import list_kernel_bad_pages

_MEDIA_ERRORS = (errno.EIO, errno.EFAULT, errno.ENODATA, errno.EILSEQ, 133)  # the last: EHWPOISON


class PoolImage(ABC):
    """The bytes of a pool, readable by slice. `unreadable` collects the pages whose read failed."""

    def __init__(self, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        self.unreadable: set[int] = set()

    def __len__(self) -> int:
        return self.size_bytes

    def __getitem__(self, span: slice) -> bytes:
        start, end = span.start, span.stop
        if end > self.size_bytes:
            end = self.size_bytes
        if start >= end:
            return b""
        # A failing disk can take seconds for each attempt, so known unreadable pages are not
        # retried.
        if not self.unreadable or self.unreadable.isdisjoint(_get_page_range(start, end)):
            try:
                if len(data := self._read(start, end - start)) == end - start:
                    return data
            except OSError as error:
                if error.errno not in _MEDIA_ERRORS:
                    raise
        if len(pages := _get_page_range(start, end)) == 1:
            self.unreadable.add(pages[0])
            return bytes(end - start)
        offsets = (page * PAGE_BYTES for page in pages)
        return b"".join(
            self[max(offset, start) : min(offset + PAGE_BYTES, end)] for offset in offsets
        )

    def try_read_page(self, page: int) -> bool:
        """Reads `page`, and returns whether it is readable."""
        self[page * PAGE_BYTES : (page + 1) * PAGE_BYTES]
        return page not in self.unreadable

    @abstractmethod
    def _read(self, offset: int, size: int) -> bytes:
        """Raises OSError or returns fewer than `size` bytes if the range includes a bad page."""


def _get_page_range(start: int, end: int) -> range:
    return get_covering_blocks(range(start, end), PAGE_BYTES)


class FileImage(PoolImage):
    def __init__(self, fd: int, size_bytes: int) -> None:
        super().__init__(size_bytes)
        self._fd = fd

    def _read(self, offset: int, size: int) -> bytes:
        return os.pread(self._fd, size, offset)


class MappedImage(PoolImage):
    """A mapped pool whose reads handle SIGBUS. It never loads from `kernel_bad_pages`, which would
    raise a machine check."""

    def __init__(self, mapping: memoryview, kernel_bad_pages: Sequence[range]) -> None:
        super().__init__(len(mapping))
        self._mapping = mapping
        self._kernel_bad_pages = kernel_bad_pages

    def _read(self, offset: int, size: int) -> bytes:
        pages = _get_page_range(offset, offset + size)
        if any(has_overlap(run, pages) for run in self._kernel_bad_pages):
            return b""
        with self._mapping[offset : offset + size] as part:
            return try_read(part) or b""


class MaskedImage(PoolImage):
    """A view of `image` in which `bad_pages` are unreadable."""

    def __init__(self, image: Image, bad_pages: Iterable[int]) -> None:
        super().__init__(len(image))
        self.unreadable.update(bad_pages)
        self._image = image

    def _read(self, offset: int, size: int) -> bytes:
        return bytes(self._image[offset : offset + size])


@contextmanager
def open_mapped_image(
    mapping: mmap.mmap, kernel_bad_pages: Sequence[range] = ()
) -> Iterator[MappedImage]:
    """Yields an image of `mapping`, and releases its view of the mapping on exit."""
    with memoryview(mapping) as view:
        yield MappedImage(view, kernel_bad_pages)


@contextmanager
def open_image(fd: int, size_bytes: int) -> Iterator[PoolImage]:
    if stat.S_ISREG(os.fstat(fd).st_mode):
        yield FileImage(fd, size_bytes)
        return
    # A DAX device does not support read(2).
    with (
        mmap.mmap(fd, size_bytes, prot=mmap.PROT_READ) as mapping,
        open_mapped_image(mapping, list_kernel_bad_pages(fd)) as image,
    ):
        yield image


type Image = bytes | bytearray | memoryview | mmap.mmap | PoolImage
