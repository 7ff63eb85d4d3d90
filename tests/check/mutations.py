"""Random corruption of metadata, either raw or forged with valid checksums."""

import math
import struct
from typing import NamedTuple

from crc32c import crc32c

from pmfs.check.checker import scan_image
from pmfs.check.format import layout
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.file_log import iter_used_slots
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES, VERSION_BYTES, WORD_BYTES
from pmfs.check.format.superblock import WORDS, get_word_offset
from pmfs.check.passes.transactions import pack_tx_log

BOUNDARY_VALUES = [
    0,
    1,
    2,
    10,
    11,
    12,
    63,
    64,
    1024,
    1025,
    4095,
    4096,
    2**16,
    2**31,
    2**32 - 2,
    2**32 - 1,
]
COORDINATES = [math.nan, math.inf, -math.inf, -0.0, 1e308, -5.0, 3.0]
FILE_TYPES = [kind << 12 | 0o644 for kind in (1, 2, 4, 6, 8, 10, 12)]


class Structure(NamedTuple):
    offset: int
    size: int
    seed: int
    has_checksum_last: bool = False


def create_structure(offset, size):
    """Returns a Structure whose checksum seed derives from its `offset`."""
    return Structure(offset, size, layout.get_offset_seed(offset), size == WORD_BYTES)


class Mutator:
    def __init__(self, image):
        self.image = image
        self.check_state = check_state = scan_image(image)
        nodes = check_state.nodes.values()
        copies = check_state.superblock.offsets
        self.versions = [create_structure(node.version.offset, VERSION_BYTES) for node in nodes]
        logged_versions = [
            create_structure(n.version.offset, VERSION_BYTES) for n in nodes if n.log_pages
        ]
        self.groups = [
            [Structure(copy, 64, 0, True) for copy in copies]
            + [
                create_structure(get_word_offset(copy, i), WORD_BYTES)
                for copy in copies
                for i in range(len(WORDS))
            ],
            [
                create_structure(page * PAGE_BYTES + slot * WORD_BYTES, WORD_BYTES)
                for page in check_state.pointer_pages.values()
                for slot in (0, 1, 2, 3, 31, 511)
            ],
            [
                create_structure(page * PAGE_BYTES + start, VERSION_BYTES)
                for page in check_state.cell_pages.values()
                for start in range(0, PAGE_BYTES, VERSION_BYTES)
            ],
            self.versions,
            logged_versions,
            logged_versions,
        ]
        logs = [(n.record.log, n.log_pages, bool(n.extents)) for n in nodes]
        logs += [(n.record.attributes, n.attribute_pages, False) for n in nodes]
        if check_state.saved_space:
            logs += [
                (check_state.superblock.saved_space_root, check_state.saved_space.own_pages, False)
            ] * 3
        self.logs = [self._list_log_structures(*log) for log in logs if log[1]]
        self.tree_nodes, self.boxes = [], []
        self.trees = [self._list_tree_structures(index) for index in check_state.indexes]

    def _list_tree_structures(self, index):
        """Returns the Structures of `index` in groups: anchor, node headers, inner and leaf
        entries."""
        anchor, start = index.anchor, index.page * PAGE_BYTES
        anchors = [create_structure(start, rtree.ANCHOR.size)]
        anchors += [
            create_structure(start + field_offset, WORD_BYTES)
            for field_offset in (rtree.ROOT_OFFSET, rtree.NEXT_OFFSET)
        ]
        heads, children, entries = [], [], []
        queue = [(index.root_page, index.levels - 1)]
        for page, level in queue:
            start = page * PAGE_BYTES
            self.tree_nodes.append(page)
            identity = start + rtree.STATE_BYTES, rtree.NODE_IDENTITY.size
            heads.append(Structure(*identity, layout.get_offset_seed(start)))
            state = int.from_bytes(self.check_state.read(start, rtree.STATE_BYTES), "little")
            for slot in range(anchor.width):
                field_offset = start + rtree.NODE_HEAD.size + slot * anchor.entry_bytes
                if not state >> rtree.FIRST_SLOT_BIT + slot & 1:
                    continue
                if level:
                    children.append(Structure(field_offset, rtree.ENTRY_HEAD.size, anchor.id))
                    queue.append(
                        (rtree.ENTRY_HEAD.unpack_from(self.image, field_offset)[2], level - 1)
                    )
                    self.boxes += range(
                        field_offset + rtree.ENTRY_HEAD.size, field_offset + anchor.entry_bytes, 8
                    )
                else:
                    entries.append(Structure(field_offset, anchor.entry_bytes, anchor.id))
        return [group for group in (anchors, heads, children, entries) if group]

    def _list_log_structures(self, root, pages, is_file):
        """Returns two lists of Structures for the log in `pages`: headers and links, and
        entries."""
        links, entries = [], []
        for page in pages:
            offset, data = page * PAGE_BYTES, self.check_state.read_page(page)
            links += [
                create_structure(offset, layout.LOG_HEADER.size),
                create_structure(offset + 56, WORD_BYTES),
            ]
            entries += [
                Structure(offset + start, SLOT_BYTES, layout.get_entry_seed(root.id, position))
                for position, start, _ in iter_used_slots(
                    data, layout.LOG_HEADER.unpack_from(data)[3]
                )
                if is_file or position < root.position
            ]
        return links, entries

    def mutate(self, rng, *, is_forged):
        image = bytearray(self.image)
        tree_probability = rng.choice([0, 0, 0.5, 1])
        for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
            links, entries = rng.choice(self.logs)
            group = rng.choice([*self.groups, links, links, entries, entries, entries, entries])
            if rng.random() < tree_probability:
                group = rng.choice(rng.choice(self.trees))
                if is_forged and rng.random() < 0.4:
                    self._forge_node(rng, image)
                    continue
            if not is_forged:
                _corrupt_structure(rng, image, rng.choice(group))
            elif rng.random() < 0.05:
                self._forge_transaction(rng, image)
            else:
                self._forge(rng, image, rng.choice(group), rng.choice(group))
        return image

    def _forge(self, rng, image, target, other):
        offset, size, seed, has_checksum_last = target
        block = image[offset : offset + size]
        field_offset = rng.randrange(0, size - 4, 4) + (0 if has_checksum_last else 4)
        if size == rtree.ANCHOR.size:
            field_offset = rng.choice(
                [field_offset, 8, 16, 20, 48]
            )  # most other offsets are in the name
        choice = rng.randrange(8)
        if choice == 0:
            block[rng.randrange(size)] = rng.choice([0, 1, 2, 3, 4, 8, 12, 47, 52, 53, 255])
        elif choice == 1 and other.size == size:
            field_offset &= ~7
            end = min(field_offset + rng.choice([8, 16, size]), size)
            block[field_offset:end] = image[other.offset + field_offset : other.offset + end]
        elif choice == 2 and size == VERSION_BYTES:
            block[16:20] = layout.U32.pack(rng.choice([0, *FILE_TYPES]))
        else:
            old = layout.U32.unpack_from(block, field_offset)[0]
            nearby_value = old + rng.choice([-2, -1, 1, 2])
            page, random_value = rng.randrange(self.check_state.page_count + 2), rng.getrandbits(32)
            value = rng.choice(
                [rng.choice(BOUNDARY_VALUES), nearby_value, page, rng.randrange(120), random_value]
            )
            layout.U32.pack_into(block, field_offset, value & layout.MASK32)
        if has_checksum_last:
            block[-4:] = layout.U32.pack(crc32c(block[:-4], seed))
        else:
            block = layout.add_checksum(bytes(block), seed)
        image[offset : offset + size] = block

    def _forge_node(self, rng, image):
        """Changes a field without a checksum: a child's box, a node's state or its logged state."""
        if rng.random() < 0.25:
            struct.pack_into("<d", image, rng.choice(self.boxes), rng.choice(COORDINATES))
            return
        page = rng.choice(self.tree_nodes)
        start = page * PAGE_BYTES
        old = int.from_bytes(image[start : start + rtree.STATE_BYTES], "little")
        flipped = old ^ 1 << rng.randrange(rng.choice([15, 15, 70, 320]))
        state = rng.choice([old, flipped, flipped, old & 0x1FF, old | 0x3F << rtree.FIRST_SLOT_BIT])
        if rng.random() < 0.3:
            state &= ~rtree.VERSION_MASK
        raw = state.to_bytes(rtree.STATE_BYTES, "little")
        if rng.random() < 0.3:
            start += rtree.LOGGED_STATE_OFFSET
            raw += layout.U64.pack(rtree.compute_log_mark(page, raw))
        image[start : start + len(raw)] = raw

    def _forge_transaction(self, rng, image):
        number = rng.choice([0, 1, 127])
        offsets = [
            rng.choice([rng.choice(self.versions).offset, rng.randrange(len(image)) & -64, 2**63])
            for _ in range(rng.choice([1, 2, layout.TX_INLINE_VERSIONS]))
        ]
        timestamp = rng.choice([self.check_state.clocks[number], rng.getrandbits(64), 2**56 - 1])
        field_offset, log = (
            layout.get_tx_log_offset(number),
            bytearray(pack_tx_log(number, timestamp, offsets)),
        )
        if len(offsets) == layout.TX_INLINE_VERSIONS:
            root = rng.choice(list(self.check_state.nodes.values())).record.log
            log[4:8] = layout.U32.pack(rng.choice([29, 30, 2**32 - 1]))
            log[16:32] = layout.LOG_ROOT.pack(*root)
        image[field_offset : field_offset + len(log)] = layout.add_checksum(
            bytes(log), layout.get_offset_seed(field_offset)
        )


def _corrupt_structure(rng, image, target):
    offset, size = target.offset, target.size
    choice = rng.randrange(6)
    if choice < 2:
        image[offset + rng.randrange(size)] ^= 1 << rng.randrange(8)
        return
    size = rng.choice([8, 8, 64, 64, 256, 512, PAGE_BYTES])
    start = (offset + rng.randrange(target.size)) & -size
    fill = [bytes(size), b"\xff" * size, rng.randbytes(size), rng.randbytes(size)][choice - 2]
    image[start : start + size] = fill
