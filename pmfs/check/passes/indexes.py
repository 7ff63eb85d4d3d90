"""Follows the chain of R-trees, and searches for the anchors and leaves that damage has unlinked.

A freed anchor or leaf still looks valid, and only the saved free space distinguishes it from an
unlinked one. Without the saved free space, the pass never searches for leaves, and searches for
anchors only if the chain is broken. The result of that search is unverified: it may include a
dropped index and omit a destroyed one.
"""

from collections.abc import Iterator

from pmfs.base.boxes import DEFAULT_DIMENSIONS
from pmfs.check.format import layout
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.correction import correct_leading
from pmfs.check.format.layout import LOG_HEADER, PAGE_BYTES, ROOT_INODE, WORD_BYTES
from pmfs.check.format.log_chain import parse_log_header
from pmfs.check.format.rtree_reader import TreeReader
from pmfs.check.problems import Kind
from pmfs.check.state import FREE, METADATA, CheckState, Index


def read_indexes(state: CheckState) -> None:
    root = state.nodes.get(ROOT_INODE)
    first_anchor = None  # An older version of the root may refer to trees that have been dropped.
    if root and root.names is not None and root.has_valid_sibling:
        first_anchor = root.record.first_anchor
    if first_anchor == 0:
        return
    is_chain_intact = first_anchor is not None and _follow_chain(state, first_anchor)
    readers = [TreeReader(state, index) for index in state.indexes]
    linked_count = len(readers)
    for done_count, reader in enumerate(readers):
        if state.progress:
            state.progress("indexes", done_count, len(readers))
        reader.read()
    if state.saved_space or not is_chain_intact:
        _search_unlinked_trees(state, readers, is_chain_intact=is_chain_intact)
    for reader in readers:
        reader.report()
    _check_names(state)
    _check_reused_name(state, state.indexes[linked_count:])
    if not state.saved_space:
        _report_unverified(state, state.indexes[linked_count:])
    if not is_chain_intact:
        _check_for_destroyed_anchor(state)


def _follow_chain(state: CheckState, first_anchor: int) -> bool:
    """Adds the indexes in the chain from `first_anchor`. Returns whether it reached the end."""
    page: int | None = first_anchor
    while page:
        if not state.is_allocatable(page) or state.page_states[page]:
            fault = "is owned twice" if state.is_allocatable(page) else "is out of range"
            state.report(Kind.INDEX_CHAIN, f"page {page} {fault}")
            return False
        offset = page * PAGE_BYTES
        raw, seed = state.read(offset, rtree.ANCHOR.size), layout.get_offset_seed(offset)
        if not layout.has_valid_checksum(raw, seed):
            raw = state.correct(raw, offset, seed, "index anchor", 0) or raw
        if (anchor := rtree.parse_anchor(page, raw)) is None:
            state.report(Kind.INDEX_LOST, f"page {page} is not an anchor")
            state.damaged_anchor_page = page
            return False
        _add_index(state, page, anchor)
        offset += rtree.NEXT_OFFSET
        page = state.unseal(state.read(offset, WORD_BYTES), offset, "index link")
    if page is None:
        state.report(Kind.INDEX_CHAIN, f"the link after {anchor} fails its checksum")
    return page == 0


def _add_index(state: CheckState, page: int, anchor: rtree.Anchor) -> Index:
    state.page_states[page] = METADATA
    state.indexes.append(Index(page, anchor))
    return state.indexes[-1]


def _mark_accounted_pages(state: CheckState) -> bytearray:
    """Returns a byte for each page, which is not 0 if the page has an owner or is known to be
    free."""
    marks = bytearray(state.page_states)
    runs = [
        (extent.first_page, extent.page_count)
        for node in state.nodes.values()
        for extent in node.extents
    ]
    runs += state.iter_simple_file_runs()
    for first, count in runs + (state.saved_space.free_pages if state.saved_space else []):
        end = min(first + count, state.page_count)
        marks[first:end] = bytes([METADATA]) * (end - first)
    return marks


def _iter_unmarked_pages(state: CheckState, marks: bytearray) -> Iterator[int]:
    page = -1
    while (page := marks.find(FREE, page + 1)) >= 0:
        if not state.page_states[page]:
            yield page


def _search_unlinked_trees(
    state: CheckState, readers: list[TreeReader], *, is_chain_intact: bool
) -> None:
    """Adds the unlinked indexes to `readers`, and the unlinked leaves to their trees."""
    marks = _mark_accounted_pages(state)
    readers_by_id = {reader.anchor.id: reader for reader in reversed(readers)}
    for page in _iter_unmarked_pages(state, marks):
        raw = state.read(page * PAGE_BYTES, rtree.ANCHOR.size)
        # A corrected byte is reported in the round after the anchor has been linked again.
        raw = correct_leading(raw, layout.get_offset_seed(page * PAGE_BYTES)) or raw
        anchor = rtree.parse_anchor(page, raw)
        # A repair can rebuild the trees of the box attribute, so unverified ones are ignored.
        if anchor and anchor.id not in readers_by_id and (anchor.name or state.saved_space):
            reader = readers_by_id[anchor.id] = TreeReader(
                state, _add_index(state, page, anchor), marks
            )
            readers.append(reader)
            reader.read()
            if is_chain_intact:
                state.report(Kind.INDEX_CHAIN, f"it omits {anchor}")
    if not state.saved_space:
        return
    orphan_leaf_count = 0
    for page in _iter_unmarked_pages(state, marks):
        identity = state.read(page * PAGE_BYTES + rtree.STATE_BYTES, rtree.NODE_IDENTITY.size)
        tree_id = rtree.NODE_IDENTITY.unpack(identity)[2]
        if identity == rtree.pack_identity(page, tree_id, 0):
            if tree_id in readers_by_id:
                readers_by_id[tree_id].adopt_leaf(page)
            else:
                orphan_leaf_count += 1
    if orphan_leaf_count and not is_chain_intact:
        state.report(Kind.INDEX_LOST, f"{orphan_leaf_count} leaves have no anchor")


def _report_unverified(state: CheckState, unlinked_indexes: list[Index]) -> None:
    """Reports each of `unlinked_indexes` whose queries would succeed if a repair linked it."""
    for index in unlinked_indexes:
        if not index.has_loss_marker:
            index.is_unverified = True
            state.report(Kind.INDEX_UNVERIFIED, f"{index.anchor} in page {index.page}")


def _check_for_destroyed_anchor(state: CheckState) -> None:
    """Reports a lost index unless the search behind a broken link provably found every anchor."""
    if any(problem.kind is Kind.INDEX_LOST for problem in state.problems):
        return
    # A destroyed anchor is a page that the saved free space lists as used and that has no owner.
    if not state.saved_space or any(
        parse_log_header(state.read(page * PAGE_BYTES, LOG_HEADER.size), page) is None
        for page in _iter_unmarked_pages(state, _mark_accounted_pages(state))
    ):
        state.report(Kind.INDEX_LOST, "the broken chain may have led to a destroyed anchor")


def parse_damaged_anchor(state: CheckState) -> tuple[bytes, int] | None:
    """Returns the name and the dimensions that remain in `state.damaged_anchor_page`."""
    if not state.damaged_anchor_page:
        return None
    offset = state.damaged_anchor_page * PAGE_BYTES
    fields = rtree.ANCHOR.unpack(state.read(offset, rtree.ANCHOR.size))
    _, magic, _, _, dimensions, _, _, name_length, _, padded_name = fields
    root_offset = offset + rtree.ROOT_OFFSET
    has_root = layout.unseal(state.read(root_offset, WORD_BYTES), root_offset) is not None
    has_magic = magic == rtree.RTREE_ANCHOR_MAGIC
    if not (has_magic or has_root):
        return None  # the bytes may be a file's data, which a name must not reveal
    name = padded_name.rstrip(b"\0")
    if has_magic and (b"\0" in name or len(name) > layout.NAME_MAX_BYTES):
        name = padded_name[:name_length]  # the padding is damaged
    if len(name) > layout.NAME_MAX_BYTES:
        return None
    is_valid = has_magic and 1 <= dimensions <= rtree.RTREE_MAX_DIMENSIONS
    return name, dimensions if is_valid else DEFAULT_DIMENSIONS


def _check_reused_name(state: CheckState, unlinked_indexes: list[Index]) -> None:
    """Reports each of `unlinked_indexes` that has the name of the damaged anchor. It was dropped
    before the index of that anchor was created."""
    if (remains := parse_damaged_anchor(state)) is None or not remains[0]:
        return
    for index in unlinked_indexes:
        if index.anchor.name == remains[0] and not index.is_incomplete:
            index.is_misnamed = True
            state.report(Kind.INDEX_NAME, f"{index.anchor} in page {index.page}")


def _check_names(state: CheckState) -> None:
    seen_keys = set()
    for index in state.indexes:
        key = index.anchor.name or index.anchor.dimensions
        if key in seen_keys or b"\0" in index.anchor.name:
            index.is_misnamed = True
            state.report(Kind.INDEX_NAME, f"{index.anchor} in page {index.page}")
        seen_keys.add(key)
