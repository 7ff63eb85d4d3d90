"""After the repair of a destroyed anchor, no query returns an empty result in place of an error."""

import errno

import pytest

import pmfs
from pmfs.check.checker import check_pool
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.layout import CELL_BYTES, PAGE_BYTES, VERSION_BYTES, WORD_BYTES
from pmfs.check.repair.accept_data import accept_data
from pmfs.check.repair.driver import repair_image, repair_pool
from pmfs.fs.volume import Volume
from tests.check.forge import Forge, MemoryMedium
from tests.check.test_repair import generate_crash_images
from tests.support.library import expect_errno, write_file
from tests.support.mounts import mount_pool

BOX, PLACEHOLDER = (0, 0, 1, 1), "lost+found#1"
NAME_OFFSET = 48
# Each value is an offset in the anchor and the bytes to store there.
NAME_INTACT = {
    "checksum": (0, b"\xff" * 4),
    "header": (0, bytes(NAME_OFFSET)),
    "padding": (100, b"\xff" * 220),
}
NAME_LOST = {"page": (0, bytes(PAGE_BYTES)), "name": (NAME_OFFSET + 1, b"??")}


@pytest.fixture
def path(scratch_dir):
    with pmfs.Pool.create(scratch_dir / "pool", "4M") as pool:
        write_file(pool, "file", b"data")
        for name in "older", "chunks", "newer":
            pool.spatial_index(name, 2).insert(BOX, "file")
    return scratch_dir / "pool"


def damage_anchor(path, offset, data):
    forge = Forge(path.read_bytes())
    forge.write_bytes(forge.get_index(b"chunks").page * PAGE_BYTES + offset, data)
    path.write_bytes(forge.image)


def repair_with_loss(path):
    assert repair_pool(path, allow_loss=True).report.problems == []


def assert_is_incomplete(pool, name):
    index = pool.spatial_index(name)
    with expect_errno(errno.EIO):
        index.query((0,) * 2 * index.dimensions)


@pytest.mark.parametrize("damage", NAME_INTACT)
def test_name_in_the_anchor_is_kept(path, damage):
    damage_anchor(path, *NAME_INTACT[damage])
    repair_with_loss(path)
    with pmfs.Pool.open(path) as pool:
        assert pool.spatial_indexes() == ["chunks", PLACEHOLDER, "newer", "older"]
        assert_is_incomplete(pool, "chunks")


def test_name_in_a_snapshot_is_kept(path):
    with pmfs.Pool.open(path) as pool:
        pool.create_snapshot("before")
        pool.spatial_index("chunks").insert(BOX, "file")
    damage_anchor(path, *NAME_LOST["page"])
    repair_with_loss(path)
    with pmfs.Pool.open(path) as pool, pool.open_snapshot("before") as snapshot:
        assert pool.spatial_index("chunks").dimensions == 2
        assert_is_incomplete(pool, "chunks")
        assert len(snapshot.spatial_index("chunks").query(BOX)) == 1


@pytest.mark.parametrize("damage", NAME_LOST)
def test_creation_fails_until_the_placeholder_is_dropped(path, damage):
    damage_anchor(path, *NAME_LOST[damage])
    repair_with_loss(path)
    with pmfs.Pool.open(path) as pool:
        with expect_errno(errno.EIO):
            pool.spatial_index("chunks", 2)
        for name in "older", "newer":
            assert len(pool.spatial_index(name).query(BOX)) == 1
        pool.spatial_index(PLACEHOLDER).drop()
        assert pool.spatial_index("chunks", 2).query(BOX) == []
    assert check_pool(path).problems == []


def test_accept_data_drops_the_placeholder(path):
    damage_anchor(path, *NAME_LOST["page"])
    repair_with_loss(path)
    assert len(accept_data(str(path), lambda *_: None, lambda _: None)) == 1
    with pmfs.Pool.open(path) as pool:
        assert pool.spatial_indexes() == ["newer", "older"]
        assert pool.spatial_index("chunks", 2).query(BOX) == []


def test_foreign_bytes_do_not_become_a_name(path):
    damage_anchor(path, 0, b"secret".rjust(60).ljust(rtree.NEXT_OFFSET, b"\0"))
    repair_with_loss(path)
    with pmfs.Pool.open(path) as pool:
        assert pool.spatial_indexes() == [PLACEHOLDER, "newer", "older"]


def replace_index_and_crash(path):
    """Leaves a dropped "chunks" with one entry in free pages, and an empty one in the chain."""
    with pmfs.Pool.open(path) as pool:
        # The new index comes first, so that it does not reuse the pages of the dropped one.
        catalog = pool._session.volume.namespace.inodes.indexes.catalog
        dropped_tree = catalog.find(b"chunks")
        catalog.add(b"chunks", 2)
        catalog.drop(dropped_tree)
        pool._session.volume.abandon()


def assert_query_fails_after_repair(path, is_interrupted):
    images = [damaged := path.read_bytes()]
    if is_interrupted:
        medium = MemoryMedium(bytearray(damaged))
        repair_image(medium.image, medium, allow_loss=True)
        images = generate_crash_images(damaged, medium.batches)
    for image in images:
        path.write_bytes(image)
        repair_with_loss(path)
        with pmfs.Pool.open(path) as pool, expect_errno(errno.EIO):
            pool.spatial_index("chunks", 2).query(BOX)


def destroy_link(forge):
    forge.randomize_bytes(
        forge.get_index(b"newer").page * PAGE_BYTES + rtree.NEXT_OFFSET, WORD_BYTES
    )


def destroy_root_inode(forge):
    forge.randomize_bytes(forge.get_cell_offset("/"), CELL_BYTES)


def destroy_root_version(forge):
    forge.write_bytes(forge.get_node("/").version.offset, bytes(VERSION_BYTES))


parametrize_interruption = pytest.mark.parametrize(
    "is_interrupted", [False, pytest.param(True, marks=pytest.mark.slow)]
)
parametrize_chain_damage = pytest.mark.parametrize(
    "break_chain", [destroy_link, destroy_root_inode, destroy_root_version]
)


@parametrize_interruption
@pytest.mark.parametrize("damage", ["checksum", *NAME_LOST])
def test_dropped_index_does_not_replace_the_lost_one_after_a_crash(path, damage, is_interrupted):
    replace_index_and_crash(path)
    damage_anchor(path, *(NAME_INTACT | NAME_LOST)[damage])
    assert_query_fails_after_repair(path, is_interrupted)


@parametrize_interruption
@parametrize_chain_damage
def test_dropped_index_is_not_restored_as_complete(path, break_chain, is_interrupted):
    with pmfs.Pool.open(path) as pool:
        pool.spatial_index("chunks").drop()
        pool._session.volume.abandon()
    forge = Forge(path.read_bytes())
    break_chain(forge)
    path.write_bytes(forge.image)
    assert_query_fails_after_repair(path, is_interrupted)


@parametrize_interruption
@parametrize_chain_damage
@pytest.mark.parametrize("is_crashed", [False, True])
def test_loss_of_an_index_and_its_link_is_detected(path, is_crashed, break_chain, is_interrupted):
    if is_crashed:
        Volume.open(path).abandon()
    forge = Forge(path.read_bytes())
    break_chain(forge)
    forge.wipe_page(forge.get_index(b"chunks").page)
    forge.wipe_page(forge.get_index(b"chunks").root_page)
    path.write_bytes(forge.image)
    assert_query_fails_after_repair(path, is_interrupted)


def test_unverified_index_keeps_its_entries_for_accept_data(path):
    Volume.open(path).abandon()
    forge = Forge(path.read_bytes())
    destroy_link(forge)
    path.write_bytes(forge.image)
    assert repair_pool(path, allow_loss=False).repaired == []
    repair_with_loss(path)
    with pmfs.Pool.open(path) as pool:
        assert len(pool.spatial_index("newer").query(BOX)) == 1
        assert_is_incomplete(pool, "older")
    accept_data(str(path), lambda *_: None, lambda _: None)
    with pmfs.Pool.open(path) as pool:
        assert pool.spatial_indexes() == ["chunks", "newer", "older"]
        assert len(pool.spatial_index("older").query(BOX)) == 1


@parametrize_chain_damage
def test_saved_free_space_proves_unlinked_indexes_complete(path, break_chain):
    forge = Forge(path.read_bytes())
    break_chain(forge)
    path.write_bytes(forge.image)
    repair_with_loss(path)
    with pmfs.Pool.open(path) as pool:
        assert pool.spatial_indexes() == ["chunks", "newer", "older"]
        for name in pool.spatial_indexes():
            assert len(pool.spatial_index(name).query(BOX)) == 1


@pytest.mark.slow
def test_creation_fails_on_a_mount(path):
    damage_anchor(path, *NAME_LOST["page"])
    repair_with_loss(path)
    with mount_pool(path) as mount:
        with expect_errno(errno.EIO):
            pmfs.spatial_index(mount.path, "chunks", 2)
        pmfs.spatial_index(mount.path, PLACEHOLDER).drop()
        assert pmfs.spatial_index(mount.path, "chunks", 2).query(BOX) == []
