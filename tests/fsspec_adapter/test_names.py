"""Paths, listings, links, moving and removing."""

import errno
from datetime import UTC, datetime
from pathlib import PurePosixPath

import fsspec
import pytest

import pmfs
from tests.support.backends import BACKENDS, open_filesystem
from tests.support.library import expect_errno


@pytest.fixture
def tree(fs):
    fs.pipe({"src/a": b"a", "src/sub/b": b"b"})
    fs.mkdir("old")
    return fs


def test_equivalent_paths_are_normalized(tree):
    for path in ["pmfs://src/a", "pmfs:///src/a", "/src//a", "./src/a", PurePosixPath("src/a")]:
        assert tree.info(path)["name"] == "/src/a"
    for root in ["", "/", "pmfs://", "."]:
        assert tree.ls(root, detail=False) == ["/old", "/src"]


def test_info_is_like_that_of_local_files(tree, tmp_path):
    (tmp_path / "link").symlink_to(".")
    tree.symlink("src/a", "old/link")
    tree._get_tree().utime("src/a", (0, -86400))
    info = tree.info("old/link")
    assert info.keys() == fsspec.filesystem("file").info(tmp_path / "link").keys()
    assert (info["type"], info["size"], info["destination"]) == ("file", 1, "../src/a")
    assert tree.ls("old") == tree.ls("old/link") == [info]
    assert tree.modified("src/a") == datetime(1969, 12, 31, tzinfo=UTC)
    assert tree.created("src/a") > tree.modified("src/a")


def test_find_and_rm_do_not_follow_symlinks(tree):
    tree.symlink("/", "old/root")
    tree.symlink("nowhere", "old/dangling")
    tree.symlink("src", "link")
    assert tree.find("old") == ["/old/dangling", "/old/root"]
    assert tree.isdir("link") and tree.lexists("old/dangling") and not tree.exists("old/dangling")
    tree.rm(["old", "link/"], recursive=True)
    assert tree.find("/") == ["/src/a", "/src/sub/b"]


@pytest.mark.parametrize(
    ("source", "target", "expected_path"),
    [
        ("src/sub/b", "src/a", "/src/a"),
        ("src/sub/b", "new/c", "/new/c"),
        ("src/sub/b", "new/", "/new/b"),
        ("src/sub/b", "/", "/b"),
        ("src", "new", "/new/sub/b"),
        ("src", "src/", "/src/sub/b"),
        ("src", "old", "/old/src/sub/b"),
        ("src/", "old", "/old/sub/b"),
        ("src/*", "new", "/new/sub/b"),
        ("src/**", "new", "/new/sub/b"),
        ("src/*/b", "old", "/old/b"),
        (["src/a", "src/sub/b"], "old", "/old/b"),
        (["src/a", "src/sub/b"], ["x", "y"], "/y"),
    ],
)
def test_mv_renames(tree, source, target, expected_path):
    ino = tree.info("src/sub/b")["ino"]
    tree.mv(source, target)
    assert [name for name, info in tree.find("/", detail=True).items() if info["ino"] == ino] == [
        expected_path
    ]


def test_failed_mv_changes_nothing(tree):
    tree.pipe("old/a", b"other")
    before = tree.find("/", withdirs=True)
    with expect_errno(errno.EINVAL):
        tree.mv("src", "src/sub")
    with expect_errno(errno.ENOENT):
        tree.mv("missing", "new/name")
    with pytest.raises(ValueError, match="sources"):
        tree.mv(["src/a", "old/a"], "new")
    with pytest.raises(ValueError, match="maxdepth"):
        tree.mv("src", "new", recursive=True, maxdepth=1)
    assert tree.find("/", withdirs=True) == before


def test_rm_honors_recursive_maxdepth_and_literal_names(tree):
    with expect_errno(errno.ENOTEMPTY):
        tree.rm("src")
    with expect_errno(errno.ENOENT):
        tree.rm("missing", recursive=True)
    tree.pipe({"a1": b"", "a[1]": b""})
    tree.rm(["a[1]", "old"])
    tree.rm("src/*", recursive=True, maxdepth=1)
    assert tree.find("/") == ["/a1", "/src/sub/b"]
    tree.rm("/", recursive=True)
    assert tree.ls("/") == []


def test_walk_terminates_despite_directory_renames(fs):
    names = [f"/{number:02}" for number in range(50)]
    for name in names:
        fs.mkdir(name)
    visited = []
    for _, (path, _, _) in zip(range(2 * len(names)), fs.walk("/"), strict=False):
        if path != "/":
            visited.append(path)
            fs.mv(path, f"{path}x")
    assert visited == names


def test_space_is_freed_when_a_file_is_removed_or_replaced(fs):
    large_data = bytes(5 << 19)
    fs.pipe_file("a", large_data)
    fs.rm("a")
    fs.pipe_file("b", large_data)
    fs.pipe_file("b", b"")
    fs.pipe_file("c", large_data)
    with fs.open("c", "rb"):
        fs.rm("c")
    fs.pipe_file("d", large_data)
    assert fs.du("/") == len(large_data)


@pytest.mark.parametrize("backend", BACKENDS)
def test_nothing_is_staged_in_an_append_only_directory(pool_path, backend):
    with pmfs.Pool.open(pool_path) as pool:
        pool.mkdir("d")
        pool.chattr("d", "+a")
    with open_filesystem(pool_path, backend) as fs, expect_errno(errno.EPERM):
        fs.pipe("d/file", b"new")
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.listdir("d") == []
