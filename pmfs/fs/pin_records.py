"""The pins of direct mappings, and their records in the restart state of a mount.

A pin has a record while a process may map its pages: from after they are pinned and tracked, which
is before the grant is sent, until just before they are unpinned. The next daemon keeps the recorded
pages, and its recovery unpins all others. That completes an unpin, and undoes a pin, which a crash
has interrupted.
"""

import struct
from dataclasses import dataclass

from pmfs.engine.restart_state import BlockKind, RestartState
from pmfs.pool.fencing import wait_for_unknown_mappings
from pmfs.pool.file import quote_path
from pmfs.pool.mapping_marks import MappingMark
from pmfs.pool.members import Members
from pmfs.pool.record_locks import probe_mark

# The number of tracked pages, which alone can change, is the first word.
_RECORD = struct.Struct("=5Q16s16s2?")


@dataclass(eq=False)
class Pin:
    ino: int
    pages: range
    tracked_pages: range  # the leading part of `pages` that a process can store to
    writable: bool
    key: bytes
    request_id: bytes
    mark: MappingMark
    handle: int = 0  # of the file, in the engine
    record_handle: int = 0  # of the block in the restart state, or 0


def add_record(state: RestartState, pin: Pin) -> None:
    numbers = len(pin.tracked_pages), pin.pages.start, pin.pages.stop, pin.ino, pin.mark.offset
    record = _RECORD.pack(*numbers, pin.key, pin.request_id, pin.writable, pin.mark.is_shared)
    pin.record_handle = state.add_block(BlockKind.PIN, record)


def update_record(state: RestartState, pin: Pin) -> None:
    """Stores `pin.tracked_pages`."""
    state.store_first_word(pin.record_handle, len(pin.tracked_pages))


def remove_record(state: RestartState, pin: Pin) -> None:
    state.remove_block(pin.record_handle)
    pin.record_handle = 0


def load_pins(state: RestartState, members: Members) -> list[Pin]:
    """Returns the recorded pins whose marks still exist, and removes the other records.

    Raises EBUSY if a used file of `members` has a mark that no record explains. A failed replica is
    exempt, since it is mapped only for reading and is not written any more.
    """
    pins, primary = [], members.used[0]
    marks: dict[int, MappingMark | None] = {}  # by offset; None if it has been released
    for record_handle in state.list_blocks(BlockKind.PIN):
        tracked_count, first_page, end_page, ino, offset, key, request_id, writable, is_shared = (
            _RECORD.unpack(state.read_block(record_handle))
        )
        if offset not in marks:
            exists = probe_mark(primary.fd, offset)
            marks[offset] = MappingMark(offset, is_shared) if exists else None
        if mark := marks[offset]:
            pages = range(first_page, end_page)
            pin = Pin(ino, pages, pages[:tracked_count], writable, key, request_id, mark)
            pin.record_handle = record_handle
            pins.append(pin)
        else:
            state.remove_block(record_handle)
    for member in members.used:
        known_offsets = {pin.mark.offset for pin in pins if member is primary}
        wait_for_unknown_mappings(member.fd, quote_path(member.path), known_offsets)
    return pins
