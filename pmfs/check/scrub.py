"""Reads every data page and verifies its checksum."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from crc32c import crc32c

from pmfs.check.checker import build_report, open_pool_image, scan_image
from pmfs.check.format.layout import CHECKSUMS_PER_PAGE, PAGE_BYTES, U32
from pmfs.check.format.superblock import UncheckableError, make_truncation_error
from pmfs.check.passes.saved_space import find_marked_runs
from pmfs.check.paths import add_paths, find_files_in_pages
from pmfs.check.problems import FileRanges, Problem, Run
from pmfs.check.state import CheckState, Progress
from pmfs.pool.file import PoolPath


@dataclass
class ScrubReport:
    checked_bytes: int
    damaged: list[FileRanges]
    problems: list[Problem]  # damage to the metadata, which may hide more data
    lost: Sequence[FileRanges]
    bad_pages: Sequence[Run] = ()  # their data is included in `damaged`
    repairs: int = 0
    busy: Sequence[int] = ()


def scrub_pool(path: PoolPath, progress: Progress | None = None) -> ScrubReport:
    """Scrubs the pool at `path`. Raises PoolError if it is truncated or has no data checksums."""
    with open_pool_image(path) as (_, image):
        state = scan_image(image, progress)
        if state.is_truncated:
            raise make_truncation_error(len(image), state.page_count)
        if not state.superblock.has_data_checksums:
            raise UncheckableError(
                errno.ENOTSUP, "was made with --no-data-checksums; fsck checks the rest"
            )
        return scrub_data(state)


def scrub_data(state: CheckState) -> ScrubReport:
    damaged, checked_page_count = mark_mismatches(state)
    report = build_report(state)
    for first, count in report.bad_pages:
        damaged[first : first + count] = b"\1" * count
    files = find_files_in_pages(state, damaged, include_discarded=True)
    add_paths(state, files)
    checked_bytes = checked_page_count * PAGE_BYTES
    return ScrubReport(checked_bytes, files, state.problems, report.lost, report.bad_pages)


def mark_mismatches(state: CheckState) -> tuple[bytearray, int]:
    """Returns a byte for each page, which is 1 if it fails its checksum, and the number of pages
    verified.

    The loop is over pages and not over files, so that a shared page is read once.
    """
    data_pages, damaged = bytearray(state.page_count), bytearray(state.page_count)
    extents = (extent for node in state.nodes.values() for extent in node.extents)
    runs = ((extent.first_page, extent.page_count) for extent in extents if extent.has_stable_data)
    for first, count in chain(runs, state.iter_simple_file_runs()):
        data_pages[first : first + count] = b"\1" * count
    done_count, total = 0, data_pages.count(1)
    for start in range(0, state.page_count, CHECKSUMS_PER_PAGE):
        for skipped, count in find_marked_runs(data_pages[start : start + CHECKSUMS_PER_PAGE]):
            if state.progress:
                state.progress("data", done_count, total)
            for page in _find_mismatches(state, start + skipped, count):
                damaged[page] = 1
            done_count += count
    return damaged, done_count


def _find_mismatches(state: CheckState, first: int, count: int) -> list[int]:
    """Returns the pages that fail their checksum, among `count` pages from `first`. Their checksums
    must lie in one checksum page."""
    data = memoryview(state.read(first * PAGE_BYTES, count * PAGE_BYTES))
    if (offset := state.find_checksum_offset(first)) is None:
        return []  # the loss of these checksums is reported as a problem
    return [
        first + index
        for index, (stored,) in enumerate(U32.iter_unpack(state.read(offset, count * U32.size)))
        if stored != crc32c(data[index * PAGE_BYTES : (index + 1) * PAGE_BYTES])
    ]
