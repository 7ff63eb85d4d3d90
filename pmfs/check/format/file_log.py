"""Replays the log of a regular file to compute its size, its times and its extents."""

import struct
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pmfs.check.extents import overlay_extents
from pmfs.check.format import layout
from pmfs.check.format.layout import BLANK_SLOT, BLANK_WORD, PAGE_BYTES, SLOT_BYTES, SLOTS_PER_PAGE
from pmfs.check.format.log_chain import LogChain, iter_slots, report_chain
from pmfs.check.format.record_log import describe_positions
from pmfs.check.problems import Kind
from pmfs.check.state import EVERY_POSITION, CheckState, Extent, Node

_BLANK_PAGE = BLANK_SLOT * SLOTS_PER_PAGE
# An overwrite reserves at most 32 slots at a time and fills the first one, so a page that ends with
# this many blank slots is the last page of its log.
_BLANK_END = BLANK_SLOT * 32
_NO_ENTRY = -1  # the position of an extent that only a lost entry can have mapped
_MAP_PAGES = struct.Struct(f"<{layout.MAP_ENTRY_PAGES}I")
_ALLOWED_FLAGS = {
    layout.ENTRY_WRITE: layout.ENTRY_UNWRITTEN | layout.ENTRY_SETS_SIZE | layout.ENTRY_PINNED,
    layout.ENTRY_HOLE: layout.ENTRY_SETS_SIZE,
    layout.ENTRY_MAP: layout.ENTRY_UNWRITTEN | layout.ENTRY_PINNED,
    layout.ENTRY_LOST: 0,
}


class Entry(NamedTuple):
    kind: int
    flags: int
    extents: list[Extent]
    following: int = 0
    size_bytes: int = 0
    time_ns: int = 0

    @property
    def is_from_cleaning(self) -> bool:
        """Whether log cleaning wrote the entry. Such entries are at the start of a log, in
        ascending order, and do not overlap."""
        if self.kind == layout.ENTRY_HOLE or self.flags & layout.ENTRY_PINNED:
            return False  # pin and unpin entries of an empty file also have no size or time
        return bool(self.extents) and not (self.size_bytes or self.time_ns)


@dataclass
class _Slots:
    """The decoded slots of a log, by position."""

    entries: dict[int, Entry] = field(default_factory=dict)
    damaged: list[int] = field(default_factory=list)
    torn: list[int] = field(default_factory=list)
    sequences: list[int] = field(default_factory=list)
    ends_blank: bool = False
    flags: int = 0  # the union of the flags of all entries


def iter_used_slots(data: bytes, sequence: int) -> Iterator[tuple[int, int, bytes]]:
    """Yields the position, the offset in the page and the bytes of each non-blank slot in `data`,
    the log page with the number `sequence`."""
    for position, start in iter_slots(sequence):
        slot = data[start : start + SLOT_BYTES]
        if slot != BLANK_SLOT:
            yield position, start, slot
        elif _BLANK_PAGE.startswith(data[start:]):
            return


def is_torn(slot: bytes) -> bool:
    """Returns whether an aligned word of `slot` is still blank."""
    return BLANK_WORD in slot and any(
        slot.startswith(BLANK_WORD, offset) for offset in range(0, 64, 8)
    )


def _decode_entry(state: CheckState, slot: bytes, position: int) -> Entry | None:
    """Decodes the entry in `slot`. Returns None if a field is out of bounds."""
    fields = layout.EXTENT_ENTRY.unpack(slot)
    (
        _,
        kind,
        flags,
        length,
        epoch,
        file_page,
        first_page,
        following,
        count,
        size,
        time_ns,
        reserved,
    ) = fields
    if epoch or kind not in _ALLOWED_FLAGS or flags & ~_ALLOWED_FLAGS[kind]:
        return None
    is_pinned = bool(flags & layout.ENTRY_PINNED)
    is_unwritten = bool(flags & layout.ENTRY_UNWRITTEN) and not is_pinned
    if kind == layout.ENTRY_MAP:
        pages = _MAP_PAGES.unpack(layout.MAP_ENTRY.unpack(slot)[-1])[:length]
        if (
            length > layout.MAP_ENTRY_PAGES
            or file_page + length > layout.FILE_MAX_PAGES
            or not all(state.is_allocatable(page) for page in pages if page)
        ):
            return None
        numbered_pages = enumerate(pages, file_page)
        mapped = [
            Extent(mapped_page, 1, page, is_unwritten and page > 0, position, is_pinned)
            for mapped_page, page in numbered_pages
        ]
        return Entry(kind, flags, mapped)
    if kind == layout.ENTRY_WRITE and count:
        has_valid_pages = count <= layout.EXTENT_MAX_PAGES and state.is_allocatable(
            first_page, count
        )
    elif kind == layout.ENTRY_LOST:
        has_valid_pages, is_unwritten = count <= layout.EXTENT_MAX_PAGES and first_page == 0, True
    else:
        has_valid_pages = first_page == 0
    if (
        not has_valid_pages
        or length
        or any(reserved)
        or size > layout.FILE_MAX_BYTES
        or file_page + count > layout.FILE_MAX_PAGES
    ):
        return None
    extents = (
        [Extent(file_page, count, first_page, is_unwritten, position, is_pinned)] if count else []
    )
    return Entry(kind, flags, extents, following, size, time_ns)


def replay_file(state: CheckState, node: Node) -> bool:
    """Sets the extents and log fields of `node`. Returns whether entries past the position in its
    log root updated `node.record`."""
    chain = LogChain(state, node.record.log, node.ino)
    log_slots = _read_slots(state, node, chain)
    node.log_pages, node.log_sequences = chain.pages, log_slots.sequences
    # A crash cannot have left an incomplete write before this position.
    committed_end = EVERY_POSITION if state.are_logs_complete else chain.root.position
    entries = _select_committed_entries(log_slots, committed_end)
    recent = [
        entry
        for position, entry in entries.items()
        if position >= chain.root.position and entry.kind != layout.ENTRY_MAP
    ]
    is_closed = state.are_logs_complete and node.has_valid_sibling and not recent
    end = chain.root.position if is_closed else EVERY_POSITION
    lost = _find_lost_positions(state, node, chain, log_slots, committed_end, end)

    extents = [extent for entry in entries.values() for extent in entry.extents]
    if lost:
        node.missing_positions, unknown_extents = _resolve_cleaned_losses(lost, entries)
        extents += unknown_extents
    mapping = overlay_extents(extents)
    node.extents = [extent for extent in mapping if extent.first_page]
    if len(node.extents) < len(mapping):
        node.lost = [extent for extent in mapping if extent.is_lost]
        node.holes = [extent for extent in mapping if not (extent.first_page or extent.is_lost)]
        node.discard_extents([hole for hole in node.holes if hole.position == _NO_ENTRY])
    if log_slots.flags & layout.ENTRY_PINNED and any(extent.is_pinned for extent in node.extents):
        state.pinned_files.append(node)
    if recent:
        node.record = _apply_entries(node.record, recent)
    return bool(recent)


def _read_slots(state: CheckState, node: Node, chain: LogChain) -> _Slots:
    log_slots = _Slots()
    for page, sequence, data in chain:
        log_slots.sequences.append(sequence)
        log_slots.ends_blank = data.endswith(_BLANK_END)
        for position, start, slot in iter_used_slots(data, sequence):
            offset, seed = page * PAGE_BYTES + start, layout.get_entry_seed(chain.root.id, position)
            if is_torn(slot):
                log_slots.torn.append(position)
                continue
            valid: bytes | None = slot
            if not layout.has_valid_checksum(slot, seed):
                valid = state.correct(slot, offset, seed, "log entry", node.ino)
            if valid and (entry := _decode_entry(state, valid, position)):
                log_slots.entries[position] = entry
                log_slots.flags |= entry.flags
            else:
                log_slots.damaged.append(position)
    return log_slots


def _select_committed_entries(log_slots: _Slots, committed_end: int) -> dict[int, Entry]:
    """Returns the entries of committed operations. An entry before `committed_end` that lacks its
    commit mark is kept, and the mark's position is added to `log_slots.damaged`."""
    entries, sequences, damaged = {}, set(log_slots.sequences), set(log_slots.damaged)
    for position, entry in log_slots.entries.items():
        mark = position + entry.following
        if mark not in log_slots.entries and mark not in damaged:
            sequence = mark // SLOTS_PER_PAGE
            if sequence in sequences or sequence > log_slots.sequences[-1]:
                if position >= committed_end:
                    continue
                damaged.add(mark)
        entries[position] = entry
    log_slots.damaged = sorted(damaged)
    return entries


def _find_lost_positions(
    state: CheckState, node: Node, chain: LogChain, log_slots: _Slots, committed_end: int, end: int
) -> list[range]:
    """Reports the damage in a log, and returns the ranges of positions that may have held lost
    entries. The log has no entry at or past `end`."""
    lost = [range(gap.start * SLOTS_PER_PAGE, gap.stop * SLOTS_PER_PAGE) for gap in chain.gaps]
    if chain.is_incomplete:
        last = log_slots.sequences[-1] if log_slots.sequences else -1
        if not (
            chain.includes_root_position(last) and (end < EVERY_POSITION or log_slots.ends_blank)
        ):
            chain.has_gap = True
            lost.append(range((last + 1) * SLOTS_PER_PAGE, EVERY_POSITION))
    report_chain(chain, "log")
    damaged = [position for position in log_slots.damaged if position < end]
    if damaged:
        state.report(Kind.ENTRY, describe_positions("log", damaged), node.ino)
    invalid_positions = {
        *log_slots.damaged,
        *(position for position in log_slots.torn if position < committed_end),
    }
    if unused := sorted(invalid_positions.difference(damaged)):
        state.report(Kind.TORN_SLOT, describe_positions("log", unused), node.ino)
    node.is_log_damaged |= bool(invalid_positions or chain.fault or chain.is_shared or lost)
    return lost + [
        range(position, position + 1) for position in invalid_positions if position < end
    ]


def _resolve_cleaned_losses(
    lost: list[range], entries: dict[int, Entry]
) -> tuple[list[range], list[Extent]]:
    """Resolves the ranges of `lost` that lie among cleaning entries to the file extents that they
    may have mapped. Returns the other ranges, and those extents."""
    cleaned = [position for position, entry in entries.items() if entry.is_from_cleaning]
    unresolved, unknown_extents = [], []
    for positions in lost:
        after = bisect_left(cleaned, positions.stop)
        if after == len(cleaned):
            unresolved.append(positions)
            continue
        first = entries[cleaned[after - 1]].extents[-1].end_page if after else 0
        count = entries[cleaned[after]].extents[0].file_page - first
        if count > 0:
            unknown_extents.append(Extent(first, count, 0, False, _NO_ENTRY))
    return unresolved, unknown_extents


def _apply_entries(record: layout.InodeRecord, recent: list[Entry]) -> layout.InodeRecord:
    """Returns `record` with the size and the times that the entries in `recent` set."""
    size = record.size_bytes
    for entry in recent:
        is_exact = entry.flags & layout.ENTRY_SETS_SIZE
        size = entry.size_bytes if is_exact else max(size, entry.size_bytes)
    times = [entry.time_ns for entry in recent if entry.time_ns]
    if not times:
        return record._replace(size_bytes=size)
    mtime = divmod(max(times), 10**9)
    ctime = max(mtime, (record.ctime_s, record.ctime_ns))
    return record._replace(
        size_bytes=size, mtime_s=mtime[0], mtime_ns=mtime[1], ctime_s=ctime[0], ctime_ns=ctime[1]
    )


def mark_unused_slots_lost(state: CheckState, node: Node, after: int = -1) -> bool:
    """Marks the blank or torn slots past the position `after` as lost entries, and returns whether
    there are any.

    This is for a log that decodes without errors but contradicts other metadata, because damage may
    have made an entry blank or torn.
    """
    unused, end = [], node.log.position
    for page, sequence in zip(node.log_pages, node.log_sequences, strict=True):
        data = state.read_page(page)
        for position, start in iter_slots(sequence):
            slot = data[start : start + SLOT_BYTES]
            if slot != BLANK_SLOT:
                end = max(end, position + 1)
            if position > after and is_torn(slot):
                unused.append(position)
    lost = {range(position, position + 1) for position in unused if position < end}
    node.missing_positions = list(lost.union(node.missing_positions))
    node.is_log_damaged |= bool(lost)
    return bool(lost)
