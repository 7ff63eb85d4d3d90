"""Detects the R-tree splits and merges that a workload has caused."""

from array import array

from pmfs.crash.operation import TreeChanges
from pmfs.crash.recording.trace import Event, Store
from pmfs.crash.simulation.session import Session
from pmfs.engine import ffi
from pmfs.engine.media import PAGE_BYTES

_HEADER_TYPE = "struct rtree_node"
_NODE_MAGIC = b"pnod"


def get_node_levels(session: Session) -> list[int]:
    """Returns the level of every node of every tree."""
    base, levels = session.media.pointer.base, []
    for tree in session.indexes.catalog.trees:
        for page in array("I", tree.walk().pages):
            if _is_node_header(ffi.buffer(base + page * PAGE_BYTES, ffi.sizeof(_HEADER_TYPE))[:]):
                levels.append(ffi.cast(f"{_HEADER_TYPE} *", base + page * PAGE_BYTES).level)
    return levels


def compute_tree_changes(before: list[int], after: list[int], events: list[Event]) -> TreeChanges:
    """Summarizes the node levels `before` and `after` a workload, and its stores in `events`."""
    growth = [after.count(level) - before.count(level) for level in range(max(before + after) + 1)]
    while growth and not growth[-1]:
        growth.pop()
    stores = [event for event in events if isinstance(event, Store) and "rtree" in event.site]
    created_count = sum(_is_node_header(store.data) for store in stores)
    log_offset = ffi.offsetof(_HEADER_TYPE, "logged_state")
    return TreeChanges(
        tuple(growth),
        copies=created_count > sum(max(change, 0) for change in growth),
        logs=any(store.offset % PAGE_BYTES == log_offset for store in stores),
    )


def _is_node_header(data: bytes) -> bool:
    return data.startswith(_NODE_MAGIC, ffi.offsetof(_HEADER_TYPE, "magic"))
