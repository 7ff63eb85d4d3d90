"""Selects the empty, incomplete indexes that a repair adds if an anchor may be destroyed.

No checksum verifies the name that remains in a damaged anchor, and a name in a snapshot may belong
to a dropped index. A repair therefore always adds a placeholder too, which represents any other
name.
"""

import secrets
from itertools import count

from pmfs.base.boxes import DEFAULT_DIMENSIONS, PLACEHOLDER_INDEX_PREFIX
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.index_dump import read_dump_anchor
from pmfs.check.format.layout import ROOT_INODE
from pmfs.check.passes.indexes import parse_damaged_anchor
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState


def list_replacement_anchors(state: CheckState) -> list[rtree.Anchor]:
    """Returns an anchor for each index to add. An interrupted repair may have added some."""
    if not any(problem.kind is Kind.INDEX_LOST for problem in state.problems):
        return []
    root = state.nodes.get(ROOT_INODE)
    root_uid = root.record.uid if root else 0
    complete_names = {index.anchor.name for index in state.indexes if not index.is_incomplete}
    names = (PLACEHOLDER_INDEX_PREFIX + b"%d" % number for number in count(1))
    placeholder_name = next(name for name in names if name not in complete_names)
    candidates = {placeholder_name: (root_uid, DEFAULT_DIMENSIONS)}
    if remains := parse_damaged_anchor(state):
        name, dimensions = remains
        candidates[name] = root_uid, dimensions
    for snapshot in state.snapshots:
        for node in snapshot.index_dumps:
            anchor = read_dump_anchor(state, node)
            candidates[anchor.name] = anchor.owner_uid, anchor.dimensions
    existing_names = {index.anchor.name for index in state.indexes if not index.is_misnamed}
    return [
        create_anchor(name, dimensions, owner_uid)
        for name, (owner_uid, dimensions) in candidates.items()
        if name and name not in existing_names and b"\0" not in name
    ]


def create_anchor(name: bytes, dimensions: int, owner_uid: int) -> rtree.Anchor:
    anchor = rtree.Anchor(secrets.randbits(32), owner_uid, dimensions, 0, 1, name)
    return anchor._replace(width=min(anchor.capacity, rtree.NARROW_WIDTH))
