"""Assigns each data page to its file, if the logs prove that it belongs to that file at that
offset.

A data page does not record its owner, so two rules apply:

- An entry is valid if no later entry is lost and nothing else claims its pages. Metadata takes
  precedence over data, because its checksums prove its location. If two files claim a page, both
  lose it. All files with the flag INODE_SHARES count as one claimant.
- An entry that precedes a lost one may have been superseded, and its pages reused by any file,
  including the same file at another offset. It is valid only if `_prove_by_count` excludes that.
"""

import stat
from collections.abc import Iterator, Sequence
from itertools import groupby

from pmfs.check.format.file_log import mark_unused_slots_lost
from pmfs.check.format.layout import INODE_SHARES, PAGE_BYTES, SLOTS_PER_PAGE
from pmfs.check.passes.saved_space import FREE_RUN
from pmfs.check.problems import Kind, Run
from pmfs.check.share_counts import find_shares
from pmfs.check.state import EVERY_POSITION, FREE, METADATA, CheckState, Extent, Node

DATA, MULTIPLY_CLAIMED, DATA_OVER_METADATA, LISTED_FREE, DATA_LISTED_FREE, UNVERIFIED = range(
    METADATA + 1, METADATA + 7
)
_CLAIM = bytes.maketrans(
    bytes([FREE, DATA, METADATA]), bytes([DATA, MULTIPLY_CLAIMED, DATA_OVER_METADATA])
)
_CLAIM_UNVERIFIED = bytes.maketrans(
    bytes([FREE, UNVERIFIED]), bytes([UNVERIFIED, MULTIPLY_CLAIMED])
)
_LIST_AS_FREE = bytes.maketrans(bytes([FREE, DATA]), bytes([LISTED_FREE, DATA_LISTED_FREE]))
_IS_CONFLICT = bytes(
    page_state in (MULTIPLY_CLAIMED, DATA_OVER_METADATA, DATA_LISTED_FREE)
    for page_state in range(256)
)
_RELEASE = bytes.maketrans(bytes([DATA]), bytes([FREE]))


def check_ownership(state: CheckState) -> None:
    simple_files = state.simple_files
    if (
        simple_files
        and sum(count for _, count in simple_files.iter_runs(shares=False)) > state.page_count
    ):
        simple_files.convert_all()
    files = [node for node in state.nodes.values() if stat.S_ISREG(node.record.mode)]
    if state.is_truncated:
        for node in files:
            _discard_truncated_extents(state, node)
    unshared_files = [node for node in files if not node.record.shares]
    if sum(node.record.data_pages for node in unshared_files) > 2 * state.page_count:
        _discard_excess_extents(state, unshared_files)
    _claim_data_pages(state, files, may_share=len(unshared_files) < len(files))

    states = build_page_states(state)
    if FREE not in states:
        # A lost overwrite would have left a page without an owner. There is none, so the saved free
        # space is wrong.
        states = bytearray(state.page_states)
    if MULTIPLY_CLAIMED in states or DATA_OVER_METADATA in states or DATA_LISTED_FREE in states:
        files += simple_files.convert_owners(states.translate(_IS_CONFLICT)) if simple_files else ()
        for node in files:
            _resolve_conflicts(state, node, states)

    if damaged := [node for node in files if node.missing_positions]:
        states = build_page_states(state)
        unclaimed = states.count(FREE)
        for node in damaged:
            _resolve_unverified_extents(state, node, states, unclaimed)


def _claim_data_pages(state: CheckState, files: list[Node], *, may_share: bool) -> None:
    """Claims the data pages of all files. An unverified log is validated last, against the claims
    of the other files."""
    shared: list[Run] = []
    if state.simple_files:
        for first, count in state.simple_files.iter_runs(shares=False):
            _translate_states(state.page_states, first, count, _CLAIM)
        shared += state.simple_files.iter_runs(shares=True)
        may_share |= bool(shared)
    # The pages claimed by files that share.
    claimed = bytearray(state.page_count if may_share else 0)
    for run in shared:
        _claim_shared_pages(state.page_states, claimed, *run)
    for node in sorted(files, key=lambda node: node.is_log_unverified):
        if node.is_log_unverified:
            _validate_unverified_log(state, node)
        if may_share and not node.has_valid_sibling:  # the lost version may have set the flag
            node.record = node.record._replace(flags=node.record.flags | INODE_SHARES)
        extents = _split_at_last_loss(node)[0] if node.missing_positions else node.extents
        if node.record.shares:
            for extent in extents:
                if extent.has_stable_data:
                    shared.append((extent.first_page, extent.page_count))
                    _claim_shared_pages(state.page_states, claimed, *shared[-1])
            extents = [extent for extent in extents if not extent.has_stable_data]
        _claim_extents(state.page_states, extents)
    if shared:
        state.shares = find_shares(shared)


def _claim_shared_pages(states: bytearray, claimed: bytearray, first: int, count: int) -> None:
    for run in FREE_RUN.finditer(claimed[first : first + count]):
        _translate_states(states, first + run.start(), run.end() - run.start(), _CLAIM)
    claimed[first : first + count] = b"\1" * count


def build_page_states(state: CheckState) -> bytearray:
    """Returns a copy of the page states, combined with the saved free space. If that exists, only
    the pages whose owner is lost remain FREE."""
    states = bytearray(state.page_states)
    for first, count in state.saved_space.free_pages if state.saved_space else ():
        _translate_states(states, first, count, _LIST_AS_FREE)
    return states


def _translate_states(states: bytearray, first: int, count: int, transition: bytes) -> None:
    states[first : first + count] = states[first : first + count].translate(transition)


def _claim_extents(
    states: bytearray, extents: Sequence[Extent], transition: bytes = _CLAIM
) -> None:
    for extent in extents:
        _translate_states(states, extent.first_page, extent.page_count, transition)


def _split_at_last_loss(node: Node) -> tuple[list[Extent], list[Extent]]:
    """Returns the extents of `node` that follow its last lost entry, and those that precede it."""
    position = node.first_verified_position
    return (
        [extent for extent in node.extents if extent.position >= position],
        [extent for extent in node.extents if extent.position < position],
    )


def _split_by_state(states: bytearray, extents: list[Extent]) -> Iterator[tuple[int, Extent]]:
    for extent in extents:
        skipped, first = 0, extent.first_page
        for page_state, run in groupby(states[first : first + extent.page_count]):
            count = len(list(run))
            yield page_state, extent.slice_pages(skipped, count)
            skipped += count


def _count_pages(extents: list[Extent]) -> int:
    return sum(extent.page_count for extent in extents)


def _discard_truncated_extents(state: CheckState, node: Node) -> None:
    """Discards the extents of `node` that lie past the end of a truncated pool."""
    retained, missing = [], []
    for extent in node.extents:
        count = extent.page_count
        present = count if extent.is_unwritten else state.intact_pages - extent.first_page
        present = min(max(present, 0), count)
        if present:
            retained.append(extent.slice_pages(0, present))
        if present < count:
            missing.append(extent.slice_pages(present, count - present))
    node.extents = retained
    node.discard_extents(missing)


def _discard_excess_extents(state: CheckState, files: list[Node]) -> None:
    """Bounds the work by the size of the pool if the logs of `files` map it many times over.

    Files are processed from the smallest. After twice the pool's page count, an extent is kept only
    if it is the first claim of its pages.
    """
    claimed, page_budget = bytearray(state.page_states), 2 * state.page_count
    for node in sorted(files, key=lambda node: node.record.data_pages):
        retained, excess = [], []
        for extent in node.extents:
            first, count = extent.first_page, extent.page_count
            page_budget -= count
            if page_budget >= 0 or claimed.count(FREE, first, first + count) == count:
                _translate_states(claimed, first, count, _CLAIM)
                retained.append(extent)
            else:
                excess.append(extent)
        if excess:
            state.report(Kind.PAGES_STALE, "it maps more than the pool has", node.ino)
            node.extents = retained
            node.discard_extents(excess)


def _validate_unverified_log(state: CheckState, node: Node) -> None:
    """Marks the whole log of `node` as unverified if its lost version may have freed it.

    The log is trusted if the saved free space lists its last page as used. Inline pages must all be
    listed as used, and have no other owner.
    """
    state.conflicting_inos.add(node.ino)
    if node.record.is_inline:
        pages, page_state = [extent.first_page for extent in node.extents], FREE
    else:
        pages, page_state = list(node.log_pages[-1:]), METADATA
    if not (state.saved_space and pages) or any(
        state.page_states[page] != page_state or state.is_listed_free(page) for page in pages
    ):
        node.missing_positions = [range(EVERY_POSITION)]


def _resolve_conflicts(state: CheckState, node: Node, states: bytearray) -> None:
    verified, retained = _split_at_last_loss(node)
    parts = list(_split_by_state(states, verified))
    conflict_positions = [
        part.position for page_state, part in parts if page_state != DATA and not part.is_unwritten
    ]
    # The lost entry that made these pages stale may also have superseded others without a trace.
    has_lost_more = bool(conflict_positions) and mark_unused_slots_lost(
        state, node, min(conflict_positions)
    )
    dropped: dict[Kind, list[Extent]] = {}
    for page_state, part in parts:
        if page_state == MULTIPLY_CLAIMED:
            dropped.setdefault(Kind.PAGES_SHARED, []).append(part)
        elif page_state == DATA_OVER_METADATA:
            dropped.setdefault(Kind.PAGES_STALE, []).append(part)
        else:
            retained.append(part)
    for kind, extents in dropped.items():
        detail = f"{_count_pages(extents)} from byte {extents[0].file_page * PAGE_BYTES}"
        state.report(kind, detail, node.ino)
        node.discard_extents([extent for extent in extents if not extent.is_unwritten])
        node.is_log_damaged = True
    if dropped or has_lost_more:
        state.conflicting_inos.add(node.ino)
        node.extents = sorted(retained)
        if not node.record.shares:  # shared pages may also belong to another file
            stale = [part for _, part in parts if part.position < node.first_verified_position]
            _claim_extents(state.page_states, stale, _RELEASE)


def _resolve_unverified_extents(
    state: CheckState, node: Node, states: bytearray, unclaimed: int
) -> None:
    verified, unverified = _split_at_last_loss(node)
    proved: list[Extent] = []
    dropped = unverified
    if (position := _prove_by_count(state, node, _count_pages(verified) + unclaimed)) is not None:
        state.conflicting_inos.add(node.ino)
        _claim_extents(states, unverified, _CLAIM_UNVERIFIED)
        dropped, parts = [], list(_split_by_state(states, unverified))
        for page_state, part in parts:
            # The lost entry may have written to an unwritten page in place.
            is_proved = (
                page_state == UNVERIFIED and part.position >= position and not part.is_unwritten
            )
            (proved if is_proved else dropped).append(part)
        if _count_pages(proved) == unclaimed:
            node.missing_positions = ()  # every page of the file is located, so its holes are real
        if not _has_changed_pages(parts, position, unclaimed):
            proved, dropped = [], unverified
        _claim_extents(state.page_states, proved)
    node.extents = sorted(verified + proved)
    node.discard_extents(dropped)


def _has_changed_pages(parts: list[tuple[int, Extent]], position: int, unclaimed: int) -> bool:
    """Returns whether the one lost entry provably freed or allocated a page.

    Otherwise it may have been a zero-range, which keeps the pages and their outdated bytes."""
    if any(page_state != UNVERIFIED and part.position >= position for page_state, part in parts):
        return True
    return not position and _count_pages([part for _, part in parts]) < unclaimed


def _prove_by_count(state: CheckState, node: Node, possible_pages: int) -> int | None:
    """Returns the log position from which an unverified extent of `node` is valid, provided that
    its pages are neither free nor claimed. Returns None if there is no proof.

    If `possible_pages`, the number of pages that can belong to the file, equals the count in its
    inode, they all belong to it. One write never allocates a page that it frees, so with exactly
    one lost entry the pages are also at the offsets that the other entries state. The proof does
    not extend before a log page that cleaning has removed, which hides more entries.
    """
    lost, *other_losses = node.missing_positions
    if (
        other_losses
        or lost.stop - lost.start > 1
        or not (state.saved_space and node.has_valid_sibling)
        or node.record.shares  # a page that it released may still be in use
        or state.superblock.has_lost_ranges  # an inode's count includes lost pages
        or node.lost
        or node.record.size_bytes != node.version.record.size_bytes
        or possible_pages != node.version.record.data_pages
    ):
        return None
    sequence, present = lost.start // SLOTS_PER_PAGE, set(node.log_sequences)
    while sequence - 1 in present:
        sequence -= 1
    return sequence * SLOTS_PER_PAGE
