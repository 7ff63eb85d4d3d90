"""Validates the entries of the R-trees against the inodes, and checks that each box is indexed."""

from collections.abc import Iterator
from struct import Struct

from pmfs.check.format.rtree_layout import ENTRY_HEAD, Anchor
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState, Index, Node


def check_index_entries(state: CheckState) -> None:
    indexed: set[int] = set()
    for index in state.indexes:
        if index.anchor.name:
            stale_count = _count_stale_entries(state, index)
        elif index.is_misnamed:
            continue
        else:
            stale_count = _check_boxes(state, index, indexed)
        if stale_count and state.is_clean:
            detail = f"{index.anchor}: {stale_count} entries of removed files or boxes"
            state.report(Kind.RECOVERY_NEEDED, detail)
    for node in state.nodes.values():
        if node.box and node.ino not in indexed and not node.record.is_hidden:
            state.unindexed.append(node)
            state.report(Kind.BOX_UNINDEXED, ",".join(map(repr, node.box)), node.ino)


def _count_stale_entries(state: CheckState, index: Index) -> int:
    file_key = Struct(f"<8xII{index.anchor.entry_bytes - 16}x")
    return sum(
        (name := state.get_live_name(ino)) is None or name.generation != generation
        for leaf in index.leaves
        for ino, generation in file_key.iter_unpack(leaf.entries)
        if ino or generation  # the loss marker has neither
    )


def _check_boxes(state: CheckState, index: Index, indexed: set[int]) -> int:
    """Adds to `indexed` each inode that has its entry in `index`. Returns the number of stale
    entries."""
    stale_count = 0
    for leaf in index.leaves:
        for entry in split_entries(index.anchor, leaf.entries):
            if (node := find_indexed_node(state, index.anchor, entry)) is None:
                stale_count += 1
            elif node.ino in indexed:
                state.report(Kind.INDEX_TREE, f"{index.anchor} has it twice", node.ino)
                index.is_damaged = True
            else:
                indexed.add(node.ino)
    return stale_count


def split_entries(anchor: Anchor, entries: bytes) -> Iterator[bytes]:
    size = anchor.entry_bytes
    return (entries[start : start + size] for start in range(0, len(entries), size))


def find_indexed_node(state: CheckState, anchor: Anchor, entry: bytes) -> Node | None:
    """Returns the inode whose box attribute `entry` indexes, or None if the entry is stale."""
    _, _, ino, generation, offset, length = ENTRY_HEAD.unpack_from(entry)
    node = state.get_live_node(ino)
    if node is None or (generation, offset, length) != (node.record.generation, 0, 0):
        return None
    return node if node.box == anchor.unpack_box(entry) else None
