"""Isolation of `fs.transaction` from other transactions, other threads and forked children."""

import errno
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import pmfs
from pmfs.fsspec import PoolFileSystem
from tests.support.backends import BACKENDS, open_filesystem
from tests.support.library import create_python_command, expect_errno, read_file, write_file


@pytest.fixture
def other_fs(fs):
    return PoolFileSystem(fs.storage_options["pool"], skip_instance_cache=True)


def append_to_file(fs, path, data, **options):
    with fs.open(path, "ab", **options) as file:
        file.write(data)
    return file


def test_new_directories_appear_only_with_the_commit(fs, other_fs):
    path = "/".join(["deep"] * 70)
    with pytest.raises(KeyError), fs.transaction:
        fs.pipe(f"{path}/file", b"1")
        fs.mkdir("empty")
        assert (fs.isdir(path), other_fs.ls("/")) == (True, [])
        raise KeyError
    assert fs._view.listdir() == []
    with fs.transaction:
        fs.pipe("a/b/file", b"1")
        fs.mkdir("empty", mode=0o700)
    assert sorted(fs._view.listdir()) == ["a", "empty"]
    assert (fs.cat("a/b/file"), fs.info("empty")["mode"] & 0o777) == (b"1", 0o700)


def test_concurrent_transactions_share_a_new_directory(fs, other_fs):
    with fs.transaction:
        fs.pipe("a/b/first", b"1")
        with other_fs.transaction:
            other_fs.pipe("a/b/second", b"2")
        assert fs.cat("a/b/*") == {"/a/b/second": b"2"}
    assert fs.cat("a/b/*") == {"/a/b/first": b"1", "/a/b/second": b"2"}
    assert (fs._view.listdir(), fs._view.listdir("a")) == (["a"], ["b"])


def test_a_new_directory_does_not_replace_a_concurrent_file(fs, other_fs):
    with expect_errno(errno.EEXIST), fs.transaction:
        fs.pipe("name/file", b"1")
        other_fs.pipe("name", b"2")
    assert (fs._view.listdir(), fs.cat("name")) == (["name"], b"2")


def test_patterns_of_rm_and_mv_match_the_written_files(fs):
    fs.pipe({"t0": b"other", "scratch/old": b"old"})
    with fs.transaction:
        fs.pipe({"scratch/new": b"new", "scratch/junk": b"", "t*": b""})
        fs.rm(["scratch/j*", "t*"])
        fs.mv("scratch/*", "final")
    assert fs.find("/") == ["/final/new", "/final/old", "/t0"]


@pytest.mark.parametrize("initial", [b"0", b""])
def test_an_append_does_not_overwrite_a_concurrent_one(fs, other_fs, initial):
    if initial:
        fs.pipe("log", initial)
    with pytest.raises(pmfs.ConflictError), fs.transaction:
        append_to_file(fs, "log", b"1")
        append_to_file(fs, "log", b"2")
        fs.pipe("index", b"")
        append_to_file(other_fs, "log", b"3")
    file = append_to_file(fs, "log", b"4", autocommit=False)
    append_to_file(other_fs, "log", b"5")
    with pytest.raises(pmfs.ConflictError):
        file.commit()
    file.discard()
    assert (fs._view.listdir(), fs.cat("log")) == (["log"], initial + b"35")


def test_files_that_append_at_the_same_time_keep_every_write(fs):
    fs.pipe("log", b"0")
    with fs.transaction:
        first, second = fs.open("log", "ab"), fs.open("log", "a")
        first.write(b"1")
        first.close()
        append_to_file(fs, "log", b"2")
        second.write("3")
        assert fs.cat("log") == b"0"
    assert (fs.cat("log"), second.closed) == (b"0123", True)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_append_keeps_the_index_entries(pool_path, backend):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "log", b"0")
        pool.spatial_index("chunks", 1).insert((0, 1), "log", 0, 1)
    with open_filesystem(pool_path, backend) as fs:
        with fs.transaction:
            append_to_file(fs, "log", b"1")
            append_to_file(fs, "log", b"2")
        append_to_file(fs, "log", b"3", autocommit=False).commit()
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.spatial_index("chunks").query((0, 1)) == [("log", 0, 1, (0, 1))]
        assert read_file(pool, "log") == b"0123"


def test_no_write_of_another_thread_is_lost_between_transactions(fs):
    names = [f"/d{number % 7}/{number}" for number in range(60)]
    with ThreadPoolExecutor(1) as thread:
        result = thread.submit(fs.pipe, dict.fromkeys(names, b""))
        while not result.done():
            with fs.transaction:
                fs.mkdirs("own", exist_ok=True)
    assert (result.result(), fs.find("/")) == (None, sorted(names))


def test_a_forked_child_is_outside_the_transaction(pool_path):
    program = """
        import os, sys, pmfs.fsspec
        fs = pmfs.fsspec.PoolFileSystem(sys.argv[1])
        with fs.transaction:
            fs.pipe("results/parent", b"1")
            fs.symlink("results/parent", "link")
            if not (pid := os.fork()):
                fs.pipe("results/child", b"2")
                sys.exit()
            assert os.waitpid(pid, 0)[1] == 0
        fs.close()
    """
    subprocess.run(create_python_command(program, pool_path), timeout=60, check=True)
    with open_filesystem(pool_path, "alone") as fs:
        assert fs.cat(["link", "results/child"]) == {"/link": b"1", "/results/child": b"2"}
