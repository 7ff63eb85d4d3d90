"""The effect of each transaction step, and when that effect becomes visible."""

import array
import errno
import os
import stat

import pytest

import pmfs
from tests.support.library import MIB, count_free_pages, expect_errno, read_file, write_file
from tests.support.manual import check_example_output, read_code_blocks


def test_the_examples_in_the_manual_run(scratch_dir, pool):
    check_example_output("transactions.md", scratch_dir)
    blocks = read_code_blocks("transactions.md")
    names = {"pmfs": pmfs}
    exec(next(block for block in blocks if block.startswith("def increment")), names)
    write_file(pool, "count", b"41")
    assert (names["increment"](pool, "count"), read_file(pool, "count")) == (42, b"42")


def test_only_the_transaction_sees_its_changes_until_it_commits(pool):
    write_file(pool, "current", b"old")
    write_file(pool, "journal")
    with pool.transaction() as tx:
        tx.rename("current", "previous")
        tx.mkdir("d")
        tx.write_bytes("d/current", b"new")
        tx.unlink("journal")
        assert (tx.read_bytes("previous"), tx.read_bytes("d/../d/current")) == (b"old", b"new")
        with expect_errno(errno.ENOENT):
            tx.read_bytes("journal")
        assert sorted(pool.listdir()) == ["current", "journal"]
    assert sorted(pool.listdir()) == ["d", "previous"]
    assert (read_file(pool, "previous"), read_file(pool, "d/current")) == (b"old", b"new")


def test_replacement_inherits_attributes_and_open_files_keep_old_data(pool):
    write_file(pool, "file", b"old")
    pool.link("file", "hard")
    pool.symlink("file", "soft")
    pool.chown("file", 7, 8)
    pool.chmod("file", 0o4750)
    pool.setxattr("file", "user.a", b"1")
    with pool.open("file", "rb") as old_file:
        with pool.transaction() as tx:
            tx.write_bytes("soft", b"first")
            tx.write_bytes("file", b"new")
        assert (old_file.read(), read_file(pool, "hard"), read_file(pool, "soft")) == (
            b"old",
            b"old",
            b"new",
        )
    status = pool.stat("file")
    assert (stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid) == (0o750, 7, 8)
    assert pool.getxattr("file", "user.a") == b"1"


def test_entries_created_and_removed_in_a_transaction_leave_nothing(pool):
    write_file(pool, "kept")
    before = count_free_pages(pool)
    with pool.transaction() as tx:
        tx.mkdir("a")
        tx.mkdir("b")
        tx.write_bytes("b/file", bytes(MIB))
        tx.rename("b", "a/b")
        with expect_errno(errno.EINVAL):
            tx.rename("a", "a/b/a")
        tx.rename("a/b", "b")
        tx.rename("a", "b/a")
        tx.unlink("b/file")
        tx.rmdir("b/a")
        tx.rmdir("b")
    assert (pool.listdir(), pool.stat(".").st_nlink, count_free_pages(pool)) == (
        ["kept"],
        2,
        before,
    )


def test_failed_step_names_its_path_and_the_rest_commits(pool):
    pool.mkdir("d")
    with pool.transaction() as tx:
        with expect_errno(errno.EISDIR) as caught:
            tx.write_bytes("d", b"data")
        assert caught.value.filename == "d"
        with expect_errno(errno.ENOENT) as caught:
            tx.rename("missing", "other")
        assert (caught.value.filename, caught.value.filename2) == ("missing", "other")
        with pytest.raises(TypeError):
            tx.write_bytes("text", "not bytes")
        with pytest.raises(ValueError, match="null"):
            tx.write_bytes("a\0b", b"")
        tx.write_bytes("good", b"data")
    assert sorted(pool.listdir()) == ["d", "good"]


@pytest.mark.parametrize(
    "data", [b"", bytearray(b"ab"), array.array("I", [1, 2]), memoryview(b"abcdef")[::2]]
)
def test_any_buffer_can_be_written(pool, data):
    with pool.transaction() as tx:
        tx.write_bytes("file", data)
    assert read_file(pool, "file") == bytes(data)


def test_large_contents_stream_in_and_out(pool):
    data = os.urandom(3 * MIB + 5)
    with pool.transaction() as tx:
        with tx.open("file", "wb") as stream:
            for start in range(0, len(data), 50_000):
                stream.write(data[start : start + 50_000])
        with tx.open("file", "rb") as stream:
            assert stream.read(2 * MIB) + stream.read() == data
    assert read_file(pool, "file") == data


def test_an_update_works_on_a_copy_with_the_same_holes(pool):
    with pool.open("file", "wb") as file:
        file.pwrite(b"data", 2**40)
    with pool.transaction() as tx, tx.open("file", "rb+") as stream:
        stream.write(b"head")
        stream.seek(-4, os.SEEK_END)
        assert stream.read() == b"data"
        assert pool.stat("file").st_blocks == 16  # includes one log page
    assert (pool.stat("file").st_size, pool.stat("file").st_blocks) == (2**40 + 4, 24)


def test_streams_left_open_are_committed_and_closed(pool):
    with pool.transaction() as tx:
        streams = [tx.open(f"{index}", "w", encoding="utf-8") for index in range(100)]
        for stream in streams:
            stream.write("é")
    assert all(stream.closed for stream in streams)
    assert {read_file(pool, f"{index}") for index in range(100)} == {"é".encode()}


def test_a_transaction_works_once_and_only_in_its_block(pool):
    tx = pool.transaction()
    with pytest.raises(ValueError, match="`with`"):
        tx.mkdir("d")
    with tx:
        pass
    with pytest.raises(ValueError, match="`with`"):
        tx.mkdir("d")
    with pytest.raises(ValueError, match="once"), tx:
        pass


def test_a_read_only_pool_can_be_read(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "file", b"data")
    with pmfs.Pool.open(pool_path, read_only=True) as pool, pool.transaction() as tx:
        assert tx.read_bytes("file") == b"data"
        for change in (tx.unlink, tx.mkdir, lambda path: tx.write_bytes(path, b"")):
            with expect_errno(errno.EROFS):
                change("file")
