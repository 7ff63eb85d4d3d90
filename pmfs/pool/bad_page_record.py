"""Rechecks the pages that a pool has recorded as bad. One that reads again is usable again."""

import itertools
from typing import NamedTuple

from pmfs.base.ranges import (
    group_into_ranges,
)
from pmfs.engine.media import PAGE_BYTES, Media
from pmfs.pool import superblock_records
from pmfs.pool.superblock import Superblock

_ZERO_PAGE = bytes(PAGE_BYTES)


class RecheckedPages(NamedTuple):
    unreadable: list[range]
    # One replica of a mirror cannot read these, so they are not worth allocating.
    bad_if_free: list[int]
    # These read as zeros in a pool without data checksums. Clearing poison leaves zeros, and so
    # does a rescue copy, so those must not pass for the data of a file.
    bad_if_used: list[int]


def recheck_bad_pages(
    media: Media, superblock: Superblock, kernel_bad_pages: list[list[range]]
) -> RecheckedPages:
    """Reads each recorded page. `kernel_bad_pages` has a list for each replica, or none. A page in
    it stays bad in that replica and is not loaded, since that would raise a machine check."""
    result = RecheckedPages([], [], [])
    unreadable = []

    def read_page(page: int, replica_index: int) -> bytes | None:
        is_listed = kernel_bad_pages and any(page in run for run in kernel_bad_pages[replica_index])
        return None if is_listed else media.probe_page(page, replica_index)

    for page in itertools.chain.from_iterable(superblock_records.read_bad_pages(media, superblock)):
        copies = [read_page(page, replica_index) for replica_index in media.replica_indexes]
        if not any(copies):
            unreadable.append(page)
        elif not all(copies):
            result.bad_if_free.append(page)
        elif copies[0] == _ZERO_PAGE and not superblock.data_checksums:
            result.bad_if_used.append(page)
    return result._replace(
        unreadable=group_into_ranges(unreadable)[: superblock_records.MAX_BAD_RUNS]
    )
