"""Reads the nodes of one R-tree as recovery would leave them, and collects the valid leaves."""

from collections import Counter
from dataclasses import dataclass
from itertools import chain

from pmfs.base.boxes import Box
from pmfs.check.format import layout
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.layout import PAGE_BYTES, WORD_BYTES
from pmfs.check.format.rtree_layout import ENTRY_HEAD, NODE_HEAD, NODE_IDENTITY, STATE_BYTES
from pmfs.check.problems import Kind
from pmfs.check.state import METADATA, CheckState, Index, Leaf


@dataclass(slots=True)
class _Node:
    page: int
    level: int
    entries: list[bytes]
    is_changing: bool  # its version is 0
    is_intact: bool  # a repair can keep the node unchanged
    box: Box  # from the parent's entry; empty if there is no parent


def _verify_node_state(page: int, stored: bytes, checksums: tuple[int, ...]) -> bytes | None:
    """Returns the node state `stored`, with at most one bit corrected, if it then matches one of
    `checksums`. Returns None otherwise."""
    node_state = int.from_bytes(stored, "little")
    for bit_mask in chain([0], (1 << bit for bit in range(8 * STATE_BYTES))):
        if rtree.compute_state_checksum(page, node_state ^ bit_mask) in checksums:
            return (node_state ^ bit_mask).to_bytes(STATE_BYTES, "little")
    return None


class TreeReader:
    def __init__(
        self, state: CheckState, index: Index, excluded_pages: bytearray | None = None
    ) -> None:
        """The reader accepts no node in a page whose byte in `excluded_pages` is not 0."""
        self.state = state
        self.index = index
        self.anchor = index.anchor
        self._excluded_pages = excluded_pages
        self._entry_keys: set[bytes] = set()  # the checksum and serial of each entry
        self._faults: list[str] = []
        self._lost_nodes = self._lost_entries = self._changing_node_count = 0
        self._lost_boxes: list[Box] = []

    def read(self) -> None:
        """Reads the tree from its root, claims its pages, and fills in `self.index`."""
        offset = self.index.page * PAGE_BYTES + rtree.ROOT_OFFSET
        page = self.state.unseal(self.state.read(offset, WORD_BYTES), offset, "index root")
        if root := self._load_node(page or 0, None, ()):
            self.index.root_page, self.index.levels = root.page, root.level + 1
            self._visit_nodes([root])

    def adopt_leaf(self, page: int) -> None:
        """Adds the leaf in `page`, which no node refers to."""
        if self._is_unowned(page) and (leaf := self._load_node(page, 0, ())):
            self._faults.append(f"no node refers to leaf {page}")
            self._visit_nodes([leaf])

    def report(self) -> None:
        """Reports the damage that `read` and `adopt_leaf` found, and marks the index
        accordingly."""
        state, anchor = self.state, self.anchor
        if self._lost_nodes or self._lost_entries:
            detail = f"{self._lost_nodes} nodes and {self._lost_entries} entries are unreadable"
            if self._lost_boxes and all(self._lost_boxes):
                bounding_box = rtree.compute_bounding_box(self._lost_boxes)
                detail += f", all within {','.join(map(repr, bounding_box))}"
            detail = f"{anchor}: {detail}; {self.index.entry_count} entries are left"
            state.report(Kind.INDEX_ENTRIES if anchor.name else Kind.INDEX_TREE, detail)
            self.index.is_damaged = self.index.has_lost_entries = True
        if self._faults:
            suffix = f", and {len(self._faults) - 1} more" if len(self._faults) > 1 else ""
            state.report(Kind.INDEX_TREE, f"{anchor}: {self._faults[0]}{suffix}")
            self.index.is_damaged = True
        if self._changing_node_count and state.is_clean:
            state.report(
                Kind.RECOVERY_NEEDED,
                f"{anchor}: {self._changing_node_count} nodes have an unfinished change",
            )

    def _visit_nodes(self, siblings: list[_Node]) -> None:
        if any(node.is_changing for node in siblings):
            self._remove_duplicate_entries(siblings)
        for node in siblings:
            if node.level:
                self._visit_children(node)
            else:
                self._add_leaf(node)

    def _remove_duplicate_entries(self, siblings: list[_Node]) -> None:
        """Removes from each node of version 0 the entries that a sibling also has, as recovery
        does."""
        size = ENTRY_HEAD.size if siblings[0].level else self.anchor.entry_bytes
        node_counts = Counter(key for node in siblings for key in {e[:size] for e in node.entries})
        for node in siblings:
            if node.is_changing:
                shared = {entry[:size] for entry in node.entries if node_counts[entry[:size]] > 1}
                node.entries = [entry for entry in node.entries if entry[:size] not in shared]
                node_counts.subtract(shared)

    def _visit_children(self, node: _Node) -> None:
        if not node.entries:
            self._record_loss(node.box, nodes=1)
        children, boxes = [], []
        for entry in node.entries:
            page, box = ENTRY_HEAD.unpack_from(entry)[2], self.anchor.unpack_box(entry)
            if entry != rtree.pack_child(self.anchor, page, box) or not rtree.is_valid_box(box):
                self._faults.append(f"node {node.page} has a malformed entry")
                box = node.box
            else:
                boxes.append(box)
            if child := self._load_node(page, node.level - 1, box):
                children.append(child)
        self._check_box(node, rtree.compute_bounding_box(boxes))
        self._visit_nodes(children)

    def _add_leaf(self, node: _Node) -> None:
        valid_entries, boxes = [], []
        for entry in node.entries:
            box = self.anchor.unpack_box(entry)
            if not rtree.is_valid_box(box):
                self._record_loss(node.box, entries=1)
            elif entry[:WORD_BYTES] in self._entry_keys:
                self._faults.append(f"leaf {node.page} repeats an entry")
            else:
                self._entry_keys.add(entry[:WORD_BYTES])
                valid_entries.append(entry)
                if self.anchor.name and rtree.is_loss_marker(entry):
                    self.index.has_loss_marker = True
                boxes.append(box)
        bounding_box = rtree.compute_bounding_box(boxes)
        self._check_box(node, bounding_box)
        is_intact = node.is_intact and len(valid_entries) == len(node.entries)
        self.index.leaves.append(Leaf(node.page, b"".join(valid_entries), bounding_box, is_intact))

    def _check_box(self, node: _Node, bounding_box: Box) -> None:
        if (
            node.box
            and bounding_box
            and rtree.compute_bounding_box([node.box, bounding_box]) != node.box
        ):
            self._faults.append(f"node {node.page} exceeds its bounding box")

    def _record_loss(self, box: Box, *, nodes: int = 0, entries: int = 0) -> None:
        self._lost_nodes += nodes
        self._lost_entries += entries
        self._lost_boxes.append(box)

    def _is_unowned(self, page: int) -> bool:
        pages = slice(page, page + self.anchor.node_pages)
        return (
            self.state.is_allocatable(page, self.anchor.node_pages)
            and not any(self.state.page_states[pages])
            and not (self._excluded_pages and any(self._excluded_pages[pages]))
        )

    def _claim_node(self, page: int, level: int | None) -> int | None:
        """Claims the node at `page` and returns its level. Returns None unless the pages are
        unowned and hold a node of this tree at `level` (at any level if that is None)."""
        state, count = self.state, self.anchor.node_pages
        if not self._is_unowned(page) or state.probe_bad_page(page):
            return None
        offset, seed = page * PAGE_BYTES + STATE_BYTES, layout.get_offset_seed(page * PAGE_BYTES)
        identity = state.read(offset, NODE_IDENTITY.size)
        if not layout.has_valid_checksum(identity, seed):
            identity = state.correct(identity, offset, seed, "index node", 0) or identity
        level = NODE_IDENTITY.unpack(identity)[3] if level is None else level
        if level >= rtree.MAX_LEVELS or identity != rtree.pack_identity(
            page, self.anchor.id, level
        ):
            return None
        state.page_states[page : page + count] = [METADATA] * count
        self.index.node_count += 1
        return level

    def _load_node(self, page: int, level: int | None, box: Box) -> _Node | None:
        if (level := self._claim_node(page, level)) is None:
            self._record_loss(box, nodes=1)
            return None
        head = self.state.read(page * PAGE_BYTES, NODE_HEAD.size)
        stored, *_, checksums, logged, mark, reserved = NODE_HEAD.unpack(head)
        has_live_log = mark == rtree.compute_log_mark(page, logged)
        is_valid = self._is_valid_state(stored, level) and not any(reserved)
        is_one_word = rtree.FIRST_SLOT_BIT + self.anchor.width <= 8 * WORD_BYTES
        if any(checksums) and not self.state.superblock.is_format_2:
            is_valid = False
        elif any(checksums) and (is_one_word or not has_live_log):
            verified = _verify_node_state(page, stored, layout.PAIR.unpack(checksums))
            if verified is None and is_valid:
                self._record_loss(
                    box, nodes=1
                )  # entries may be missing, or deleted ones may be present
            is_valid, stored = is_valid and verified == stored, verified or stored
        if has_live_log and self._is_valid_state(logged, level):
            stored = logged
        elif has_live_log:
            is_valid = False
        if not is_valid:
            self._faults.append(f"node {page} has a malformed header")
            if not self._is_valid_state(stored, level):
                self._record_loss(box, nodes=1)  # its bitmap is unverified too
        if any(map(self.state.probe_bad_page, range(page + 1, page + self.anchor.node_pages))):
            self._faults.append(f"node {page} has a bad page")
            is_valid = False
        node_state = int.from_bytes(stored, "little")
        is_changing = not node_state & rtree.VERSION_MASK
        self._changing_node_count += is_changing or has_live_log
        node = _Node(
            page, level, [], is_changing, is_valid and not (is_changing or has_live_log), box
        )
        self._load_entries(node, node_state >> rtree.FIRST_SLOT_BIT)
        return node

    def _is_valid_state(self, raw: bytes, level: int) -> bool:
        node_state = int.from_bytes(raw, "little")
        is_leaf = bool(node_state & rtree.LEAF_BIT)
        return (
            is_leaf == (level == 0) and not node_state >> rtree.FIRST_SLOT_BIT + self.anchor.width
        )

    def _load_entries(self, node: _Node, bitmap: int) -> None:
        size, tree_id = self.anchor.entry_bytes, self.anchor.id
        covered = ENTRY_HEAD.size if node.level else size
        offset = node.page * PAGE_BYTES + NODE_HEAD.size
        data = self.state.read(offset, min(bitmap.bit_length(), self.anchor.width) * size)
        for slot, start in enumerate(range(0, len(data), size)):
            if not bitmap >> slot & 1:
                continue
            entry = data[start : start + size]
            if layout.has_valid_checksum(entry[:covered], tree_id):
                node.entries.append(entry)
            elif head := self.state.correct(
                entry[:covered], offset + start, tree_id, "index entry", 0
            ):
                node.entries.append(head + entry[covered:])
            else:
                self._record_loss(node.box, nodes=node.level > 0, entries=node.level == 0)
                node.is_intact = False
