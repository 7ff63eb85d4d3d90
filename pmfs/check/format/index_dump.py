"""Validates the file in which a snapshot stores its copy of a named index."""

import hashlib
import stat
from collections.abc import Iterator
from struct import Struct

from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.layout import NAME_MAX_BYTES, PAGE_BYTES
from pmfs.check.state import CheckState, Node

DUMP_HEAD = Struct("<HHIQ256s")
DUMP_ENTRY_BYTES = 96  # includes space for the largest box


def compute_dump_key(index_name: bytes) -> bytes:
    """Returns the name under which a snapshot's map lists the index `index_name`."""
    return b"i" + hashlib.sha256(index_name).hexdigest()[:32].encode()


def find_dump_fault(state: CheckState, key: bytes, node: Node) -> str | None:
    """Returns a description of the first fault in the dump `node`, which a map lists as `key`, or
    None if it is valid."""
    size = node.record.size_bytes
    if not stat.S_ISREG(node.record.mode) or size < DUMP_HEAD.size:
        return "it has no header"
    written = [extent for extent in node.extents if not extent.is_unwritten]
    if sum(extent.page_count for extent in written) * PAGE_BYTES < size:
        return "it has holes"
    pages = (extent.first_page + index for extent in written for index in range(extent.page_count))
    if any(map(state.probe_bad_page, pages)):
        return "it lies in a bad page"
    chunks = _iter_chunks(state, node)
    data = next(chunks)
    anchor, length = _parse_head(data)
    dimensions, width = anchor.dimensions, anchor.width
    if (
        not 1 <= dimensions <= rtree.RTREE_MAX_DIMENSIONS
        or not rtree.MIN_WIDTH <= width <= rtree.MAX_WIDTH
        or length > NAME_MAX_BYTES
        or compute_dump_key(anchor.name) != key
    ):
        return "its header is malformed"
    if (size - DUMP_HEAD.size) % DUMP_ENTRY_BYTES:
        return f"{anchor} ends in a partial entry"
    padding = DUMP_ENTRY_BYTES - anchor.entry_bytes
    boxes = Struct(f"<{rtree.ENTRY_HEAD.size}x{2 * dimensions}d{padding}x")
    data = data[DUMP_HEAD.size :]
    while True:
        complete_bytes = len(data) - len(data) % boxes.size
        if not all(map(rtree.is_valid_box, boxes.iter_unpack(data[:complete_bytes]))):
            return f"{anchor} has an entry without a box"
        if not (next_chunk := next(chunks, b"")):
            return None
        data = data[complete_bytes:] + next_chunk


def read_dump_anchor(state: CheckState, node: Node) -> rtree.Anchor:
    """Returns the fields of the index in `node`, in which `find_dump_fault` finds no fault."""
    return _parse_head(next(_iter_chunks(state, node)))[0]


def _parse_head(data: bytes) -> tuple[rtree.Anchor, int]:
    """Returns the fields of the index, and the stored length of its name."""
    dimensions, width, owner, length, padded = DUMP_HEAD.unpack_from(data.ljust(PAGE_BYTES))
    return rtree.Anchor(0, owner, dimensions, width, 1, padded[:length]), length


def _iter_chunks(state: CheckState, node: Node) -> Iterator[bytes]:
    for extent in node.extents:
        remaining_bytes = node.record.size_bytes - extent.file_page * PAGE_BYTES
        size = min(extent.page_count * PAGE_BYTES, max(remaining_bytes, 0))
        yield state.read(extent.first_page * PAGE_BYTES, size)
