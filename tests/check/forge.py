"""Corrupts selected structures in a pool image, with or without valid checksums."""

import os
import random

from crc32c import crc32c

from pmfs.check.checker import scan_image
from pmfs.check.format import layout
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.file_log import iter_used_slots
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES, SLOTS_PER_PAGE
from pmfs.check.format.superblock import get_word_offset
from pmfs.check.inspect import find_node
from pmfs.check.passes.transactions import pack_tx_log
from pmfs.check.repair.writer import Writer

EXTENT_FIELDS = [
    "checksum",
    "kind",
    "flags",
    "length",
    "epoch",
    "file_page",
    "first_page",
    "following",
    "page_count",
    "size_bytes",
    "time_ns",
    "reserved",
]


class MemoryMedium:
    """Applies stores to an in-memory image, and records them in `batches`, one list per fence."""

    def __init__(self, image):
        self.image = image
        self.batches = [[]]

    def store(self, offset, data):
        assert offset + len(data) <= len(self.image)
        self.image[offset : offset + len(data)] = data
        self.batches[-1].append((offset, bytes(data)))

    def store_word(self, offset, word):
        assert offset % 8 == 0
        self.store(offset, word.to_bytes(8, "little"))

    def fence(self):
        self.batches.append([])


class Forge:
    """A mutable copy of a pool image. Lookups use a scan of the original image, so they do not
    reflect the changes."""

    def __init__(self, image):
        self.image = bytearray(image)
        self.check_state = scan_image(bytes(image))
        self.writer = Writer(self.check_state, MemoryMedium(self.image))

    def get_node(self, path):
        """Returns the node at `path`. Hidden inodes are named `<system>`, `<snapshots>` and
        `<checksums>`, and a snapshot's map is its name in angle brackets."""
        check_state = self.check_state
        if not path.startswith("<"):
            return find_node(check_state, os.fsencode(path))
        hidden = {snapshot.name: snapshot.map for snapshot in check_state.snapshots}
        hidden |= {b"system": check_state.system, b"snapshots": check_state.snapshots_directory}
        return hidden.get(os.fsencode(path[1:-1])) or {"<checksums>": check_state.checksums}[path]

    def get_older_version(self, path):
        offset = self.get_node(path).version.offset ^ layout.VERSION_BYTES
        return layout.unpack_version(self.check_state.read(offset, layout.VERSION_BYTES), offset)

    def write_bytes(self, offset, data):
        self.image[offset : offset + len(data)] = data

    def flip_byte(self, offset):
        self.image[offset] ^= 0x5A

    def randomize_bytes(self, offset, size):
        self.write_bytes(offset, random.Random(offset).randbytes(size))

    def wipe_page(self, page):
        self.write_bytes(page * PAGE_BYTES, bytes(PAGE_BYTES))

    def write_sealed_word(self, offset, value):
        self.write_bytes(offset, layout.seal(value, offset))

    def set_super_word(self, index, value):
        for copy in self.check_state.superblock.offsets:
            self.write_sealed_word(get_word_offset(copy, index), value)

    def write_superblock_record(self, offset, raw):
        self.write_bytes(offset, layout.add_checksum(raw, crc32c(self.check_state.superblock.uuid)))

    def save_space(self, **changes):
        saved = self.check_state.saved_space._replace(**changes)
        runs = saved.free_pages, saved.inodes
        records = [b"".join(layout.PAIR.pack(*run) for run in run_list) for run_list in runs]
        records.append(layout.U32.pack(saved.deep_pages))
        records.append(b"".join(layout.TRIPLE.pack(*share) for share in saved.shares))
        for index, value in enumerate(self.writer.write_records(records), 5):
            self.set_super_word(index, value)

    def set_inode(self, path, **fields):
        version = self.get_node(path).version
        changed = version._replace(record=version.record._replace(**fields))
        self.write_bytes(version.offset, layout.pack_version(changed))

    def get_cell_offset(self, path):
        return self.get_node(path).version.offset & -layout.CELL_BYTES

    def get_link_offset(self, path, index):
        """Returns the offset of `next_page` in page `index` of the log of `path`."""
        return self.get_node(path).log_pages[index] * PAGE_BYTES + layout.LOG_HEADER.size

    def get_slot_offsets(self, path):
        """Returns the offset of each used slot in the log of `path`, by position."""
        node, offsets_by_position = self.get_node(path), {}
        for page in node.log_pages:
            data = self.check_state.read_page(page)
            for position, start, _ in iter_used_slots(data, layout.LOG_HEADER.unpack_from(data)[3]):
                if position < node.record.log.position or node.extents:
                    offsets_by_position[position] = page * PAGE_BYTES + start
        return offsets_by_position

    def get_blank_slot(self, path):
        """Returns the position and offset of the slot after the last log entry of `path`."""
        position, offset = max(self.get_slot_offsets(path).items())
        assert (position + 1) % SLOTS_PER_PAGE
        return position + 1, offset + SLOT_BYTES

    def set_entry(self, path, position, offset=None, **fields):
        """Sets `fields` in the extent entry at `position`. With `offset`, stores a modified copy of
        the first entry there instead."""
        slots = self.get_slot_offsets(path)
        source = slots[min(slots) if offset else position]
        old = dict(
            zip(EXTENT_FIELDS, layout.EXTENT_ENTRY.unpack_from(self.image, source), strict=True)
        )
        slot = layout.EXTENT_ENTRY.pack(*(old | fields).values())
        seed = layout.get_entry_seed(self.get_node(path).record.log.id, position)
        self.write_bytes(offset or source, layout.add_checksum(slot, seed))

    def get_name_record(self, path):
        node = self.get_node(path)
        return layout.Name(node.ino, node.record.generation, node.record.mode >> 12)

    def set_names(self, path, changes):
        """Applies `changes` to the names in the directory `path`. A value of None removes the
        name."""
        names = dict(self.get_node(path).names) | {os.fsencode(k): v for k, v in changes.items()}
        names = {name: target for name, target in names.items() if target}
        self.set_inode(path, log=self.writer.write_names(names), size_bytes=len(names))

    def get_index(self, key):
        """Returns the index named `key`, or the attribute index that has `key` dimensions."""
        return next(
            i for i in self.check_state.indexes if key == (i.anchor.name or i.anchor.dimensions)
        )

    def get_node_state(self, page):
        offset = page * PAGE_BYTES
        return int.from_bytes(self.image[offset : offset + rtree.STATE_BYTES], "little")

    def set_node_state(self, page, state):
        self.write_bytes(page * PAGE_BYTES, state.to_bytes(rtree.STATE_BYTES, "little"))

    def _iterate_tree_slots(self, key, page):
        anchor, state = self.get_index(key).anchor, self.get_node_state(page)
        for slot in range(anchor.width):
            bit = 1 << rtree.FIRST_SLOT_BIT + slot
            offset = page * PAGE_BYTES + rtree.NODE_HEAD.size + slot * anchor.entry_bytes
            yield offset, bit, bool(state & bit)

    def get_node_entries(self, key, page):
        """Returns the offset and bytes of each entry in the node at `page` of the index `key`."""
        size, slots = self.get_index(key).anchor.entry_bytes, self._iterate_tree_slots(key, page)
        return [
            (offset, bytes(self.image[offset : offset + size]))
            for offset, _, is_used in slots
            if is_used
        ]

    def add_entry(self, key, page, entry):
        offset, bit, _ = next(slot for slot in self._iterate_tree_slots(key, page) if not slot[2])
        self.write_bytes(offset, entry)
        self.set_node_state(page, self.get_node_state(page) | bit)

    def find_emptiest_leaf(self, key):
        return min(self.get_index(key).leaves, key=lambda leaf: len(leaf.entries)).page

    def begin_transaction(self, paths, *, logged_paths=None, number=5):
        """Writes an uncommitted transaction that sets each of `paths` to mode 0600, and returns the
        offsets of the new versions by path. Transaction log `number` lists `logged_paths`, or else
        all `paths`."""
        timestamp = number << layout.CLOCK_BITS | 1000
        offsets = {}
        for path in paths:
            version = layout.make_sibling(self.get_node(path).version, 1)
            record = version.record._replace(mode=version.record.mode & ~0o777 | 0o600)
            version = version._replace(timestamp=timestamp, record=record)
            self.write_bytes(version.offset, layout.pack_version(version))
            offsets[path] = version.offset
        listed = [offsets[path] for path in logged_paths or paths]
        self.write_bytes(layout.get_tx_log_offset(number), pack_tx_log(number, timestamp, listed))
        return offsets
