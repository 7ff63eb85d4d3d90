"""Repairs the R-trees. A tree keeps its intact leaves, and gets new inner nodes.

The recovery at the end of every repair removes the entries of deleted files.
"""

import math
import secrets
from collections.abc import Iterator
from itertools import count

from pmfs.check.format import layout
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.layout import PAGE_BYTES, ROOT_INODE, WORD_BYTES
from pmfs.check.format.rtree_layout import Anchor
from pmfs.check.passes.index_entries import find_indexed_node, split_entries
from pmfs.check.problems import Kind, Patch, Problem
from pmfs.check.repair.lost_anchors import create_anchor, list_replacement_anchors
from pmfs.check.repair.writer import Writer
from pmfs.check.state import Index, Node

_CHAIN_KINDS = {Kind.INDEX_CHAIN, Kind.INDEX_LOST, Kind.INDEX_NAME}


def fix_indexes(writer: Writer, problems: list[Problem]) -> None:
    """Repairs the chain of anchors if it is damaged, and otherwise the trees."""
    state = writer.state
    if any(problem.kind in _CHAIN_KINDS for problem in problems):
        _fix_chain(writer)
        return
    unindexed: dict[int, list[Node]] = {}
    for node in state.unindexed:
        unindexed.setdefault(len(node.box) // 2, []).append(node)
    for index in state.indexes:
        added = [] if index.anchor.name else unindexed.pop(index.anchor.dimensions, [])
        if added or index.is_damaged:
            _rebuild_tree(writer, index, added)
    if unindexed:
        first = state.nodes[ROOT_INODE].record.first_anchor
        for dimensions, nodes in unindexed.items():
            anchor = create_anchor(b"", dimensions, owner_uid=0)
            root = _write_tree(
                writer, anchor, [], [_pack_box_entry(anchor, node) for node in nodes]
            )
            page = _write_anchor(writer, anchor, root)
            writer.patch([_build_sealed_patch(page, rtree.NEXT_OFFSET, first)])
            first = page
        _set_first_anchor(writer, first)


def link_anchors(writer: Writer, pages: list[int] | None = None) -> int:
    """Links the anchors in `pages` (by default all indexes) into a chain, and returns its first
    page.

    The links are written from the end, so that a crash unlinks no index. The replacements of
    destroyed indexes are last, so one store both links them and unlinks the damaged anchor.
    """
    if pages is None:
        _mark_unverified_indexes(writer)
        pages = [index.page for index in writer.state.indexes]
    pages = list(pages)
    for anchor in list_replacement_anchors(writer.state):
        root = _write_node(writer, anchor, 0, [rtree.pack_loss_marker(anchor)])
        writer.medium.fence()
        pages.append(_write_anchor(writer, anchor, root))
    next_page = 0
    for page in reversed(pages):
        offset, word = _build_sealed_patch(page, rtree.NEXT_OFFSET, next_page)
        if writer.state.read(offset, WORD_BYTES) != word:
            writer.patch([(offset, word)])
        next_page = page
    return next_page


def _mark_unverified_indexes(writer: Writer) -> None:
    """Adds the loss markers. This must precede linking, since a check trusts a linked anchor."""
    for index in writer.state.indexes:
        if index.is_unverified:
            _rebuild_tree(writer, index, [])


def _build_sealed_patch(page: int, start: int, value: int) -> Patch:
    offset = page * PAGE_BYTES + start
    return offset, layout.seal(value, offset)


def _set_first_anchor(writer: Writer, page: int) -> None:
    root = writer.state.nodes[ROOT_INODE]
    if root.record.first_anchor != page:
        writer.replace(root, root.version.record._replace(first_anchor=page))


def _write_anchor(writer: Writer, anchor: Anchor, root_page: int) -> int:
    page = writer.allocate_pages()
    head = page * PAGE_BYTES, rtree.pack_anchor(page, anchor)
    writer.patch([head, _build_sealed_patch(page, rtree.ROOT_OFFSET, root_page)])
    return page


def _fix_chain(writer: Writer) -> None:
    _mark_unverified_indexes(writer)
    indexes = writer.state.indexes
    names, pages = {index.anchor.name for index in indexes}, []
    for index in indexes:
        if not index.is_misnamed:
            pages.append(index.page)
        elif index.anchor.name:
            stem = index.anchor.name.replace(b"\0", b"_")[
                : layout.NAME_MAX_BYTES - len(".4294967295")
            ]
            variants = (b"%s.%d" % (stem, number) for number in count(index.page))
            name = next(name for name in variants if name not in names)
            names.add(name)
            pages.append(_write_anchor(writer, index.anchor._replace(name=name), index.root_page))
    _set_first_anchor(writer, link_anchors(writer, pages))
    # Invalidate the replaced anchors, so that the next check does not treat them as unlinked.
    writer.patch((i.page * PAGE_BYTES, bytes(WORD_BYTES)) for i in indexes if i.is_misnamed)


def _pack_box_entry(anchor: Anchor, node: Node) -> bytes:
    head = rtree.ENTRY_HEAD.pack(0, secrets.randbits(32), node.ino, node.record.generation, 0, 0)
    return layout.add_checksum(head + anchor.box.pack(*node.box), anchor.id)


def _rebuild_tree(writer: Writer, index: Index, added: list[Node]) -> None:
    anchor = index.anchor
    retained_leaves, replaced, new_entries = (
        [],
        [],
        [_pack_box_entry(anchor, node) for node in added],
    )
    if anchor.name and index.is_incomplete and not index.has_loss_marker:
        new_entries.append(rtree.pack_loss_marker(anchor))
    indexed: set[int] = set()

    def claim_entry(entry: bytes) -> bool:
        node = find_indexed_node(writer.state, anchor, entry)
        if node is None or node.ino in indexed:
            return False
        indexed.add(node.ino)
        return True

    for leaf in index.leaves:
        entries = list(split_entries(anchor, leaf.entries))
        retained_entries = entries if anchor.name else list(filter(claim_entry, entries))
        if leaf.is_intact and entries and retained_entries == entries:
            retained_leaves.append(rtree.pack_child(anchor, leaf.page, leaf.box))
        else:
            replaced.append(leaf.page)
            new_entries += retained_entries
    index.root_page = _write_tree(writer, anchor, retained_leaves, new_entries)
    writer.medium.fence()
    writer.patch([_build_sealed_patch(index.page, rtree.ROOT_OFFSET, index.root_page)])
    # Invalidate the replaced leaves, so that the next check does not treat them as unlinked.
    writer.patch((page * PAGE_BYTES + rtree.STATE_BYTES, bytes(WORD_BYTES)) for page in replaced)


def _write_tree(
    writer: Writer, anchor: Anchor, leaves: list[bytes], new_entries: list[bytes]
) -> int:
    """Writes a tree over `leaves`, the parent entries of existing leaves, and `new_entries`, which
    need new leaves. Returns the root page."""
    children = leaves + _write_level(writer, anchor, 0, new_entries)
    if not children:
        return _write_node(writer, anchor, 0, [])
    level = 0
    while len(children) > 1:
        level += 1
        children = _write_level(writer, anchor, level, children)
    return int(rtree.ENTRY_HEAD.unpack_from(children[0])[2])


def _write_level(writer: Writer, anchor: Anchor, level: int, entries: list[bytes]) -> list[bytes]:
    """Writes `entries` to new nodes at `level`, and returns the parent entries of those nodes."""
    return [
        rtree.pack_child(
            anchor,
            _write_node(writer, anchor, level, group),
            rtree.compute_bounding_box(map(anchor.unpack_box, group)),
        )
        for group in _tile_entries(anchor, entries, 0)
    ]


def _write_node(writer: Writer, anchor: Anchor, level: int, entries: list[bytes]) -> int:
    page = writer.allocate_pages(anchor.node_pages)
    is_format_2 = writer.state.superblock.is_format_2
    node = rtree.pack_node(page, anchor, level, entries, is_format_2=is_format_2)
    writer.medium.store(page * PAGE_BYTES, node)
    return page


def _tile_entries(anchor: Anchor, entries: list[bytes], axis: int) -> Iterator[list[bytes]]:
    """Yields groups of nearby `entries`, each for one node, by sorting them into slabs along each
    axis from `axis` on."""
    entries_per_node = anchor.width - 2  # leaves capacity for an insertion without a split
    entries = sorted(entries, key=lambda entry: anchor.unpack_box(entry)[axis])
    remaining_axes, nodes = (
        anchor.dimensions - axis,
        max(layout.count_pages(len(entries), entries_per_node), 1),
    )
    step = entries_per_node * math.ceil(nodes ** (1 - 1 / remaining_axes))
    for start in range(0, len(entries), step):
        slab = entries[start : start + step]
        yield from _tile_entries(anchor, slab, axis + 1) if remaining_axes > 1 else [slab]
