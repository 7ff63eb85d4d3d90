"""Tests the `user.pmfs.box` attribute through the library and through a mount."""

import errno
import os
import random
import re
from math import inf

import pytest

import pmfs
from pmfs.base import boxes
from pmfs.base.boxes import parse_box
from tests.support.library import MIB, expect_errno, make_format_1, write_file
from tests.support.regions import (
    BOX,
    boxes_intersect,
    create_unbounded_box,
    format_box,
    generate_box,
)
from tests.support.threads import repeat_in_threads

UNIT_BOX = (0, 0, 1, 1)


def create_tile(fs, path, text=b"0,0,1,1"):
    write_file(fs, path)
    fs.setxattr(path, BOX, text)


def test_each_box_syntax_is_parsed_and_stored_verbatim(fs):
    for text in (
        b"-10,40,5,52",
        b" -10 , 40,\t5, 52 ",
        b"-10 40 5 52",
        b"-1e1,+4.0E+1,.5e1,52.\n",
        b"-10,40,5,52\r\n",
        b"-10,40,5,52\0",
        b"[-10, 40, 5, 52]",
        b"(-10.0, 40.0, 5.0, 52.0)\n",
        b"[-10.  40.   5.  52.]",
        b"[\n  -10,\n  40,\n  5,\n  52,\n]",
        b"((-10,40), (5,52))",
        b"(-10,40) (5,52)",
        b"-10.0,40 5,52",
        "\ufeff\u221210,\xa040, 5, 52".encode(),
        "\u201310 40 5 52\r\n".encode("utf-16"),
    ):
        create_tile(fs, "tile", text)
        assert fs.getxattr("tile", BOX) == text
        assert fs.find((-10, 40, -10, 40)) == fs.find((5, 52, 5, 52)) == ["tile"]
        assert fs.find((5.000001, 40, 6, 52)) == fs.find((-inf, -inf, inf, 39.999999)) == []


def test_invalid_box_fails_with_einval_and_keeps_old_value(fs):
    create_tile(fs, "tile")
    bad_counts = [b"", b"1", b"1,2,3", b"0," * 9 + b"0"]
    bad_syntax = [b"0,,1", b"0,1,", b"0;1", b"0,1_0", b"0,0x1", b"0,\xff", "0,\u0661".encode()]
    # A backtracking regular expression would need minutes for this value.
    bad_syntax.append(b"1" * 60000 + b"x,1")
    bad_syntax += [b"[0,1", b"(0,1]", b"[]", b"[[0,1]]", b"[[0],[1,2,3]]", b"[[0,1],[0,1],[0,1]]"]
    bad_syntax += [b"1,5 2,5 3,5 4,5", b"[1,5, 2,5]", b"1,5 2 3,5 4", b"(1)" + b" " * 60000 + b"x"]
    for text in (*bad_counts, *bad_syntax, b"nan,0,1,1", b"0,0,1,NaN", b"0,2,1,1", b"inf,0"):
        with expect_errno(errno.EINVAL):
            fs.setxattr("tile", BOX, text)
    assert (fs.getxattr("tile", BOX), fs.find(UNIT_BOX)) == (b"0,0,1,1", ["tile"])


def test_commas_are_rejected_only_if_they_could_be_decimal_separators():
    for text in "1,5 2,5 3,5 4,5", "(1,5 2,5) (3,5 4,5)", "[[1,5, 2,5], [3,5, 4,5]]":
        with pytest.raises(ValueError, match=re.escape(text)):
            parse_box(text)
    assert parse_box("(1,5), (2,5)") == parse_box("[[1,5],[2,5]]") == (1, 5, 2, 5)
    assert parse_box("0,0 10,10", dimensions=2) == (0, 0, 10, 10)
    assert parse_box("0,0,0 1,1,1") == (0, 0, 0, 1, 1, 1)


def test_stored_ambiguous_box_keeps_its_coordinates(pool_path, monkeypatch):
    text, box = b"1,5 2,5 3,5 4,5", (1, 5, 2, 5, 3, 5, 4, 5)
    with pmfs.Pool.open(pool_path) as pool, monkeypatch.context() as patch:
        patch.setattr(boxes, "parse_box", boxes.parse_stored_box)
        create_tile(pool, "tile", text)
    with pmfs.Pool.open(pool_path) as pool:
        pool.setxattr("tile", BOX, text)
        with pool.transaction() as tx:
            tx.write_bytes("tile", b"new")
        assert (pool.find(box), pool.getxattr("tile", BOX)) == (["tile"], text)


def test_format_1_stores_box_syntax_that_every_release_parses(scratch_dir):
    make_format_1(scratch_dir / "old", MIB)
    with pmfs.Pool.open(scratch_dir / "old") as pool:
        for input_text, stored_text in ("[\u22121, 1]", b"-1, 1"), (" 0,1\n", b" 0,1\n"):
            create_tile(pool, "tile", input_text.encode())
            assert pool.getxattr("tile", BOX) == stored_text


def test_find_matches_only_boxes_with_equal_dimensions(fs):
    for dimensions in range(1, 5):
        create_tile(fs, str(dimensions), format_box((0,) * dimensions + (1,) * dimensions))
    assert [fs.find(create_unbounded_box(dimensions)) for dimensions in range(1, 5)] == [
        ["1"],
        ["2"],
        ["3"],
        ["4"],
    ]
    fs.setxattr("1", BOX, b"0,0,1,1")
    fs.removexattr("2", BOX)
    assert (fs.find((0, 1)), fs.find(UNIT_BOX)) == ([], ["1"])


def test_find_reflects_rename_link_and_unlink(fs):
    fs.makedirs("a/b")
    create_tile(fs, "a/b/tile")
    fs.symlink("a/b/tile", "symlink")
    assert fs.find(UNIT_BOX) == ["a/b/tile"]
    fs.rename("a", "c")
    fs.link("c/b/tile", "link")
    fs.rename("c/b/tile", "c/moved")
    fs.setxattr("c", BOX, b"0,0,1,1")
    assert fs.find(UNIT_BOX) == ["c", "c/moved", "link"]
    assert (fs.find(UNIT_BOX, "c"), fs.find(UNIT_BOX, "c/b")) == ([".", "moved"], [])
    fs.rename("symlink", "c/moved")
    with fs.open("link", "rb"):
        fs.unlink("link")
        assert fs.find(UNIT_BOX) == ["c"]
    assert fs.find(UNIT_BOX) == ["c"]
    with expect_errno(errno.ENOENT):
        fs.find(UNIT_BOX, "missing")
    write_file(fs, "file")
    with expect_errno(errno.ENOTDIR):
        fs.find(UNIT_BOX, "file")


def test_find_reflects_rename_exchange(pool):
    pool.makedirs("a/b")
    create_tile(pool, "a/b/inner")
    create_tile(pool, "outer")
    assert pool.find(UNIT_BOX) == ["a/b/inner", "outer"]
    pool.exchange("a/b", "outer")
    assert pool.find(UNIT_BOX) == ["a/b", "outer/inner"]


def test_find_reflects_transaction_only_after_commit(fs):
    fs.mkdir("old")
    for path in ("old/moved", "rewritten", "removed"):
        create_tile(fs, path)
    for should_commit in (False, True):
        try:
            with fs.transaction() as tx:
                tx.rename("old", "new")
                tx.write_bytes("rewritten", b"new contents")
                tx.unlink("removed")
                assert fs.find(UNIT_BOX) == ["old/moved", "removed", "rewritten"]
                if not should_commit:
                    raise LookupError
        except LookupError:
            assert not should_commit
    assert fs.find(UNIT_BOX) == ["new/moved", "rewritten"]


def test_find_matches_tree_walk_after_random_changes(fs):
    rng, directories = random.Random(1), ["a", "a/b", "c"]
    for directory in directories:
        fs.mkdir(directory)

    def choose_path():
        return f"{rng.choice(directories)}/{rng.randrange(60)}"

    def rewrite_in_transaction():
        with fs.transaction() as tx:
            tx.write_bytes(choose_path(), b"new")
            tx.rename(choose_path(), choose_path())

    def rotate_directories():
        for names in (("a/b", "spare"), ("c", "a/b"), ("spare", "c")):
            fs.rename(*names)

    steps = [
        *[
            lambda: create_tile(
                fs, choose_path(), format_box(generate_box(rng, rng.choice([2, 2, 2, 3])))
            )
        ]
        * 5,
        lambda: fs.removexattr(choose_path(), BOX),
        lambda: fs.rename(choose_path(), choose_path()),
        lambda: fs.link(choose_path(), choose_path()),
        lambda: fs.unlink(choose_path()),
        rewrite_in_transaction,
        rotate_directories,
    ]
    for _ in range(5):
        for step in rng.choices(steps, k=100):
            try:
                step()
            except OSError as error:
                assert error.errno in (errno.ENOENT, errno.EEXIST, errno.ENODATA)
        files = [
            os.path.join(parent, name)[2:] for parent, _, names in fs.walk(".") for name in names
        ]
        boxes = {
            file: tuple(map(float, fs.getxattr(file, BOX).split(b",")))
            for file in files
            if BOX in fs.listxattr(file)
        }
        assert len(boxes) > 20
        for box in (
            create_unbounded_box(2),
            create_unbounded_box(3),
            *(generate_box(rng, 2, 60) for _ in range(5)),
        ):
            assert fs.find(box) == sorted(
                file for file in boxes if boxes_intersect(boxes[file], box)
            )


def test_concurrently_renamed_file_is_found_exactly_once(fs):
    rng = random.Random(2)
    create_tile(fs, "a")

    def move_file():
        for old, new in ("ab", "ba"):
            fs.setxattr(old, BOX, format_box(generate_box(rng, 2)))
            fs.rename(old, new)

    results = []
    with repeat_in_threads(move_file):
        while len(results) < 50:
            results.append(fs.find(create_unbounded_box(2)))
    assert all(paths in (["a"], ["b"]) for paths in results)
