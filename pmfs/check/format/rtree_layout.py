"""The structures of the R-trees in docs/format.md."""

import math
from collections.abc import Iterable
from struct import Struct
from typing import NamedTuple

from crc32c import crc32c

from pmfs.base.boxes import Box
from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES, WORD_BYTES

RTREE_ANCHOR_MAGIC = int.from_bytes(b"pree", "little")
RTREE_NODE_MAGIC = int.from_bytes(b"pnod", "little")
RTREE_MAX_DIMENSIONS = 4
RTREE_MAX_NODE_PAGES = 8
MIN_WIDTH, NARROW_WIDTH, MAX_WIDTH = 6, 55, 311
MAX_LEVELS = 32
LEAF_BIT, VERSION_MASK, FIRST_VERSION, FIRST_SLOT_BIT = 1, 0x1FE, 2, 9

ANCHOR = Struct("<4I4H24s256s")  # the sealed root_page and next_page follow
ROOT_OFFSET, NEXT_OFFSET = ANCHOR.size, ANCHOR.size + WORD_BYTES
NODE_HEAD = Struct("<40s4I8s40sQ16s")
STATE_BYTES, LOGGED_STATE_OFFSET = 40, 64
NODE_IDENTITY = Struct("<4I")  # the checksummed fields that follow the state
ENTRY_HEAD = Struct("<4I2Q")  # the box follows
_BOXES = [Struct(f"<{2 * count}d") for count in range(RTREE_MAX_DIMENSIONS + 1)]


class Anchor(NamedTuple):
    id: int
    owner_uid: int
    dimensions: int
    width: int
    node_pages: int
    name: bytes

    @property
    def box(self) -> Struct:
        return _BOXES[self.dimensions]

    @property
    def entry_bytes(self) -> int:
        return ENTRY_HEAD.size + self.box.size

    @property
    def capacity(self) -> int:
        return min((self.node_pages * PAGE_BYTES - NODE_HEAD.size) // self.entry_bytes, MAX_WIDTH)

    def unpack_box(self, entry: bytes) -> Box:
        return self.box.unpack_from(entry, ENTRY_HEAD.size)

    def __str__(self) -> str:
        if self.name:
            return f"index '{self.name.decode(errors='surrogateescape')}'"
        return f"the index of {self.dimensions}-dimensional boxes"


def pack_anchor(page: int, anchor: Anchor) -> bytes:
    raw = ANCHOR.pack(0, RTREE_ANCHOR_MAGIC, *anchor[:-1], len(anchor.name), b"", anchor.name)
    return layout.add_checksum(raw, layout.get_offset_seed(page * PAGE_BYTES))


def parse_anchor(page: int, raw: bytes) -> Anchor | None:
    _, _, *numbers, name_length, _, name = ANCHOR.unpack(raw)
    anchor = Anchor._make([*numbers, name[:name_length]])
    is_valid = (
        1 <= anchor.dimensions <= RTREE_MAX_DIMENSIONS
        and 1 <= anchor.node_pages <= RTREE_MAX_NODE_PAGES
        and MIN_WIDTH <= anchor.width <= anchor.capacity
        and name_length <= layout.NAME_MAX_BYTES
    )
    return anchor if is_valid and raw == pack_anchor(page, anchor) else None


def pack_identity(page: int, tree_id: int, level: int) -> bytes:
    raw = NODE_IDENTITY.pack(0, RTREE_NODE_MAGIC, tree_id, level)
    return layout.add_checksum(raw, layout.get_offset_seed(page * PAGE_BYTES))


def is_tree_page(page: int, data: bytes) -> bool:
    """Returns whether `data` starts with a valid node or anchor header for `page`. The rest of such
    a page may still hold valid structures from its previous use."""
    identity = data[STATE_BYTES : STATE_BYTES + NODE_IDENTITY.size]
    is_node = identity == pack_identity(page, *NODE_IDENTITY.unpack(identity)[2:])
    return is_node or parse_anchor(page, data[: ANCHOR.size]) is not None


def compute_log_mark(page: int, logged_state: bytes) -> int:
    return 1 << 32 | crc32c(
        logged_state, layout.get_offset_seed(page * PAGE_BYTES + LOGGED_STATE_OFFSET)
    )


def compute_state_checksum(page: int, state: int) -> int:
    state = state & ~VERSION_MASK | FIRST_VERSION * bool(state & VERSION_MASK)
    return crc32c(state.to_bytes(STATE_BYTES, "little"), layout.get_offset_seed(page * PAGE_BYTES))


def pack_node(
    page: int, anchor: Anchor, level: int, entries: list[bytes], *, is_format_2: bool = True
) -> bytes:
    state = ((1 << len(entries)) - 1) << FIRST_SLOT_BIT | FIRST_VERSION | LEAF_BIT * (level == 0)
    head = state.to_bytes(STATE_BYTES, "little") + pack_identity(page, anchor.id, level)
    head += layout.U32.pack(compute_state_checksum(page, state)) * 2 * is_format_2
    return head.ljust(NODE_HEAD.size, b"\0") + b"".join(entries)


def pack_child(anchor: Anchor, page: int, box: Box) -> bytes:
    head = layout.add_checksum(ENTRY_HEAD.pack(0, 0, page, 0, 0, 0), anchor.id)
    return head + anchor.box.pack(*box)


def pack_loss_marker(anchor: Anchor) -> bytes:
    """Returns the entry that marks a named index as having lost entries."""
    box = (-math.inf,) * anchor.dimensions + (math.inf,) * anchor.dimensions
    return layout.add_checksum(bytes(ENTRY_HEAD.size) + anchor.box.pack(*box), anchor.id)


def is_loss_marker(entry: bytes) -> bool:
    return ENTRY_HEAD.unpack_from(entry)[2:4] == (0, 0)


def is_valid_box(box: Box) -> bool:
    return all(map(float.__le__, box, box[len(box) // 2 :], strict=False))


def compute_bounding_box(boxes: Iterable[Box]) -> Box:
    """Returns the smallest box that contains all of `boxes`, or an empty tuple if there are
    none."""
    coordinates = list(zip(*boxes, strict=True))
    return (
        *map(min, coordinates[: len(coordinates) // 2]),
        *map(max, coordinates[len(coordinates) // 2 :]),
    )
