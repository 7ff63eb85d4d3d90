"""Tests the space that indexes allocate, and their behaviour on a full or read-only pool."""

import contextlib
import errno
import random

import pmfs
from tests.support.library import (
    PAGE,
    count_free_pages,
    create_checked_pool,
    expect_errno,
    write_file,
)
from tests.support.regions import BOX, create_unbounded_box, format_box, generate_box

UNIT_BOX = (0, 0, 1, 1)


def generate_boxes(count):
    rng = random.Random(count)
    return [generate_box(rng, 2) for _ in range(count)]


def has_rtree(pool):
    return bool(pool._session.volume.engine.read_first_anchor())


def test_rtree_exists_only_while_a_box_exists(pool):
    write_file(pool, "file")
    pool.setxattr("file", "user.other", b"0,0,1,1")
    assert (pool.find(UNIT_BOX), pool.spatial_indexes(), has_rtree(pool)) == ([], [], False)
    pool.setxattr("file", BOX, b"0,0,1,1")
    assert has_rtree(pool)
    pool.unlink("file")
    assert not has_rtree(pool)


def test_removing_entries_and_index_frees_all_pages(pool):
    def fill_and_empty(is_indexed):
        pool.mkdir("tiles")
        for number, box in enumerate(generate_boxes(150)):
            write_file(pool, f"tiles/{number}")
            if is_indexed:
                pool.setxattr(f"tiles/{number}", BOX, format_box(box))
                index.insert_many([box] * 20, f"tiles/{number}", range(20))
        for name in pool.listdir("tiles"):
            pool.unlink(f"tiles/{name}")
        pool.rmdir("tiles")
        return count_free_pages(pool)

    # The first run grows the inode table, which never shrinks.
    free_without_index = fill_and_empty(is_indexed=False)
    index = pool.spatial_index("chunks", 2)
    free_with_empty_index = count_free_pages(pool)
    assert fill_and_empty(is_indexed=True) == free_with_empty_index
    write_file(pool, "file")
    index.insert_many(generate_boxes(3000), "file")
    index.drop()
    pool.unlink("file")
    assert (count_free_pages(pool), has_rtree(pool)) == (free_without_index, False)


def test_reused_inode_number_inherits_no_entries(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        index, inode_numbers = pool.spatial_index("chunks", 2), set()
        for name in map(str, range(20)):  # With 20 files, one unlink starts no purge.
            write_file(pool, name)
            index.insert(UNIT_BOX, name)
        pool.setxattr("0", BOX, b"0,0,1,1")
        reused_ino = pool.stat("0").st_ino
        pool.unlink("0")
        while reused_ino not in inode_numbers:
            write_file(pool, name := f"new{len(inode_numbers)}")
            inode_numbers.add(pool.stat(name).st_ino)
        expected = sorted(map(str, range(1, 20)))
        assert (sorted(hit.path for hit in index.query(UNIT_BOX)), pool.find(UNIT_BOX)) == (
            expected,
            [],
        )
    with pmfs.Pool.open(pool_path) as pool:
        assert sorted(hit.path for hit in pool.spatial_index("chunks").query(UNIT_BOX)) == expected


def test_read_only_pool_allows_queries_and_rejects_changes(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "file")
        pool.setxattr("file", BOX, b"0,0,1,1")
        pool.spatial_index("chunks", 2).insert(UNIT_BOX, "file")
    with pmfs.Pool.open(pool_path, read_only=True) as pool:
        index = pool.spatial_index("chunks")
        for change in (
            lambda: index.insert(UNIT_BOX, "file"),
            lambda: index.delete(UNIT_BOX, "file"),
            lambda: pool.spatial_index("new"),
            lambda: pool.setxattr("file", BOX, b"2,2,3,3"),
            index.drop,
        ):
            with expect_errno(errno.EROFS):
                change()
        assert (pool.find(UNIT_BOX), len(index.query(UNIT_BOX))) == (["file"], 1)


def test_full_pool_rejects_inserts_and_allows_deletes(scratch_dir):
    with create_checked_pool(scratch_dir / "pool", "2M") as pool:
        index, inserted_boxes = pool.spatial_index("chunks", 2), generate_boxes(2000)
        write_file(pool, "file")
        pool.setxattr("file", BOX, b"0,0,1,1")
        index.insert_many(inserted_boxes[:500], "file", range(500))
        with pool.open("filler", "wb") as filler, expect_errno(errno.ENOSPC):
            while True:
                filler.write(bytes(PAGE))
        with expect_errno(errno.ENOSPC):
            index.insert_many(inserted_boxes[500:], "file", range(500, 2000))
        with expect_errno(errno.ENOSPC):
            for name in "abcde":
                pool.spatial_index(name)
        with contextlib.suppress(OSError):
            pool.setxattr("file", BOX, b"0,1")
        is_changed = pool.getxattr("file", BOX) == b"0,1"
        assert (bool(pool.find((0, 1))), bool(pool.find(UNIT_BOX))) == (is_changed, not is_changed)
        stored_entries = sorted(
            (hit.offset, hit.box) for hit in index.query(create_unbounded_box(2))
        )
        assert (
            len(stored_entries) >= 500
            and stored_entries == list(enumerate(inserted_boxes))[: len(stored_entries)]
        )
        assert index.delete_many(inserted_boxes[:400], "file", range(400)) == 400
        pool.unlink("file")
        assert index.query(create_unbounded_box(2)) == pool.find(UNIT_BOX) == []
        index.drop()
