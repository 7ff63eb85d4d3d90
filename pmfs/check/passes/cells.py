"""Selects the current version of each inode, and validates the cells against the transaction
logs."""

import stat
from functools import lru_cache
from typing import NamedTuple

from pmfs.check.format import layout
from pmfs.check.format.layout import (
    CELL_BYTES,
    CLOCK_BITS,
    MASK32,
    PAGE_BYTES,
    VERSION_BYTES,
    Version,
)
from pmfs.check.passes.transactions import (
    check_clocks,
    is_valid_timestamp,
    update_latest_timestamps,
)
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState, Node

FILE_TYPES = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
    stat.S_IFIFO: "fifo",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
}
_LOG_OFFSET = 88  # the offset in a version of the log's head page and id
_ACCESS_FIELDS = (16, 2), (24, 8), (104, 16)  # offset and size: mode; uid and gid; attributes


class Cell(NamedTuple):
    versions: tuple[Version | None, Version | None]  # None if invalid
    current: Version | None  # None unless both are valid and in sequence


class CellPage(NamedTuple):
    cells: tuple[Cell, ...]
    timestamps: frozenset[int]


def _select_newer(first: Version, second: Version) -> Version:
    return first if (first.sequence - second.sequence) & MASK32 < 1 << 31 else second


def _are_consecutive(first: Version, second: Version) -> bool:
    return (first.sequence - second.sequence) & MASK32 in (1, MASK32)


@lru_cache(maxsize=64)
def _parse_version(offset: int, block: bytes) -> Version | None:
    if not layout.has_valid_checksum(block, layout.get_offset_seed(offset)):
        return None
    version = layout.unpack_version(block, offset)
    return version if is_valid_timestamp(version.timestamp) else None


@lru_cache(maxsize=1024)
def _parse_cell(offset: int, raw: bytes) -> Cell:
    first = _parse_version(offset, raw[:VERSION_BYTES])
    second = _parse_version(offset + VERSION_BYTES, raw[VERSION_BYTES:])
    if first and second and _are_consecutive(first, second):
        return Cell((first, second), _select_newer(first, second))
    return Cell((first, second), None)


@lru_cache(maxsize=64)
def parse_cells(page: int, data: bytes) -> CellPage:
    cells = tuple(
        _parse_cell(page * PAGE_BYTES + start, data[start : start + CELL_BYTES])
        for start in range(0, PAGE_BYTES, CELL_BYTES)
    )
    timestamps = frozenset(
        version.timestamp for cell in cells for version in cell.versions if version
    )
    return CellPage(cells, timestamps)


def has_valid_version(page: int, data: bytes) -> bool:
    return any(
        _parse_version(page * PAGE_BYTES + start, data[start : start + VERSION_BYTES])
        for start in range(0, PAGE_BYTES, VERSION_BYTES)
    )


def check_cells(state: CheckState) -> None:
    pending_undo = dict(state.uncommitted)
    pending_pages = {offset // PAGE_BYTES for offset in pending_undo}
    live_timestamps = {state.clocks[number] for number in state.live_logs if not state.is_clean}
    latest_timestamps: dict[int, int] = {}
    count = len(state.cell_pages)
    filtered_pages = (
        state.simple_files.load_cells(live_timestamps, latest_timestamps)
        if state.simple_files
        else [None] * count
    )
    for done_count, (other_offsets, (index, page)) in enumerate(
        zip(filtered_pages, state.cell_pages.items(), strict=True)
    ):
        if state.progress:
            state.progress("inode table", done_count, count)
        if other_offsets is not None:
            for offset in other_offsets:
                ino = index * layout.CELLS_PER_PAGE + offset % PAGE_BYTES // CELL_BYTES
                _add_node(
                    state, ino, layout.unpack_version(state.read(offset, VERSION_BYTES), offset)
                )
            continue
        cells, timestamps = parse_cells(page, state.read_page(page))
        is_consistent = page not in pending_pages and live_timestamps.isdisjoint(timestamps)
        counts_before = len(state.nodes), len(state.problems)
        for slot, cell in enumerate(cells):
            ino = index * layout.CELLS_PER_PAGE + slot
            if not (is_consistent and cell.current):
                _resolve_cell(
                    state,
                    ino,
                    page * PAGE_BYTES + slot * CELL_BYTES,
                    cell,
                    pending_undo,
                    live_timestamps,
                )
            elif cell.current.record.mode:
                _add_node(state, ino, cell.current)
        if state.is_clean and counts_before == (len(state.nodes), len(state.problems)):
            state.report(Kind.RECOVERY_NEEDED, f"table page {page} is empty")
        update_latest_timestamps(latest_timestamps, timestamps)
    for number in sorted(set(pending_undo.values())):
        state.report(Kind.TRANSACTION, f"log {number} names a version that it cannot undo")
    check_clocks(state, latest_timestamps)


def _add_node(state: CheckState, ino: int, version: Version) -> Node | None:
    mode = version.record.mode
    if not mode:
        return None
    if not ino or mode & ~0o7777 not in FILE_TYPES:
        state.destroyed_inos.add(ino)
        state.report(Kind.CELL, f"its mode is {mode:o}", ino)
        return None
    node = state.nodes[ino] = Node(ino, version, version.record)
    return node


def _resolve_cell(
    state: CheckState,
    ino: int,
    offset: int,
    cell: Cell,
    pending_undo: dict[int, int],
    live_timestamps: set[int],
) -> None:
    """Adds the inode of a cell that is damaged or is part of a live transaction. Removes from
    `pending_undo` the version that the transaction can roll back."""
    offsets = offset, offset + VERSION_BYTES
    is_pending = [
        version_offset in pending_undo and not _has_committed(state, cell, version_offset)
        for version_offset in offsets
    ]
    versions = [
        None
        if is_pending[index] and not all(is_pending)
        else version or _correct_version(state, ino, version_offset)
        for index, (version_offset, version) in enumerate(zip(offsets, cell.versions, strict=True))
    ]
    valid = [version for version in versions if version]
    if not valid:
        state.destroyed_inos.add(ino)
        state.report(Kind.CELL, "no version is valid", ino)
        return
    current = _select_newer(valid[0], valid[-1])
    other_offset = current.offset ^ VERSION_BYTES
    restored = other_offset, layout.pack_version(layout.make_sibling(current, -1))
    if is_pending.count(True) == 1:
        del pending_undo[other_offset]
        state.rollback.append(restored)
    elif len(valid) == 1 or not _are_consecutive(*valid):
        checksum, sequence = layout.PAIR.unpack(state.read(other_offset, layout.PAIR.size))
        if len(valid) == 1:
            # A remaining sequence number can show that the invalid version was the older one,
            # unless it was zeroed.
            is_spare = checksum != 0 and (current.sequence - sequence) & MASK32 == 1
        else:
            is_spare = valid[0].record == valid[-1].record
        if not is_spare:
            _add_unverified_node(state, ino, current)
            return
        state.report(Kind.SPARE_VERSION, f"offset {other_offset}", ino, restored)
    for version_offset, _, timestamp, _ in valid:
        if timestamp in live_timestamps and version_offset not in state.uncommitted:
            detail = f"log {timestamp >> CLOCK_BITS} does not name offset {version_offset}"
            state.report(Kind.UNLOGGED_VERSION, detail, ino)
    _add_node(state, ino, current)


def _has_committed(state: CheckState, cell: Cell, offset: int) -> bool:
    """Returns whether the version at `offset`, which a live log lists, belongs to another
    transaction, so that recovery keeps it."""
    if not cell.current or cell.current.offset != offset:
        return False
    return cell.current.timestamp != state.clocks[state.uncommitted[offset]]


def _read_both_versions(state: CheckState, version: Version, offset: int, size: int) -> list[bytes]:
    """Returns a field of `version`, and the same field of its sibling."""
    starts = version.offset, version.offset ^ VERSION_BYTES
    return [state.read(start + offset, size) for start in starts]


def _add_unverified_node(state: CheckState, ino: int, version: Version) -> None:
    """Adds the inode `ino` from `version`, whose lost sibling may have been newer."""
    if node := _add_node(state, ino, version):
        node.has_valid_sibling = False
        # The remaining bytes of the other version may still refer to the same log.
        size = layout.INLINE.size if version.record.is_inline else layout.PAIR.size
        own_field, other_field = _read_both_versions(state, version, _LOG_OFFSET, size)
        node.is_log_unverified = own_field != other_field or not any(own_field)
        fields = (_read_both_versions(state, version, *field) for field in _ACCESS_FIELDS)
        node.is_access_unverified = any(
            own_field != other_field for own_field, other_field in fields
        )
        state.report(Kind.VERSION_LOST, f"version at offset {version.offset ^ VERSION_BYTES}", ino)
    elif ino not in state.destroyed_inos:
        state.destroyed_inos.add(ino)
        state.report(Kind.CELL, "only a free version is left", ino)


def _correct_version(state: CheckState, ino: int, offset: int) -> Version | None:
    block = state.read(offset, VERSION_BYTES)
    corrected = state.correct(block, offset, layout.get_offset_seed(offset), "inode version", ino)
    return _parse_version(offset, corrected) if corrected else None
