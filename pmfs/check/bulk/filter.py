"""Selects the simple files in a batch of cell pages.

A simple file is an undamaged regular file that has a name and no extended attributes. It is empty
or inline, or has a one-page log whose writes are in ascending order.
"""

import stat
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from crc32c import crc32c
from numpy.typing import NDArray

from pmfs.check.format import layout
from pmfs.check.format.layout import (
    CELLS_PER_PAGE,
    CLOCK_BITS,
    MASK32,
    PAGE_BYTES,
    SLOT_BYTES,
    SLOTS_PER_PAGE,
    VERSION_BYTES,
)
from pmfs.check.state import METADATA, CheckState

type Array = NDArray[Any]

VERSION = np.dtype(
    [
        ("checksum", "<u4"),
        ("sequence", "<u4"),
        ("timestamp", "<u8"),
        ("mode", "<u2"),
        ("flags", "<u2"),
        ("link_count", "<u4"),
        ("owner", "V8"),
        ("generation", "<u4"),
        ("parent_or_device", "<u4"),
        ("size_bytes", "<u8"),
        ("seconds", "V24"),
        ("nanoseconds", "<u4", 3),
        ("data_pages", "<u4"),
        ("log", "<u4", 4),
        ("attributes", "<u4", 4),
        ("birth", "<u8"),
    ]
)
ENTRY = np.dtype(
    [
        ("checksum", "<u4"),
        ("head", "<u8"),
        ("file_page", "<u4"),
        ("first_page", "<u4"),
        ("following", "<u4"),
        ("page_count", "<u8"),
        ("size_bytes", "<u8"),
        ("time_ns", "<i8"),
        ("reserved", "<u8", 2),
    ]
)
FILE = np.dtype(
    [("ino", "i8"), ("offset", "i8"), ("generation", "u4"), ("link_count", "u4"), ("shares", "?")]
)
RUN = np.dtype([("ino", "u4"), ("first_page", "u4"), ("page_count", "u2"), ("shares", "?")])

_FLAGS = layout.INODE_INLINE | layout.INODE_SHARES | layout.INODE_IMMUTABLE
_FLAGS |= layout.INODE_APPEND_ONLY
_WRITES = layout.ENTRY_WRITE, layout.ENTRY_WRITE | layout.ENTRY_SETS_SIZE << 8
_BLANK = int.from_bytes(layout.BLANK_WORD, "little")
_ZEROS = bytes(PAGE_BYTES)


class FilterResult(NamedTuple):
    files: Array
    runs: Array
    # For each page, the offsets of the current versions of the inodes that are not simple files, or
    # None if the whole page needs the per-inode path.
    other_offsets: list[list[int] | None]
    timestamps: list[int]  # the latest timestamp of each transaction log


class _Extents(NamedTuple):
    owner: Array  # the index of a cell; the extents of one cell are adjacent and ascending
    file_page: Array
    first_page: Array
    page_count: Array


def filter_batch(
    state: CheckState, batch: Sequence[tuple[int, int]], live_timestamps: Collection[int]
) -> FilterResult:
    """Validates the cell pages in `batch`, and claims the log pages of its simple files.

    `batch` holds pairs of a table index and a page. `live_timestamps` are those of the transactions
    that did not commit.
    """
    indexes, pages = np.array(batch, np.int64).T
    versions = np.frombuffer(b"".join(map(state.read_page, pages.tolist())), VERSION)
    offsets = (pages[:, None] * PAGE_BYTES + np.arange(0, PAGE_BYTES, VERSION_BYTES)).ravel()
    numbers, clocks = np.divmod(versions["timestamp"], 1 << CLOCK_BITS)
    is_valid = (
        _verify_checksums(versions, offsets >> 3)
        & (numbers < layout.TX_LOG_COUNT)
        & (clocks < 1 << CLOCK_BITS - 1)
        & ~np.isin(versions["timestamp"], np.array([*live_timestamps], np.uint64))
        & ~np.isin(offsets, [offset for offset in state.uncommitted if offset < 1 << 63])
    )
    step = versions["sequence"][1::2] - versions["sequence"][::2]
    current_indexes = np.arange(0, len(versions), 2) + (step == 1)
    current, offsets = versions[current_indexes], offsets[current_indexes]
    is_used = current["mode"] != 0
    is_consistent = (
        is_valid.reshape(len(pages), -1).all(axis=1)
        & np.isin(step, (1, MASK32)).reshape(len(pages), -1).all(axis=1)
        & is_used.reshape(len(pages), -1).any(axis=1)
    )
    inos = (indexes[:, None] * CELLS_PER_PAGE + np.arange(CELLS_PER_PAGE)).ravel()
    is_simple = is_consistent.repeat(CELLS_PER_PAGE) & (inos > layout.ROOT_INODE)
    is_simple &= _has_simple_fields(state, current)
    extents = _filter_contents(state, current, is_simple)

    other_offsets: list[list[int] | None] = [
        [] if is_page_consistent else None for is_page_consistent in is_consistent.tolist()
    ]
    for cell in np.flatnonzero(is_used & ~is_simple).tolist():
        if (page_offsets := other_offsets[cell // CELLS_PER_PAGE]) is not None:
            page_offsets.append(int(offsets[cell]))
    timestamps = np.unique(versions["timestamp"].reshape(len(pages), -1)[is_consistent])
    is_latest = np.diff(timestamps >> CLOCK_BITS, append=layout.TX_LOG_COUNT) != 0
    shares = current["flags"] & layout.INODE_SHARES != 0
    files = _build_table(FILE, inos, offsets, current["generation"], current["link_count"], shares)
    runs = _build_table(RUN, inos[extents.owner], *extents[2:], shares[extents.owner])
    return FilterResult(
        files[is_simple],
        runs[is_simple[extents.owner]],
        other_offsets,
        timestamps[is_latest].tolist(),
    )


def _build_table(dtype: np.dtype[Any], *columns: Array) -> Array:
    table = np.empty(len(columns[0]), dtype)
    for name, column in zip(dtype.names or (), columns, strict=True):
        table[name] = column
    return table


def _verify_checksums(structures: Array, seeds: Array) -> Array:
    """Returns, for each of `structures`, whether its leading checksum is valid."""
    parts = structures.view([("checksum", "<u4"), ("rest", f"V{structures.itemsize - 4}")])
    checksums = map(crc32c, parts["rest"].tolist(), (seeds & MASK32).tolist(), strict=True)
    is_intact: Array = np.fromiter(checksums, np.uint32, len(parts)) == parts["checksum"]
    return is_intact


def _has_simple_fields(state: CheckState, records: Array) -> Array:
    is_simple: Array = (
        (records["mode"] >> 12 == stat.S_IFREG >> 12)
        & (records["flags"] | _FLAGS == _FLAGS)
        & (records["link_count"] > 0)
        & (records["size_bytes"] <= layout.FILE_MAX_BYTES)
        & (records["nanoseconds"] < 10**9).all(axis=1)
        & ~records["attributes"].any(axis=1)
    )
    if not state.superblock.is_format_2:
        is_simple &= (records["flags"] == 0) & (records["birth"] == 0)
    return is_simple


def _is_allocatable(state: CheckState, first_page: Array, page_count: Array | int) -> Array:
    last = first_page + page_count - 1
    is_allocatable: Array = (first_page >= layout.FIRST_FREE_PAGE) & (last < state.page_count - 1)
    if state.superblock.has_checksum_pages:
        is_allocatable &= last % layout.CHECKSUMS_PER_PAGE >= page_count
    return is_allocatable


def _filter_contents(state: CheckState, records: Array, is_simple: Array) -> _Extents:
    """Returns the extents of `records`, and clears `is_simple` for each file whose contents are not
    simple. Claims the log pages of the other files."""
    logs = records["log"].astype(np.int64)
    is_inline = records["flags"] & layout.INODE_INLINE != 0
    owner, file_page = np.nonzero(logs * (is_simple & is_inline)[:, None])
    inline = owner, file_page, logs[owner, file_page], np.ones_like(owner)
    has_log = ~is_inline & logs.any(axis=1)
    logged = _filter_logs(state, logs, has_log, is_simple)
    extents = _Extents(*map(np.concatenate, zip(inline, logged, strict=True)))

    owner, file_page, first_page, page_count = extents
    tail_bytes = (file_page + page_count) * PAGE_BYTES - records["size_bytes"][owner].astype(
        np.int64
    )
    is_simple[
        owner[~_is_allocatable(state, first_page, page_count) | (tail_bytes >= PAGE_BYTES)]
    ] = False
    overlaps = (owner[1:] == owner[:-1]) & (file_page[1:] < (file_page + page_count)[:-1])
    is_simple[owner[1:][overlaps]] = False
    is_simple &= np.bincount(owner, page_count, len(records)) == records["data_pages"]

    if state.are_tails_zeroed:
        tails = np.flatnonzero(is_simple[owner] & (tail_bytes > 0))
        starts = (first_page + page_count)[tails] * PAGE_BYTES - tail_bytes[tails]
        tail_data = map(state.read, starts.tolist(), tail_bytes[tails].tolist(), strict=True)
        is_zero = np.fromiter(map(_ZEROS.startswith, tail_data), bool, len(tails))
        is_simple[owner[tails[~is_zero]]] = False

    cells = np.flatnonzero(is_simple & has_log)
    for cell, page in zip(cells.tolist(), logs[cells, 0].tolist(), strict=True):
        if state.page_states[page]:
            is_simple[cell] = False
        else:
            state.page_states[page] = METADATA
    return extents


def _filter_logs(state: CheckState, logs: Array, has_log: Array, is_simple: Array) -> _Extents:
    """Returns the extents in `logs`, and clears `is_simple` for each file whose log is not
    simple."""
    head_page, log_id, position, high_position = logs.T
    is_short = (position <= SLOTS_PER_PAGE) & (high_position == 0)
    is_simple &= ~has_log | is_short & _is_allocatable(state, head_page, 1)
    cells = np.flatnonzero(is_simple & has_log)
    used_slots = []
    for cell, page, expected_id, count in zip(
        cells.tolist(), *logs[cells, :3].T.tolist(), strict=True
    ):
        data, end = state.read_page(page), (count + 1) * SLOT_BYTES
        link = layout.seal(0, page * PAGE_BYTES + layout.LOG_HEADER.size)
        has_valid_header = data.startswith(layout.pack_log_header(page, expected_id, 0) + link)
        if not (has_valid_header and data.endswith(layout.BLANK_SLOT * (SLOTS_PER_PAGE - count))):
            is_simple[cell] = False
        used_slots.append(data[SLOT_BYTES:end])

    entries = np.frombuffer(b"".join(used_slots), ENTRY)
    owner = cells.repeat(position[cells])
    slot = np.arange(len(owner)) - np.searchsorted(owner, owner)
    file_page, first_page, page_count = (
        entries[name].astype(np.int64) for name in ("file_page", "first_page", "page_count")
    )
    is_valid = (
        _verify_checksums(entries, log_id[owner] + slot)
        & (entries.view("<u8").reshape(-1, 8) != _BLANK).all(axis=1)
        & np.isin(entries["head"], _WRITES)
        & (slot + entries["following"] < position[owner])
        & (entries["page_count"] <= layout.EXTENT_MAX_PAGES)
        & ((page_count != 0) | (first_page == 0))
        & (entries["size_bytes"] <= layout.FILE_MAX_BYTES)
        & ~entries["reserved"].any(axis=1)
    )
    is_simple[owner[~is_valid]] = False
    is_mapping = is_valid & (page_count != 0)
    return _Extents(
        owner[is_mapping], file_page[is_mapping], first_page[is_mapping], page_count[is_mapping]
    )
