"""A transaction that appends to a file keeps its index entries or fails."""

import errno

import pytest

import pmfs
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.repair.driver import repair_pool
from tests.check.forge import Forge
from tests.check.index_damage import CHUNKS, get_first_leaf
from tests.support.library import expect_errno, write_file
from tests.support.mounts import mount_pool

ENTRY_COUNT = 300
ENCLOSING_BOX = (0, ENTRY_COUNT)


@pytest.fixture
def path(scratch_dir):
    with pmfs.Pool.create(scratch_dir / "pool", "4M") as pool:
        write_file(pool, "file", b"data")
        boxes = [(number, number) for number in range(ENTRY_COUNT)]
        pool.spatial_index(CHUNKS, 1).insert_many(boxes, "file")
    return scratch_dir / "pool"


def apply_damage(path, damage):
    damage(forge := Forge(path.read_bytes()))
    path.write_bytes(forge.image)


def flip_entry_byte(forge):
    finite_leaf = min(forge.get_index(CHUNKS).leaves, key=lambda leaf: leaf.box[1])
    forge.flip_byte(
        forge.get_node_entries(CHUNKS, finite_leaf.page)[0][0] + rtree.ENTRY_HEAD.size - 1
    )


def flip_anchor_byte(forge):
    forge.flip_byte(forge.get_index(CHUNKS).page * PAGE_BYTES + 200)


def append_to_file(transaction):
    with transaction as tx, tx.open("file", "ab") as file:
        file.write(b"+")


@pytest.mark.parametrize("damage", [flip_entry_byte, flip_anchor_byte])
def test_commit_fails_until_the_repair(path, damage):
    apply_damage(path, damage)
    with pmfs.Pool.open(path) as pool:
        with expect_errno(errno.EIO):
            append_to_file(pool.transaction())
        assert pool.stat("file").st_size == 4
        with pool.transaction() as tx:
            tx.write_bytes("unrelated", b"data")
    assert repair_pool(path, allow_loss=False).report.problems == []
    with pmfs.Pool.open(path) as pool:
        append_to_file(pool.transaction())
        assert len(pool.spatial_index(CHUNKS).query(ENCLOSING_BOX)) == ENTRY_COUNT


@pytest.mark.parametrize("is_damaged_again", [False, True])
def test_incomplete_index_does_not_fail_a_commit(path, is_damaged_again):
    apply_damage(path, lambda forge: forge.wipe_page(get_first_leaf(forge, CHUNKS)))
    repair_pool(path, allow_loss=True)
    if is_damaged_again:
        apply_damage(path, flip_entry_byte)
    with pmfs.Pool.open(path) as pool:
        append_to_file(pool.transaction())
        assert pool.stat("file").st_size == 5
    assert repair_pool(path, allow_loss=False).report.problems == []
    with pmfs.Pool.open(path) as pool, expect_errno(errno.EIO):
        pool.spatial_index(CHUNKS).query(ENCLOSING_BOX)


@pytest.mark.slow
def test_error_names_the_index_on_a_mount(path):
    apply_damage(path, flip_entry_byte)
    with mount_pool(path) as mount, pytest.raises(OSError, match="chunks") as raised:
        append_to_file(pmfs.transaction(mount.path))
    assert raised.value.errno == errno.EIO
