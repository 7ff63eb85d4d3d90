"""The writes of a repair. A new log is written to free pages, and one transaction then switches the
inode to it."""

import errno
import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES, SLOTS_PER_PAGE, InodeRecord, LogRoot, Name, Version
from pmfs.check.format.superblock import build_in_use_patch
from pmfs.check.passes.ownership import LISTED_FREE, build_page_states
from pmfs.check.passes.saved_space import find_free_runs
from pmfs.check.passes.transactions import pack_tx_log
from pmfs.check.problems import Patch
from pmfs.check.state import METADATA, CheckState, Extent, Node
from pmfs.errors import PoolError

_TX_LOG = 0


class Medium(Protocol):
    """The subset of `Media` that a repair needs."""

    def store(self, offset: int, data: bytes, /) -> None: ...
    def store_word(self, offset: int, word: int, /) -> None: ...
    def fence(self) -> None: ...


class NoSpaceError(PoolError):
    pass


class Writer:
    def __init__(self, state: CheckState, medium: Medium) -> None:
        self.state = state
        self.medium = medium
        self._clock = state.clocks[_TX_LOG]
        # A rerun needs the saved free space as evidence, so its pages are not allocated.
        reserved_pages = (
            [p for p in state.saved_space.own_pages if not state.page_states[p]]
            if state.saved_space
            else []
        )
        if state.damaged_anchor_page:  # it may still hold the name of its index
            reserved_pages.append(state.damaged_anchor_page)
        for page in reserved_pages:
            state.page_states[page] = METADATA
        # The pages that the saved free space lists as used and that have no owner are also
        # evidence, so they are allocated last.
        states = build_page_states(state)
        listed = states.translate(bytes(page_state != LISTED_FREE for page_state in range(256)))
        self._free = (find_free_runs(listed) + find_free_runs(states))[::-1]
        self._released: list[int] = []

    def patch(self, patches: Iterable[Patch]) -> None:
        """Stores `patches`, each 8-byte word atomically, and makes them durable."""
        for offset, data in patches:
            if len(data) == layout.WORD_BYTES:
                self.medium.store_word(offset, int.from_bytes(data, "little"))
            else:
                self.medium.store(offset, data)
        self.medium.fence()

    def mark_in_use(self) -> None:
        """Marks one superblock copy as in use, which forces recovery. The other copy keeps the
        saved free space valid."""
        if self.state.is_clean:
            self.patch([build_in_use_patch(0)])

    @property
    def free_page_count(self) -> int:
        return sum(count for _, count in self._free) + len(self._released)

    def allocate_pages(self, page_count: int = 1) -> int:
        """Allocates `page_count` consecutive pages and returns the first. Skips bad pages, because
        a store to one would raise SIGBUS. Raises NoSpaceError if there is no such run."""
        while True:
            first = self._allocate_run(page_count)
            if not any(map(self.state.probe_bad_page, range(first, first + page_count))):
                return first

    def _allocate_run(self, page_count: int) -> int:
        if not self._free or page_count > 1:
            self._free[:0] = [(page, 1) for page in self._released]
            self._released.clear()
        short_runs = []
        while self._free and self._free[-1][1] < page_count:
            short_runs.append(self._free.pop())
        if short_runs:
            self._free[:0] = short_runs  # so that the next search does not examine them again
        if not self._free or self._free[-1][1] < page_count:
            raise NoSpaceError(errno.ENOSPC, "no free page is left for the repair")
        first, count = self._free.pop()
        if count > page_count:
            self._free.append((first + page_count, count - page_count))
        return first

    def release_pages(self, pages: Sequence[int]) -> None:
        """Makes `pages`, which held a replaced log, available for allocation."""
        if not self.state.shared_log_page_count:  # otherwise another inode may also use them
            self._released += pages

    def write_records(self, records: Iterable[bytes]) -> LogRoot:
        slots = []
        for record in records:
            starts = range(0, len(record), layout.RECORD_SLOT_BYTES)
            for start in starts:
                part = record[start : start + layout.RECORD_SLOT_BYTES]
                flags = layout.ENTRY_FIRST * (start == 0) | layout.ENTRY_LAST * (
                    start == starts[-1]
                )
                slot = layout.RECORD_ENTRY.pack(0, layout.ENTRY_RECORD, flags, len(part), 0, part)
                slots.append(slot)
        return self._write_log(slots)

    def write_names(self, names: Mapping[bytes, Name]) -> LogRoot:
        return self.write_records(
            layout.NAME_HEAD.pack(*dirent) + name for name, dirent in names.items()
        )

    def write_extents(self, extents: Iterable[Extent]) -> LogRoot:
        slots = []
        for file_page, count, first_page, is_unwritten, _, is_pinned in extents:
            flags = layout.ENTRY_UNWRITTEN * is_unwritten | layout.ENTRY_PINNED * is_pinned
            head = 0, layout.ENTRY_WRITE, flags, 0, 0
            if not first_page:
                head = 0, layout.ENTRY_LOST, 0, 0, 0
            slots.append(
                layout.EXTENT_ENTRY.pack(*head, file_page, first_page, 0, count, 0, 0, b"")
            )
        return self._write_log(slots)

    def store_names(self, record: InodeRecord, names: Mapping[bytes, Name]) -> InodeRecord:
        """Writes a log of `names`, and returns `record` updated to refer to it."""
        return record._replace(log=self.write_names(names), size_bytes=len(names))

    def store_extents(self, record: InodeRecord, extents: list[Extent]) -> InodeRecord:
        """Returns `record` updated to map `extents`. Writes a log unless they fit in the inode."""
        extents = _merge_extents(extents)
        is_format_2 = self.state.superblock.is_format_2
        flags, log_pages = record.flags & ~layout.INODE_INLINE, 0
        if (
            is_format_2
            and extents
            and extents[-1].end_page <= layout.INLINE_PAGES
            and all(extent.has_stable_data for extent in extents)
        ):
            pages = [0] * layout.INLINE_PAGES
            for file_page, count, first_page, *_ in extents:
                pages[file_page : file_page + count] = range(first_page, first_page + count)
            log, flags = layout.unpack_root(layout.INLINE.pack(*pages)), flags | layout.INODE_INLINE
        else:
            log = self.write_extents(extents)
            log_pages = layout.count_pages(log.position, layout.SLOTS_PER_PAGE) * is_format_2
        data_pages = sum(extent.page_count for extent in extents)
        return record._replace(
            flags=flags, log=log, parent_or_device=log_pages, data_pages=data_pages
        )

    def _write_log(self, slots: list[bytes]) -> LogRoot:
        if not slots:
            return layout.NO_LOG
        log_id = secrets.randbits(32)
        pages = [self.allocate_pages() for _ in range(0, len(slots), SLOTS_PER_PAGE)]
        for sequence, (page, next_page) in enumerate(zip(pages, [*pages[1:], 0], strict=True)):
            first = sequence * SLOTS_PER_PAGE
            entries = [
                layout.add_checksum(slot, layout.get_entry_seed(log_id, position))
                for position, slot in enumerate(slots[first : first + SLOTS_PER_PAGE], first)
            ]
            entries += [layout.BLANK_SLOT] * (SLOTS_PER_PAGE - len(entries))
            header = layout.pack_log_header(page, log_id, sequence)
            link = layout.seal(next_page, page * PAGE_BYTES + len(header))
            self.medium.store(page * PAGE_BYTES, b"".join([header, link, *entries]))
        return LogRoot(pages[0], log_id, len(slots))

    def commit(self, *changes: tuple[Version, InodeRecord]) -> None:
        """Writes a new record after each current version in `changes`, in one transaction."""
        self._clock += 1
        versions = [
            layout.make_sibling(current, 1)._replace(timestamp=self._clock, record=record)
            for current, record in changes
        ]
        log = layout.get_tx_log_offset(_TX_LOG)
        offsets = [version.offset for version in versions]
        overflow = layout.NO_LOG
        if overflow_offsets := offsets[layout.TX_INLINE_VERSIONS :]:
            overflow = self.write_records([b"".join(map(layout.U64.pack, overflow_offsets))])
            self.medium.fence()
        self.patch([(log, pack_tx_log(_TX_LOG, self._clock, offsets, overflow))])
        self.patch((version.offset, layout.pack_version(version)) for version in versions)
        self.patch([(log, bytes(layout.WORD_BYTES))])

    def replace(self, node: Node, record: InodeRecord) -> None:
        """Makes `record` the current version of `node`."""
        if node.has_valid_sibling:
            self.commit((node.version, record))
            return
        # Rolling back a transaction would make the cell look valid with its unverified contents, so
        # the version is written without one.
        version = layout.make_sibling(node.version, 1)._replace(record=record)
        self.medium.fence()
        self.patch([(version.offset, layout.pack_version(version))])


def _merge_extents(extents: list[Extent]) -> list[Extent]:
    merged = extents[:1]
    for extent in extents[1:]:
        last = merged[-1]
        count = last.page_count + extent.page_count
        continuation = last.slice_pages(last.page_count, extent.page_count)._replace(
            position=extent.position
        )
        if continuation == extent and count <= layout.EXTENT_MAX_PAGES:
            merged[-1] = last.slice_pages(0, count)
        else:
            merged.append(extent)
    return merged
