"""Finds the cell pages that a damaged table pointer has disconnected.

Checksums identify a cell page, but not the inode numbers that it holds. Those follow from the
directories, where each entry has both the number and the generation of its inode. All copies of one
inode have the same generation, so a page that fits two table indexes is ignored.
"""

import stat
from collections import Counter
from itertools import chain

from pmfs.check.format import layout
from pmfs.check.format.layout import (
    CELLS_PER_PAGE,
    PAGE_BYTES,
    ROOT_INODE,
    VERSION_BYTES,
    InodeRecord,
)
from pmfs.check.format.record_log import peek_records
from pmfs.check.format.rtree_layout import is_tree_page
from pmfs.check.passes.cells import parse_cells
from pmfs.check.passes.inodes import parse_name
from pmfs.check.state import METADATA, CheckState

# An inode's generation, the index of its cell in the page, and whether it is hidden.
type _Key = tuple[int, int, bool]


def recover_unlinked_cells(state: CheckState) -> None:
    if not state.is_table_damaged:
        return
    unlinked_records = {page: _read_records(state, page) for page in _find_unlinked_pages(state)}
    tables = chain(
        unlinked_records.values(), (_read_records(state, p) for p in state.cell_pages.values())
    )
    directories = [
        (slot, r) for records in tables for slot, r in records.items() if stat.S_ISDIR(r.mode)
    ]
    numbers = _collect_inode_numbers(state, directories)
    candidate_indexes = {
        page: _find_table_indexes(records, numbers) for page, records in unlinked_records.items()
    }
    while resolved_pages := [
        p
        for p, indexes in candidate_indexes.items()
        if len(_filter_vacant_indexes(state, indexes)) == 1
    ]:
        for page in resolved_pages:
            for index in _filter_vacant_indexes(state, candidate_indexes.pop(page)):
                state.cell_pages[index] = page
                state.page_states[page] = METADATA


def _collect_inode_numbers(
    state: CheckState, directories: list[tuple[int, InodeRecord]]
) -> dict[_Key, set[int]]:
    """Returns the inode numbers that the entries of `directories` give each key. The entries in a
    snapshot's copy of a directory refer to no cell, and are omitted."""
    numbers: dict[_Key, set[int]] = {}
    hidden = {_make_key(slot, record): record for slot, record in directories if record.is_hidden}

    def record_entries(directory: InodeRecord) -> list[InodeRecord]:
        """Records the entries of `directory`, and returns the hidden directories among them."""
        keys = set()
        for _, dirent in filter(None, map(parse_name, peek_records(state, directory.log).records)):
            if dirent.ino > ROOT_INODE:
                keys.add(
                    key := (dirent.generation, dirent.ino % CELLS_PER_PAGE, directory.is_hidden)
                )
                numbers.setdefault(key, set()).add(dirent.ino)
        return [hidden[key] for key in keys if key in hidden]

    live_directories = {record.log: record for _, record in directories if not record.is_hidden}
    for record in live_directories.values():
        record_entries(record)
    for key, record in hidden.items():
        if _detect_system_directory(state, record):
            roots = (r for r in live_directories.values() if r.parent_or_device == ROOT_INODE)
            system_inos = {r.system_ino for r in roots if r.system_ino % CELLS_PER_PAGE == key[1]}
            numbers.setdefault(key, set()).update(system_inos)
            for snapshots in record_entries(record):
                for snapshot_map in record_entries(snapshots):
                    record_entries(snapshot_map)
    return numbers


def _detect_system_directory(state: CheckState, record: InodeRecord) -> bool:
    if record.size_bytes not in (1, 2):
        return False
    names = {raw[layout.NAME_HEAD.size :] for raw in peek_records(state, record.log).records}
    return names <= {layout.CHECKSUMS_NAME, layout.SNAPSHOTS_NAME}


def _make_key(slot: int, record: InodeRecord) -> _Key:
    return record.generation, slot, record.is_hidden


def _find_table_indexes(records: dict[int, InodeRecord], numbers: dict[_Key, set[int]]) -> set[int]:
    """Returns the table indexes that fit the largest number of a page's `records`."""
    votes = Counter(
        ino // CELLS_PER_PAGE
        for slot, r in records.items()
        for ino in numbers.get(_make_key(slot, r), ())
    )
    if _can_be_first_page(records):
        votes[0] += 1
    return {index for index, count in votes.items() if count == max(votes.values())}


def _filter_vacant_indexes(state: CheckState, indexes: set[int]) -> list[int]:
    return [
        index for index in indexes if index < state.page_count and index not in state.cell_pages
    ]


def _find_unlinked_pages(state: CheckState) -> list[int]:
    pages = []
    for page in state.readable_pages:
        if state.progress:
            state.progress("search for inodes", page, state.page_count)
        ends = page * PAGE_BYTES, (page + 1) * PAGE_BYTES - VERSION_BYTES
        if not state.page_states[page] and any(
            layout.has_valid_checksum(
                state.read(offset, VERSION_BYTES), layout.get_offset_seed(offset)
            )
            for offset in ends
        ):
            pages.append(page)
    return [page for page in pages if not is_tree_page(page, state.read_page(page))]


def _read_records(state: CheckState, page: int) -> dict[int, InodeRecord]:
    """Returns the records of the used inodes in `page`, by cell index."""
    cells = parse_cells(page, state.read_page(page)).cells
    versions = [cell.current or cell.versions[0] or cell.versions[1] for cell in cells]
    return {
        slot: version.record
        for slot, version in enumerate(versions)
        if version and version.record.mode
    }


def _can_be_first_page(records: dict[int, InodeRecord]) -> bool:
    root = records.get(ROOT_INODE, InodeRecord())
    return (
        0 not in records
        and not root.is_hidden
        and stat.S_ISDIR(root.mode)
        and root.parent_or_device == ROOT_INODE
    )
