"""A path follows each change of the names on it, although its directory has been cached."""

import errno

import pytest

from tests.support.library import read_file, write_file


def rename_ancestor(pool):
    pool.rename("a", "old")
    pool.rename("new", "a")


def rename_in_transaction(pool):
    with pool.transaction() as transaction:
        transaction.rename("a", "old")
        transaction.rename("new", "a")


def replace_with_symlink(pool):
    pool.rename("a/b", "old")
    pool.symlink("/new/b", "a/b")


def remove_and_create(pool):
    pool.unlink("a/b/file")
    pool.rmdir("a/b")
    pool.mkdir("reuses the inode number")
    pool.mkdir("a/b")
    pool.link("new/b/file", "a/b/file")
    assert pool.listdir("reuses the inode number") == []


def exchange_directories(pool):
    pool.exchange("new/b", "a/b")


@pytest.mark.parametrize(
    "change",
    [
        rename_ancestor,
        rename_in_transaction,
        replace_with_symlink,
        remove_and_create,
        exchange_directories,
    ],
)
def test_path_follows_a_change_of_its_directories(pool, change):
    for top, contents in (("a", b"old"), ("new", b"new")):
        pool.makedirs(f"{top}/b")
        write_file(pool, f"{top}/b/file", contents)
    pool.symlink("a", "link")
    pool.create_snapshot("before")
    paths = ["a/b/file", "/a//./b/file", "link/b/file", "a/../a/b/file"]
    assert {read_file(pool, path) for path in paths} == {b"old"}
    change(pool)
    assert {read_file(pool, path) for path in paths} == {b"new"}
    with pool.open_snapshot("before") as snapshot:
        assert {read_file(snapshot, path) for path in paths} == {b"old"}


def test_links_in_the_directory_count_towards_eloop_on_each_call(pool):
    pool.symlink(".", "link")
    write_file(pool, "file")
    pool.symlink("file", "alias")
    for _ in range(2):
        pool.stat("link/" * 40 + "file")
        with pytest.raises(OSError) as caught:
            pool.stat("link/" * 40 + "alias")
        assert caught.value.errno == errno.ELOOP
