"""Follows the linked pages of a log, and searches for the remaining pages if a link is broken."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from pmfs.check.format import layout
from pmfs.check.format.layout import LOG_HEADER, PAGE_BYTES, SLOT_BYTES, SLOTS_PER_PAGE, LogRoot
from pmfs.check.format.rtree_layout import is_tree_page
from pmfs.check.problems import Kind
from pmfs.check.state import METADATA, CheckState

_MAGIC = layout.U32.pack(layout.LOG_PAGE_MAGIC)


class LogPage(NamedTuple):
    page: int
    sequence: int
    data: bytes


class LogChain:
    """Iterates over the pages of one log and claims them. A record log has `length` pages; a file's
    log (`length` is None) ends at a link of 0."""

    def __init__(
        self, state: CheckState, root: LogRoot, ino: int, length: int | None = None
    ) -> None:
        self.state = state
        self.root = root
        self.ino = ino
        self.length = length
        self.pages: list[int] = []
        self.fault: str | None = None  # describes the first bad link
        self.has_gap = False  # pages may be missing
        # The sequence numbers missing before a page that a search found.
        self.gaps: list[range] = []
        self.is_incomplete = False  # the log ends at a bad link
        self.is_shared = False

    def __iter__(self) -> Iterator[LogPage]:
        if not self.root.head_page and not self.root.position:
            if self.root.id:
                self.fault = "an empty log has an id"
            return
        page: int | None = self.root.head_page
        sequence = -1
        while self.length is None or sequence + 1 < self.length:
            log_page = self._read_page(page, sequence) if page else None
            if log_page is None:
                if page == 0 and self.includes_root_position(sequence):
                    return
                self.fault = self.fault or self._describe_bad_link(page)
                log_page = self._search_next_page(sequence)
                if log_page is None:
                    self.has_gap |= not self.includes_root_position(sequence)
                    self.is_incomplete = True
                    return
                if log_page.sequence != sequence + 1:
                    self.has_gap = True
                    self.gaps.append(range(sequence + 1, log_page.sequence))
            if not self._claim_page(log_page.page):
                return
            yield log_page
            sequence = log_page.sequence
            if sequence + 1 != self.length:
                offset = log_page.page * PAGE_BYTES + LOG_HEADER.size
                word = log_page.data[LOG_HEADER.size : SLOT_BYTES]
                page = self.state.unseal(word, offset, "log link", self.ino)
        if not self.length:
            self.fault = "an empty log has a page"

    def includes_root_position(self, sequence: int) -> bool:
        """Returns whether a log whose last page has the number `sequence` includes every position
        that its root has committed."""
        return sequence >= 0 and self.root.position <= (sequence + 1) * SLOTS_PER_PAGE

    def _describe_bad_link(self, page: int | None) -> str:
        if page is None:
            return f"the link in page {self.pages[-1]} fails its checksum"
        if page == 0:
            return f"it ends before position {self.root.position}"
        if page in self.pages:
            return f"it loops back to page {page}"
        if not self.state.is_allocatable(page):
            return f"page {page} is out of range"
        return f"page {page} is not its next page"

    def _claim_page(self, page: int) -> bool:
        state = self.state
        if state.page_states[page]:
            self.is_shared = True
            # Without a limit, many inodes that share one long log would take quadratic time.
            state.shared_log_page_count += 1
            if state.shared_log_page_count > state.page_count // 16:
                self.has_gap = self.is_incomplete = True
                return False
        state.page_states[page] = METADATA
        self.pages.append(page)
        return True

    def _read_page(self, page: int, previous: int) -> LogPage | None:
        state, offset = self.state, page * PAGE_BYTES
        if not state.is_allocatable(page):
            return None
        data = state.read_page(page)
        header = data[: LOG_HEADER.size]
        if not layout.has_valid_checksum(header, layout.get_offset_seed(offset)):
            corrected = state.correct(
                header, offset, layout.get_offset_seed(offset), "log header", self.ino
            )
            header = corrected or header
        sequence = LOG_HEADER.unpack(header)[3]
        is_successor = sequence > previous if self.length is None else sequence == previous + 1
        if is_successor and header == layout.pack_log_header(page, self.root.id, sequence):
            return LogPage(page, sequence, data)
        if state.page_states[page] or parse_log_header(header, page) not in (
            None,
            (self.root.id, sequence),
        ):
            return None
        if is_tree_page(page, data):
            return None
        # The header is damaged, but entry checksums depend on the log id and the sequence number.
        for candidate_sequence in (previous + 1, sequence) if is_successor else (previous + 1,):
            if candidate_sequence <= layout.MASK32 and self._has_entries(data, candidate_sequence):
                patch = offset, layout.pack_log_header(page, self.root.id, candidate_sequence)
                state.report(Kind.LOG_HEADER, f"page {page}", self.ino, patch)
                return LogPage(page, candidate_sequence, data)
        return None

    def _has_entries(self, data: bytes, sequence: int) -> bool:
        return any(
            layout.has_valid_checksum(
                data[start : start + SLOT_BYTES], layout.get_entry_seed(self.root.id, position)
            )
            for position, start in iter_slots(sequence)
        )

    def _search_next_page(self, previous: int) -> LogPage | None:
        """Returns the unclaimed page of this log with the lowest sequence number above
        `previous`."""
        candidates = _get_log_index(self.state).get(self.root.id, [])
        for index in range(bisect_left(candidates, (previous + 1, 0)), len(candidates)):
            sequence, page = candidates[index]
            if self.length is not None and sequence >= self.length:
                break
            if not self.state.page_states[page]:
                return LogPage(page, sequence, self.state.read_page(page))
        return None


def iter_slots(sequence: int) -> Iterator[tuple[int, int]]:
    """Returns the log position and the offset in the page of each slot of the log page with the
    number `sequence`."""
    return enumerate(range(SLOT_BYTES, PAGE_BYTES, SLOT_BYTES), sequence * SLOTS_PER_PAGE)


def parse_log_header(header: bytes, page: int) -> tuple[int, int] | None:
    """Returns the log id and the sequence number in `header`, or None if it is not a valid header
    for `page`."""
    _, _, log_id, sequence, _ = LOG_HEADER.unpack(header)
    return (log_id, sequence) if header == layout.pack_log_header(page, log_id, sequence) else None


def _get_log_index(state: CheckState) -> dict[int, list[tuple[int, int]]]:
    """Returns, by log id, the sorted (sequence, page) pairs of all pages with a valid log header.
    The first call reads every page of the pool."""
    if state.log_index is None:
        state.log_index = {}
        for page in state.readable_pages:
            header = state.read(page * PAGE_BYTES, LOG_HEADER.size)
            if header[4:8] == _MAGIC and (header_fields := parse_log_header(header, page)):
                state.log_index.setdefault(header_fields[0], []).append((header_fields[1], page))
        for candidates in state.log_index.values():
            candidates.sort()
    return state.log_index


def report_chain(chain: LogChain, description: str) -> None:
    """Reports the faults that iterating over `chain` found. `description` names the log."""
    state = chain.state
    if chain.fault:
        kind = Kind.LOG_BROKEN if chain.has_gap else Kind.LOG_END
        state.report(kind, f"{description}: {chain.fault}", chain.ino)
    if chain.is_shared:
        state.report(Kind.LOG_SHARED, f"{description} from page {chain.root.head_page}", chain.ino)
