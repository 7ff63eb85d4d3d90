"""Backs an emulated pool with huge pages, so that it has as few TLB misses as real DAX memory."""

import contextlib
import os

from pmfs.engine.media import Media, Persistence

_HUGE_PAGE_BYTES = 2 << 20


def back_with_huge_pages(fd: int, start: int, end: int) -> None:
    """Extends the file `fd` from `start` to `end` bytes, with huge pages if it is on tmpfs. Pages
    that the kernel does not provide, as before Linux 6.1, are left to the caller's fallocate."""
    start += -start % _HUGE_PAGE_BYTES
    offsets = range(start, end - _HUGE_PAGE_BYTES + 1, _HUGE_PAGE_BYTES)
    if not offsets:
        return
    os.ftruncate(fd, end)
    with contextlib.suppress(OSError), contextlib.closing(Media.map(fd, end)) as media:
        if media.persistence is Persistence.EMULATED:
            for offset in offsets:
                os.pwrite(fd, b"\0", offset)  # the kernel collapses no range that is empty
            media.collapse(start, len(offsets) * _HUGE_PAGE_BYTES)
