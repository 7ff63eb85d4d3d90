"""Arithmetic on extents and on runs of file pages."""

import heapq
from collections.abc import Iterable, Iterator

from pmfs.base.ranges import find_gaps, merge_ranges
from pmfs.check.format.layout import FILE_MAX_PAGES, PAGE_BYTES
from pmfs.check.problems import Run
from pmfs.check.state import Extent


def overlay_extents(extents: list[Extent]) -> list[Extent]:
    """Returns the file's mapping, sorted by file page. Where `extents` overlap, the one with the
    highest log position takes effect."""
    pending = sorted(extents, reverse=True)
    covering: list[tuple[int, int, Extent]] = []  # a heap, with the highest position first
    mapping = []
    file_page = 0
    while pending or covering:
        if not covering:
            file_page = pending[-1].file_page
        while pending and pending[-1].file_page == file_page:
            extent = pending.pop()
            heapq.heappush(covering, (-extent.position, file_page + extent.page_count, extent))
        _, end, top = covering[0]
        if pending:
            end = min(end, pending[-1].file_page)
        is_uncovered = end - file_page == top.page_count
        mapping.append(
            top if is_uncovered else top.slice_pages(file_page - top.file_page, end - file_page)
        )
        file_page = end
        while covering and covering[0][1] <= file_page:
            heapq.heappop(covering)
    return mapping


def find_unmapped_runs(extents: Iterable[Extent]) -> Iterator[Run]:
    """Yields the runs of file pages that none of `extents` covers."""
    mapped = (range(extent.file_page, extent.end_page) for extent in extents)
    return ((gap.start, len(gap)) for gap in find_gaps(mapped, range(FILE_MAX_PAGES)))


def compute_byte_ranges(pages: Iterable[Run], size_bytes: int) -> list[Run]:
    """Converts the runs of file pages in `pages` to merged (offset, length) pairs in bytes, clipped
    to `size_bytes`."""
    spans = (
        range(first * PAGE_BYTES, min((first + count) * PAGE_BYTES, size_bytes))
        for first, count in pages
    )
    return [(span.start, len(span)) for span in merge_ranges(spans)]


def describe_ranges(ranges: Iterable[Run]) -> str:
    return "bytes " + ", ".join(f"{start} to {start + length - 1}" for start, length in ranges)
