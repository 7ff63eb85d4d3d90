"""Reads record logs: directories, symlinks, extended attributes and the saved free space."""

from collections.abc import Iterator, Sequence
from struct import Struct
from typing import NamedTuple

from crc32c import crc32c

from pmfs.check.format import layout
from pmfs.check.format.layout import (
    ENTRY_FIRST,
    ENTRY_LAST,
    RECORD_SLOT_BYTES,
    SLOT_BYTES,
    SLOTS_PER_PAGE,
    LogRoot,
)
from pmfs.check.format.log_chain import LogChain, iter_slots, report_chain
from pmfs.check.problems import Kind
from pmfs.check.state import FREE, CheckState, RecordLoss

_CHECKSUMS = Struct(f"<{SLOT_BYTES}x" + "I60x" * SLOTS_PER_PAGE)
_COVERED = Struct(f"<{SLOT_BYTES}x" + "4x60s" * SLOTS_PER_PAGE)
# Maps the header of each single-slot record to the end offset of its data. Both exclude the
# checksum.
_SHORT_ENDS = {
    layout.RECORD_ENTRY.pack(0, layout.ENTRY_RECORD, ENTRY_FIRST | ENTRY_LAST, length, 0, b"")[
        4:12
    ]: 8 + length
    for length in range(RECORD_SLOT_BYTES + 1)
}


class RecordLog(NamedTuple):
    records: list[bytes]  # the complete records
    pages: list[int]
    is_damaged: bool
    unverified_count: int  # the number of records that precede a lost one
    has_lost_records: bool


def read_records(state: CheckState, root: LogRoot, ino: int, description: str) -> RecordLog:
    """Reads the record log at `root`, claims its pages, and reports its damage against `ino`.
    `description` names the log in those reports."""
    chain = LogChain(state, root, ino, layout.count_pages(root.position, SLOTS_PER_PAGE))
    records: list[bytes] = []
    damaged: list[int] = []
    parts: list[bytes] | None = None  # the parts of the current record
    expected = unverified_count = valid_slot_count = intact_count = 0
    for page, sequence, data in chain:
        first, end = sequence * SLOTS_PER_PAGE, (sequence + 1) * SLOTS_PER_PAGE
        is_next = first == expected and parts is None and end <= root.position
        if is_next and (
            page_records := _parse_single_slot_records(data, layout.get_entry_seed(root.id, first))
        ):
            records += page_records
            expected = end
            valid_slot_count += SLOTS_PER_PAGE
            if valid_slot_count == expected:
                intact_count = len(records)
            continue
        for position, start in iter_slots(sequence):
            if position >= root.position:
                break
            slot, seed = data[start : start + SLOT_BYTES], layout.get_entry_seed(root.id, position)
            if not layout.has_valid_checksum(slot, seed):
                offset = page * layout.PAGE_BYTES + start
                slot = state.correct(slot, offset, seed, "log entry", ino) or bytes(SLOT_BYTES)
            _, kind, flags, length, epoch, part = layout.RECORD_ENTRY.unpack(slot)
            if (
                kind != layout.ENTRY_RECORD
                or flags & ~(ENTRY_FIRST | ENTRY_LAST)
                or epoch
                or length > RECORD_SLOT_BYTES
                or (length < RECORD_SLOT_BYTES and not flags & ENTRY_LAST)
            ):
                damaged.append(position)
                continue
            if position != expected:
                parts, unverified_count = None, len(records)
            elif bool(flags & ENTRY_FIRST) != (parts is None) and not (damaged or chain.has_gap):
                damaged.append(position)
            expected = position + 1
            valid_slot_count += 1
            if flags & ENTRY_FIRST:
                parts = []
            if parts is not None:
                parts.append(part[:length])
                if flags & ENTRY_LAST:
                    records.append(b"".join(parts))
                    parts = None
            if valid_slot_count == expected:
                intact_count = len(records)
    if parts is not None and not (damaged or chain.has_gap):
        damaged.append(expected - 1)
    if expected < root.position:
        unverified_count = len(records)
    report_chain(chain, description)
    if damaged:
        state.report(Kind.ENTRY, describe_positions(description, damaged), ino)
    is_damaged = bool(damaged or chain.fault or chain.is_shared)
    has_lost_records = bool(damaged or chain.has_gap)
    if has_lost_records:
        loss = RecordLoss(root.position - valid_slot_count, records[:intact_count])
        state.record_losses[root] = loss
    return RecordLog(records, chain.pages, is_damaged, unverified_count, has_lost_records)


def read_following_records(
    state: CheckState, root: LogRoot, pages: Sequence[int]
) -> Iterator[bytes]:
    """Yields the data in the first slot of each record past `root.position`, in the log that
    consists of `pages`."""
    page, position = pages[-1] if pages else None, root.position
    while page:
        index = position % SLOTS_PER_PAGE
        if not index:
            link = page * layout.PAGE_BYTES + layout.LOG_HEADER.size
            page = layout.unseal(state.read(link, layout.WORD_BYTES), link)
            if not page or not state.is_allocatable(page):
                return
        slot = state.read(page * layout.PAGE_BYTES + (index + 1) * SLOT_BYTES, SLOT_BYTES)
        if not layout.has_valid_checksum(slot, layout.get_entry_seed(root.id, position)):
            return
        _, _, flags, length, _, part = layout.RECORD_ENTRY.unpack(slot)
        if flags & ENTRY_FIRST:
            yield part[:length]
        position += 1


def _parse_single_slot_records(data: bytes, seed: int) -> list[bytes] | None:
    """Returns the records of the full page `data` if each is valid and occupies one slot, as most
    names do. Returns None otherwise."""
    covered, seeds = _COVERED.unpack(data), range(seed, layout.MASK32 + 1)
    if tuple(map(crc32c, covered, seeds, strict=False)) != _CHECKSUMS.unpack(data):
        return None
    try:
        return [slot[8 : _SHORT_ENDS[slot[:8]]] for slot in covered]
    except KeyError:
        return None


def peek_records(state: CheckState, root: LogRoot) -> RecordLog:
    """Reads the log at `root` without claiming its pages or reporting its damage. It must be called
    before other logs claim pages."""
    problem_count = len(state.problems)
    log = read_records(state, root, 0, "")
    for page in log.pages:
        state.page_states[page] = FREE
    is_damaged = len(state.problems) > problem_count
    del state.problems[problem_count:]
    return log._replace(is_damaged=is_damaged)


def describe_positions(description: str, positions: list[int]) -> str:
    suffix = f" and {len(positions) - 1} more" if len(positions) > 1 else ""
    return f"{description}, position {positions[0]}{suffix}"
