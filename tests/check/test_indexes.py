"""Check and repair of R-trees, in addition to the tests that run on every damage case."""

import errno
import math
import random

import pytest

from pmfs import Pool
from pmfs.base.boxes import BOX_XATTR
from pmfs.check.checker import check_image, check_pool, scan_image
from pmfs.check.format import layout
from pmfs.check.format import rtree_layout as rtree
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_pool
from pmfs.fs.admin.mirror import attach_mirror
from pmfs.fs.volume import Volume
from tests.check.damage import CASES
from tests.check.forge import Forge
from tests.check.history import get_history_sample
from tests.check.index_damage import (
    CHUNKS,
    CRASH_LEFTOVERS,
    WIDE,
    get_first_child,
    get_first_leaf,
    set_child,
)
from tests.check.samples import get_sample, get_sample_indexes, read_indexes
from tests.support.library import expect_errno


@pytest.fixture
def path(scratch_dir):
    return scratch_dir / "pool"


def test_the_checker_reads_the_entries_that_the_engine_reads():
    indexes = scan_image(get_sample().image).indexes
    counts = {i.anchor.name or i.anchor.dimensions: i.entry_count for i in indexes}
    assert counts == {key: len(entries) for key, entries in get_sample_indexes().items()}
    assert {index.levels for index in indexes} == {1, 2, 3}


@pytest.mark.parametrize("leftover", CRASH_LEFTOVERS)
def test_crash_state_of_a_tree_passes_fsck(leftover, path):
    forge = Forge(get_sample(crashed=True).image)
    leftover(forge)
    path.write_bytes(forge.image)
    assert check_pool(path).problems == []
    assert read_indexes(path) == get_sample_indexes(crashed=True)
    assert check_pool(path).problems == []


@pytest.mark.parametrize("key", [CHUNKS, WIDE])
def test_wrong_checksums_with_a_live_log_lose_no_entry(key, path):
    forge = Forge(get_sample(crashed=True).image)
    page = forge.get_index(key).leaves[0].page
    head = list(
        rtree.NODE_HEAD.unpack(forge.check_state.read(page * PAGE_BYTES, rtree.NODE_HEAD.size))
    )
    head[-4:-1] = b"mistaken", head[0], rtree.compute_log_mark(page, head[0])
    forge.write_bytes(page * PAGE_BYTES, rtree.NODE_HEAD.pack(*head))
    path.write_bytes(forge.image)
    assert bool(check_pool(path).problems) == (key == CHUNKS)
    assert repair_pool(path, allow_loss=True).report.problems == []
    assert read_indexes(path) == get_sample_indexes(crashed=True)


@pytest.mark.parametrize("name", ["invert_entry_box", "link_node_to_itself"])
def test_query_of_damaged_index_gives_eio_and_recommends_fsck(name, path):
    path.write_bytes(CASES[name].create_forge().image)
    with Pool.open(path) as pool, expect_errno(errno.EIO) as caught:
        pool.spatial_index("chunks").query((-100, 100))
    assert "fsck" in str(caught.value)


@pytest.mark.parametrize("coordinates", [(math.nan, math.nan), (500.0, 501.0)])
def test_a_damaged_box_does_not_hide_its_entry(coordinates, path):
    forge = Forge(get_history_sample().image)
    offset, entry = forge.get_node_entries(CHUNKS, get_first_leaf(forge, CHUNKS))[0]
    anchor = forge.get_index(CHUNKS).anchor
    forge.write_bytes(offset + rtree.ENTRY_HEAD.size, anchor.box.pack(*coordinates))
    path.write_bytes(forge.image)
    with Pool.open(path) as pool, pool.open_snapshot("third") as snapshot:
        for source in pool, snapshot, pool:
            with expect_errno(errno.EIO):
                source.spatial_index("chunks").query(anchor.unpack_box(entry))


def test_nan_box_does_not_hide_its_child(path):
    forge = Forge(get_sample().image)
    set_child(forge, CHUNKS, forge.get_index(CHUNKS).root_page, box=(math.nan, math.nan))
    path.write_bytes(forge.image)
    assert read_indexes(path) == get_sample_indexes()


def test_report_gives_remaining_entry_count_and_lost_box(path):
    forge = CASES["wipe_named_index_leaf"].create_forge()
    leaf, index = forge.get_index(CHUNKS).leaves[0], forge.get_index(CHUNKS)
    remaining_count = index.entry_count - len(leaf.entries) // index.anchor.entry_bytes
    (problem,) = check_image(forge.image).problems
    assert "'chunks'" in problem.detail and f"{remaining_count} entries" in problem.detail
    assert f"{leaf.box[0]},{leaf.box[1]}" in problem.detail
    path.write_bytes(forge.image)
    repair_pool(path, allow_loss=True)
    assert len(read_indexes(path)[CHUNKS]) == remaining_count


def test_a_repair_writes_neither_other_trees_nor_intact_leaves(path):
    forge = CASES["corrupt_named_index_entry"].create_forge()
    path.write_bytes(forge.image)
    repair_pool(path, allow_loss=True)
    after = Forge(path.read_bytes())
    assert forge.get_index(WIDE).leaves[1] in after.get_index(WIDE).leaves
    others = [[i for i in f.check_state.indexes if i.anchor.name != WIDE] for f in (forge, after)]
    assert others[0] == others[1]


def test_repair_renames_a_duplicate_index(path):
    forge = CASES["duplicate_index_name"].create_forge()
    path.write_bytes(forge.image)
    repair_pool(path, allow_loss=False)
    assert (
        read_indexes(path)[b"chunks.%d" % forge.get_index(WIDE).page] == get_sample_indexes()[WIDE]
    )


def test_repair_does_not_restore_a_dropped_index(path):
    path.write_bytes(get_sample().image)
    with Pool.open(path) as pool:
        pool.spatial_index("wide").drop()
    forge = Forge(path.read_bytes())
    forge.set_inode("/", first_anchor=1)
    path.write_bytes(forge.image)
    repair_pool(path, allow_loss=False)
    assert read_indexes(path).keys() == get_sample_indexes().keys() - {WIDE}


def test_rebuilt_index_matches_a_linear_scan(path):
    rng, boxes = random.Random(4), {}
    with Pool.create(path, 8 << 20) as pool:
        for number in range(200):
            x, y = rng.random(), rng.random()
            boxes[str(number)] = x, y
            pool.open(f"/{number}", "wb").close()
            pool.setxattr(f"/{number}", BOX_XATTR, f"{x},{y},{x},{y}".encode())
    forge = Forge(path.read_bytes())
    forge.set_inode("/", first_anchor=0)
    path.write_bytes(forge.image)
    assert repair_pool(path, allow_loss=False).report.problems == []
    with Pool.open(path) as pool:
        for side_length in 0.1, 0.5, 1:
            expected = {name for name, point in boxes.items() if max(point) <= side_length}
            assert set(pool.find((0, 0, side_length, side_length), "/")) == expected


@pytest.mark.parametrize("crashed", [False, True])
def test_traversal_of_shared_children_is_bounded_by_pool_size(crashed, path):
    """Every slot of each node points to the same child, so a naive traversal takes exponential
    time."""
    forge = Forge(get_sample(crashed=crashed).image)
    index = forge.get_index(WIDE)
    page, box = index.leaves[0].page, index.leaves[0].box
    for level in range(1, rtree.MAX_LEVELS):
        entries = [rtree.pack_child(index.anchor, page, box)] * index.anchor.width
        page = forge.writer.allocate_pages(index.anchor.node_pages)
        forge.write_bytes(page * PAGE_BYTES, rtree.pack_node(page, index.anchor, level, entries))
    offset = index.page * PAGE_BYTES + rtree.ROOT_OFFSET
    forge.write_bytes(offset, layout.seal(page, offset))
    path.write_bytes(forge.image)
    assert Kind.INDEX_ENTRIES in {problem.kind for problem in check_pool(path).problems}
    with Volume.open(path, read_only=True) as volume, expect_errno(errno.EIO):
        tree = volume.namespace.inodes.indexes.ranges.get(WIDE)
        tree.search(tree.infinite_box)
    assert repair_pool(path, allow_loss=True).report.problems == []
    assert set() < set(read_indexes(path)[WIDE]) <= set(get_sample_indexes(crashed=crashed)[WIDE])


@pytest.mark.parametrize("coordinates", [(500.0, 501.0), (-1e9, 1e9)])
@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_wrong_inner_box_is_repaired_from_the_mirror_or_fails_the_query(
    is_mirrored, level, coordinates, path
):
    path.write_bytes(get_sample(data_checksums=True).image)
    if is_mirrored:
        attach_mirror(str(path), str(path.with_name("second")), lambda *_: None)
    forge = Forge(path.read_bytes())
    page = forge.get_index(CHUNKS).root_page if level == 2 else get_first_child(forge, CHUNKS)
    set_child(forge, CHUNKS, page, box=coordinates)
    path.write_bytes(forge.image)
    # An oversized box in the root is valid, since no parent box has to contain it.
    if not is_mirrored and (level == 1 or coordinates[0] > 0):
        with Pool.open(path) as pool, expect_errno(errno.EIO):
            pool.spatial_index("chunks").query((0, 30))
        assert repair_pool(path, allow_loss=False).report.problems == []
    assert read_indexes(path) == get_sample_indexes(data_checksums=True)
