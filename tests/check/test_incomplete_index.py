"""A named index that lost entries in a repair fails queries until it is dropped or accepted."""

import errno
import math

import pytest

import pmfs
from pmfs.check.checker import check_pool, scan_image
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.problems import Kind
from pmfs.check.repair.accept_data import accept_data
from pmfs.check.repair.driver import repair_pool
from tests.support.library import expect_errno, write_file
from tests.support.mounts import mount_pool, run_pmfs

UNBOUNDED_BOX = (-math.inf, math.inf)
ENTRY_COUNT = 300


def find_index(path):
    indexes = scan_image(path.read_bytes()).indexes
    return next(index for index in indexes if index.anchor.name == b"damaged")


def destroy_leaf_and_repair(path, position):
    leaf = sorted(find_index(path).leaves, key=lambda leaf: leaf.box[1])[position]
    with open(path, "r+b") as file:
        file.seek(leaf.page * PAGE_BYTES)
        file.write(bytes(PAGE_BYTES))
    assert repair_pool(path, allow_loss=True).report.problems == []


def assert_queries_fail(index):
    for box in UNBOUNDED_BOX, (0, 0), (-9, -8):
        with expect_errno(errno.EIO):
            index.query(box)
        with expect_errno(errno.EIO):
            index.query_many([box])


@pytest.fixture
def path(scratch_dir):
    with pmfs.Pool.create(scratch_dir / "pool", "4M") as pool:
        write_file(pool, "file", b"data")
        for name in "damaged", "intact":
            boxes = [(coordinate, coordinate) for coordinate in range(ENTRY_COUNT)]
            pool.spatial_index(name, 1).insert_many(boxes, "file")
        pool.create_snapshot("before")
    destroy_leaf_and_repair(scratch_dir / "pool", 0)
    return scratch_dir / "pool"


def test_queries_fail_until_the_index_is_dropped(path):
    with pmfs.Pool.open(path) as pool:
        index = pool.spatial_index("damaged")
        assert_queries_fail(index)
        assert len(pool.spatial_index("intact").query(UNBOUNDED_BOX)) == ENTRY_COUNT
        index.drop()
        pool.spatial_index("damaged", 1).insert((1, 2), "file")
        assert [hit.box for hit in pool.spatial_index("damaged").query(UNBOUNDED_BOX)] == [(1, 2)]
        with pool.open_snapshot("before") as snapshot:
            assert_queries_fail(snapshot.spatial_index("damaged"))
    assert run_pmfs("snapshot", "rollback", path, "before").returncode == 0
    with pmfs.Pool.open(path) as pool:
        assert_queries_fail(pool.spatial_index("damaged"))
    assert check_pool(path).problems == []


def test_marker_survives_removals_recovery_and_its_own_loss(path):
    with pmfs.Pool.open(path) as pool:
        write_file(pool, "other", b"data")
        pool.spatial_index("damaged").insert_many(
            [(coordinate, coordinate) for coordinate in range(100)], "other"
        )
        pool.unlink("other")
        pool._session.volume.abandon()
    for position in None, 0, -1:  # the last leaf has the marker
        if position is not None:
            destroy_leaf_and_repair(path, position)
        with pmfs.Pool.open(path) as pool:
            assert_queries_fail(pool.spatial_index("damaged"))


def test_accept_data_returns_the_remaining_entries(path):
    remaining_count = find_index(path).entry_count
    problems = accept_data(str(path), lambda *_: None, lambda _: None)
    assert [problem.kind for problem in problems] == [Kind.INDEX_INCOMPLETE]
    with pmfs.Pool.open(path) as pool:
        assert (
            len(pool.spatial_index("damaged").query(UNBOUNDED_BOX)) == remaining_count < ENTRY_COUNT
        )
    assert check_pool(path).problems == []


@pytest.mark.slow
def test_queries_fail_on_a_mount(path):
    with mount_pool(path) as mount:
        assert_queries_fail(pmfs.spatial_index(mount.path, "damaged"))
