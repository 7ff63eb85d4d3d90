"""Named cases of damage to the sample pool's R-trees."""

from pmfs.base.boxes import BOX_XATTR
from pmfs.check.format import layout
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES
from pmfs.check.problems import Kind
from tests.check.cases import register_case

CHUNKS, WIDE, PLANE = b"chunks", b"wide", 2


def set_box_attribute(forge, path, value):
    record = bytes([len(BOX_XATTR)]) + BOX_XATTR + value
    forge.set_inode(path, attributes=forge.writer.write_records([record]))


def change_anchor(forge, key, **fields):
    index = forge.get_index(key)
    forge.write_bytes(
        index.page * PAGE_BYTES, rtree.pack_anchor(index.page, index.anchor._replace(**fields))
    )


def set_link(forge, key, page):
    forge.write_sealed_word(forge.get_index(key).page * PAGE_BYTES + rtree.NEXT_OFFSET, page)


def set_child(forge, key, parent, page=None, box=None):
    """Sets the child `page` or the `box` of the first entry in the inner node `parent`."""
    anchor, (offset, old) = forge.get_index(key).anchor, forge.get_node_entries(key, parent)[0]
    page = page or rtree.ENTRY_HEAD.unpack_from(old)[2]
    forge.write_bytes(offset, rtree.pack_child(anchor, page, box or anchor.unpack_box(old)))


def get_first_child(forge, key):
    return rtree.ENTRY_HEAD.unpack_from(
        forge.get_node_entries(key, forge.get_index(key).root_page)[0][1]
    )[2]


def get_first_leaf(forge, key):
    return forge.get_index(key).leaves[0].page


def interrupt_split(forge):
    """Leaves a leaf at version 0 that still contains an entry of its sibling."""
    parent = get_first_child(forge, CHUNKS)
    leaf_page, sibling = (
        rtree.ENTRY_HEAD.unpack_from(e)[2] for _, e in forge.get_node_entries(CHUNKS, parent)[:2]
    )
    forge.add_entry(CHUNKS, leaf_page, forge.get_node_entries(CHUNKS, sibling)[0][1])
    leaves = [leaf for leaf in forge.get_index(CHUNKS).leaves if leaf.page in (leaf_page, sibling)]
    set_child(forge, CHUNKS, parent, box=rtree.compute_bounding_box(leaf.box for leaf in leaves))
    forge.set_node_state(leaf_page, forge.get_node_state(leaf_page) & ~rtree.VERSION_MASK)


def leave_live_bitmap_log(forge):
    """Leaves a leaf whose slot bitmap is valid only in its logged state."""
    page = get_first_leaf(forge, WIDE)
    logged = forge.check_state.read(page * PAGE_BYTES, rtree.STATE_BYTES)
    mark = layout.U64.pack(rtree.compute_log_mark(page, logged))
    forge.write_bytes(page * PAGE_BYTES + rtree.LOGGED_STATE_OFFSET, logged + mark)
    forge.set_node_state(page, rtree.LEAF_BIT)


def leave_stale_entries(forge):
    for key in PLANE, CHUNKS:
        anchor, page = forge.get_index(key).anchor, forge.find_emptiest_leaf(key)
        entry = forge.get_node_entries(key, page)[0][1]
        head = rtree.ENTRY_HEAD.pack(0, 1, forge.get_node("/empty").ino, 7, 0, 0)
        forge.add_entry(key, page, layout.add_checksum(head + entry[len(head) :], anchor.id))


CRASH_LEFTOVERS = [interrupt_split, leave_live_bitmap_log, leave_stale_entries]
for leftover in CRASH_LEFTOVERS:
    register_case(Kind.RECOVERY_NEEDED)(leftover)


@register_case(Kind.FLIPPED_BYTE, crashed=True)
def flip_byte_in_each_tree_structure(forge):
    index = forge.get_index(CHUNKS)
    for start in 200, rtree.ROOT_OFFSET, rtree.NEXT_OFFSET:
        forge.flip_byte(index.page * PAGE_BYTES + start)
    forge.flip_byte(index.root_page * PAGE_BYTES + 50)
    forge.flip_byte(forge.get_node_entries(CHUNKS, index.root_page)[0][0] + 8)
    forge.flip_byte(forge.get_node_entries(CHUNKS, get_first_leaf(forge, CHUNKS))[0][0] + 40)


@register_case(Kind.INODE_FIELD, "/")
def set_birth_time_in_root(forge):
    forge.set_inode("/", reserved=1)


@register_case(Kind.VERSION_LOST, "/", changes=["/"])
def corrupt_newer_root_version(forge):
    forge.randomize_bytes(forge.get_node("/").version.offset, 128)


@register_case(Kind.ROOT_LOST, "/", changes=["/"], crashed=True)
def corrupt_root_cell_after_crash(forge):
    forge.randomize_bytes(forge.get_cell_offset("/"), 256)


@register_case(Kind.LOG_BROKEN, "/empty-dir", changes=["/empty-dir"])
def point_log_at_anchor_page(forge):
    page = forge.get_index(CHUNKS).page
    root = forge.writer.write_records([b"\6user.a" + bytes(500)])
    tail_offset = 5 * SLOT_BYTES
    old_log = forge.image[
        root.head_page * PAGE_BYTES + tail_offset : (root.head_page + 1) * PAGE_BYTES
    ]
    forge.write_bytes(page * PAGE_BYTES + tail_offset, old_log)
    forge.wipe_page(root.head_page)
    forge.set_inode("/empty-dir", attributes=root._replace(head_page=page))


@register_case(Kind.INDEX_CHAIN)
def create_anchor_chain_cycle(forge):
    set_link(forge, CHUNKS, forge.get_index(CHUNKS).page)


@register_case(Kind.INDEX_CHAIN)
def truncate_anchor_chain(forge):
    set_link(forge, CHUNKS, 0)


@register_case(Kind.INDEX_UNVERIFIED, crashed=True)
def set_first_anchor_out_of_range(forge):
    forge.set_inode("/", first_anchor=2**31)


@register_case(Kind.INDEX_CHAIN, crashed=True)
def flip_byte_of_unlinked_anchor(forge):
    forge.randomize_bytes(forge.get_index(CHUNKS).page * PAGE_BYTES + rtree.NEXT_OFFSET, 8)
    forge.flip_byte(forge.get_index(WIDE).page * PAGE_BYTES + 149)


@register_case(Kind.INDEX_LOST, loses=[CHUNKS])
def wipe_anchor(forge):
    forge.wipe_page(forge.get_index(CHUNKS).page)


@register_case(Kind.INDEX_LOST, loses=[WIDE], crashed=True)
def set_width_above_node_capacity(forge):
    change_anchor(forge, WIDE, node_pages=1)


@register_case(Kind.INDEX_NAME, loses=[WIDE])
def duplicate_index_name(forge):
    change_anchor(forge, WIDE, name=CHUNKS)


@register_case(Kind.INDEX_NAME, loses=[WIDE])
def set_invalid_index_name(forge):
    change_anchor(forge, WIDE, name=b"a\0b")


@register_case(Kind.INDEX_NAME, loses=[b"unused"])
def duplicate_attribute_index(forge):
    change_anchor(forge, b"unused", name=b"")


@register_case(Kind.INDEX_TREE)
def wipe_attribute_index_leaf(forge):
    forge.wipe_page(get_first_leaf(forge, PLANE))


@register_case(Kind.INDEX_TREE, crashed=True)
def wipe_attribute_index_root(forge):
    forge.wipe_page(forge.get_index(PLANE).root_page)


@register_case(Kind.INDEX_TREE)
def set_box_outside_child(forge):
    set_child(forge, WIDE, forge.get_index(WIDE).root_page, box=(-9.0,) * 8)


@register_case(Kind.INDEX_TREE)
def drop_subtree_from_bitmap(forge):
    root = forge.get_index(CHUNKS).root_page
    slots = forge.get_node_state(root) >> rtree.FIRST_SLOT_BIT
    forge.set_node_state(
        root, forge.get_node_state(root) ^ (slots & -slots) << rtree.FIRST_SLOT_BIT
    )


@register_case(Kind.INDEX_TREE)
def duplicate_entry(forge):
    page = forge.find_emptiest_leaf(CHUNKS)
    forge.add_entry(CHUNKS, page, forge.get_node_entries(CHUNKS, page)[0][1])


@register_case(Kind.INDEX_ENTRIES)
def link_node_to_itself(forge):
    set_child(
        forge, CHUNKS, forge.get_index(CHUNKS).root_page, page=forge.get_index(CHUNKS).root_page
    )


@register_case(Kind.INDEX_ENTRIES)
def link_child_of_wrong_level(forge):
    set_child(forge, CHUNKS, forge.get_index(CHUNKS).root_page, page=get_first_leaf(forge, CHUNKS))


@register_case(Kind.INDEX_ENTRIES)
def set_bitmap_bit_beyond_width(forge):
    forge.set_node_state(
        get_first_leaf(forge, WIDE), forge.get_node_state(get_first_leaf(forge, WIDE)) | 1 << 300
    )


@register_case(Kind.INDEX_ENTRIES, loses=[CHUNKS], crashed=True)
def wipe_named_index_leaf(forge):
    forge.wipe_page(get_first_leaf(forge, CHUNKS))


@register_case(Kind.INDEX_ENTRIES, loses=[WIDE])
def corrupt_named_index_entry(forge):
    forge.randomize_bytes(
        forge.get_node_entries(WIDE, get_first_leaf(forge, WIDE))[0][0], SLOT_BYTES
    )


@register_case(Kind.INDEX_ENTRIES, loses=[CHUNKS])
def invert_entry_box(forge):
    anchor, (offset, entry) = (
        forge.get_index(CHUNKS).anchor,
        forge.get_node_entries(CHUNKS, get_first_leaf(forge, CHUNKS))[0],
    )
    inverted = entry[: rtree.ENTRY_HEAD.size] + anchor.box.pack(*anchor.unpack_box(entry)[::-1])
    forge.write_bytes(offset, layout.add_checksum(inverted, anchor.id))


@register_case(Kind.INDEX_ENTRIES, loses=[CHUNKS])
def make_nodes_overlap(forge):
    change_anchor(forge, CHUNKS, node_pages=2)


@register_case(Kind.BOX_UNINDEXED, "/empty", changes=["/empty", "/dir/sub"])
def add_unindexed_boxes(forge):
    set_box_attribute(forge, "/empty", b"5,6")
    set_box_attribute(forge, "/dir/sub", b"0,0,3,3")


@register_case(Kind.BOX_MALFORMED, "/dir/sub", changes=["/dir/sub"])
def invert_attribute_box(forge):
    set_box_attribute(forge, "/dir/sub", b"2,1")
