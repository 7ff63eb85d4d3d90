"""Tests named indexes of byte ranges through the library and through a mount."""

import errno
import random
from collections import Counter
from functools import partial
from math import nan
from pathlib import Path

import numpy as np
import pytest

from pmfs import Hit
from tests.support.library import expect_errno, write_file
from tests.support.regions import boxes_intersect, create_unbounded_box, generate_box
from tests.support.threads import run_together

UNIT_BOX = (0.0, 0.0, 1.0, 1.0)


@pytest.fixture
def index(fs):
    write_file(fs, "file")
    return fs.spatial_index("chunks", 2)


def count_entries(index):
    return Counter(index.query(create_unbounded_box(index.dimensions)))


def test_duplicate_entries_are_counted(index):
    for box in (UNIT_BOX, ((0, 0), (1, 1)), "0, 0, 1, 1"):
        index.insert(box, Path("file"), 4096, 100)
    index.insert(UNIT_BOX, b"file")
    assert not index.delete(UNIT_BOX, "file", 4096, 101)
    assert index.delete(UNIT_BOX, "file", 4096, 100)
    assert count_entries(index) == {
        Hit("file", 4096, 100, UNIT_BOX): 2,
        Hit("file", 0, None, UNIT_BOX): 1,
    }
    assert index.query((1.000001, 0, 2, 1)) == []


def test_entries_follow_renames_and_are_removed_with_their_file(fs, index):
    def query_paths():
        return [hit.path for hit in index.query(UNIT_BOX)]

    fs.symlink("file", "symlink")
    index.insert(UNIT_BOX, "symlink")
    fs.mkdir("a")
    fs.rename("file", "a/\udcff \n")
    fs.rename("a", "b")
    fs.link("b/\udcff \n", "link")
    assert query_paths() == ["b/\udcff \n"]
    fs.unlink("b/\udcff \n")
    assert query_paths() == ["link"]
    with fs.open("link", "rb"):
        fs.unlink("link")
        assert query_paths() == []
    write_file(fs, "file")
    index.insert(UNIT_BOX, "file")
    with fs.transaction() as tx:
        tx.write_bytes("file", b"other contents")
    assert query_paths() == []


def test_invalid_arguments_leave_index_unchanged(fs, index):
    for expected_value, *arguments in (
        ("NaN", (0, nan, 1, 1), "file"),
        (r"2\.0.*1\.0", (0, 2, 1, 1), "file"),
        (r"\b4\b.*\b6\b", (0, 0, 0, 1, 1, 1), "file"),
        ("offset -1", UNIT_BOX, "file", -1),
        (str(2**64), UNIT_BOX, "file", 0, 2**64),
        ("null", UNIT_BOX, "fi\0le"),
    ):
        with pytest.raises(ValueError, match=expected_value):
            index.insert(*arguments)
    with pytest.raises(ValueError, match=r"\b4\b.*\b2\b"):
        index.query((0, 1))
    for path, expected_errno in (
        ("missing", errno.ENOENT),
        (".", errno.EISDIR),
        ("x" * 2**21, errno.ENAMETOOLONG),
    ):
        with expect_errno(expected_errno) as caught:
            index.insert(UNIT_BOX, path)
        assert caught.value.filename == path
    assert not count_entries(index)


def test_index_name_and_dimensions_are_validated(fs, index):
    for name, dimensions, expected_errno in (
        ("", 2, errno.EINVAL),
        ("x" * 256, 2, errno.ENAMETOOLONG),
        ("x" * 2**21, 2, errno.ENAMETOOLONG),
        ("chunks", 3, errno.EINVAL),
        *(("new", dimensions, errno.EINVAL) for dimensions in (-1, 0, 5, 2**64)),
    ):
        with expect_errno(expected_errno):
            fs.spatial_index(name, dimensions)
    with pytest.raises(ValueError, match="null"):
        fs.spatial_index("a\0b")
    names = ["../a b\n", "chunks", "x" * 255, "\udcff"]
    assert [fs.spatial_index(name).dimensions for name in names] == [3, 2, 3, 3]
    assert fs.spatial_indexes() == names


def test_drop_invalidates_every_index_object(fs, index):
    index.insert(UNIT_BOX, "file")
    fs.spatial_index("chunks").drop()
    calls = [partial(index.query, UNIT_BOX), partial(index.insert, UNIT_BOX, "file"), index.drop]
    for call in calls:
        with expect_errno(errno.ENOENT):
            call()
    assert not count_entries(fs.spatial_index("chunks", 4))
    for call in calls[:2]:
        with expect_errno(errno.EINVAL):
            call()


def test_hits_of_hundreds_of_files_have_their_own_paths(pool):
    index, expected = pool.spatial_index("chunks", 1), set()
    for number in range(600):
        write_file(pool, path := f"\udcff{number}")
        for position in number, number + 0.5:
            index.insert((position, position), path, 2**44 - number)
            expected.add((path, 2**44 - number, None, (position, position)))
    assert set(index.query((0, 600))) == expected
    pool.unlink("\udcff300")
    assert set(index.query((0, 600))) == {hit for hit in expected if hit[0] != "\udcff300"}


def test_bulk_methods_accept_any_dtype_and_layout(index):
    rows = np.array([[n, n + 1, n + 2, n + 3] for n in range(6)])
    expected = Counter(Hit("file", 8 * n, 8, tuple(map(float, rows[n]))) for n in range(6))
    box_arrays = [rows.astype(dtype) for dtype in ("f8", "f4", "f2", ">f8", "i8", "u1", object)]
    box_arrays += [
        np.asfortranarray(rows),
        rows.repeat(2, 0)[::2],
        rows.reshape(6, 2, 2),
        list(rows),
    ]
    for boxes in box_arrays:
        index.insert_many(boxes, np.array(["file"] * 6), np.arange(6, dtype="u8") * 8, np.int32(8))
        assert count_entries(index) == expected
        assert list(map(len, index.query_many(boxes))) == [3, 4, 5, 5, 4, 3]
        assert index.delete_many(boxes, "file", range(0, 48, 8), np.full(6, 8, "i2")) == 6
    index.insert_many(np.empty((0, 4)), "file")
    index.insert_many([], [])
    assert (index.query_many([]), index.delete_many(rows, "file")) == ([], 0)


def test_one_invalid_row_rejects_the_whole_batch(index):
    valid_boxes = np.array([UNIT_BOX] * 3)
    for boxes, *columns in (
        (np.array([UNIT_BOX, UNIT_BOX, (0, 0, nan, 1)]), "file"),
        (np.array([UNIT_BOX, UNIT_BOX, (2, 0, 1, 1)]), "file"),
        (np.zeros((2, 6)), "file"),
        (np.zeros(4), "file"),
        (valid_boxes, ["file"] * 2),
        (valid_boxes, "file", np.array([0, 1, -1])),
        (valid_boxes, "file", np.array([0, 1, 1.5])),
        (valid_boxes, "file", 0, np.array([0, 1, -1])),
    ):
        with pytest.raises((ValueError, TypeError)):
            index.insert_many(boxes, *columns)
    assert not count_entries(index)


def apply_random_changes(index, rng, path, round_count, check_model):
    """Inserts and deletes random entries of `path`, and returns the list of remaining hits.

    After each of the `round_count` rounds, calls `check_model` with that list.
    """
    model = []
    for _ in range(round_count):
        inserted_hits = [
            Hit(path, rng.randrange(9), 1, generate_box(rng, index.dimensions)) for _ in range(300)
        ]
        index.insert_many(
            [hit.box for hit in inserted_hits], path, [hit.offset for hit in inserted_hits], 1
        )
        model += inserted_hits
        rng.shuffle(model)
        deleted_hits = [model.pop() for _ in range(rng.randrange(len(model)))]
        count = index.delete_many(
            [hit.box for hit in deleted_hits], path, [hit.offset for hit in deleted_hits], 1
        )
        assert count == len(deleted_hits)
        check_model(model)
    return model


@pytest.mark.parametrize("dimensions", range(1, 5))
def test_random_changes_agree_with_brute_force(fs, dimensions):
    rng, index = random.Random(dimensions), fs.spatial_index("random", dimensions)
    write_file(fs, "file")

    def check_model(model):
        for box in (create_unbounded_box(dimensions), generate_box(rng, dimensions, 80)):
            assert Counter(index.query(box)) == Counter(
                h for h in model if boxes_intersect(h.box, box)
            )

    apply_random_changes(index, rng, "file", 5, check_model)


def test_concurrent_writers_each_agree_with_brute_force(fs, index):
    def run_writer(path):
        rng = random.Random(path)
        write_file(fs, path)

        def check_model(model):
            box = generate_box(rng, 2, 80)
            actual = Counter(hit for hit in index.query(box) if hit.path == path)
            assert actual == Counter(hit for hit in model if boxes_intersect(hit.box, box))

        return Counter(apply_random_changes(index, rng, path, 5, check_model))

    assert sum(
        run_together(*(partial(run_writer, path) for path in "abc")), Counter()
    ) == count_entries(index)
