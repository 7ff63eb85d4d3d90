"""A forked or pickled reader never continues in another version of its file."""

import errno
import os
import pickle

import pytest

import pmfs.fsspec
from tests.support.backends import BACKENDS, open_filesystem
from tests.support.library import expect_errno, write_file


def read_in_child(file, change):
    """Forks, calls `change`, and returns the rest of `file` as the child reads it, or its errno."""
    (start_read, start_write), (result_read, result_write) = os.pipe(), os.pipe()
    if not (pid := os.fork()):
        try:
            os.read(start_read, 1)
            os.write(result_write, file.read())
        except OSError as error:
            os.write(result_write, errno.errorcode[error.errno].encode())
        finally:
            os._exit(0)
    try:
        change()
    finally:
        os.write(start_write, b".")
        os.waitpid(pid, 0)
        for fd in start_read, start_write, result_write:
            os.close(fd)
    with open(result_read, "rb") as result:
        return result.read()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_forked_reader_keeps_the_version_that_was_opened(pool_path, backend):
    with open_filesystem(pool_path, backend) as fs:
        fs.pipe("file", b"old old")
        with fs.open("file") as file:
            assert file.read(4) == b"old "
            assert read_in_child(file, lambda: fs.pipe("file", b"new new")) == b"old"


def test_a_forked_reader_fails_once_its_version_has_been_freed(pool_path):
    def replace_and_close():
        fs.pipe("file", b"new")
        file.close()
        fs.pipe("may take the inode", b"new")

    with open_filesystem(pool_path, "alone") as fs:
        fs.pipe("file", b"old")
        file = fs.open("file")
        assert read_in_child(file, replace_and_close) == b"ESTALE"


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_pickled_reader_fails_once_its_file_has_been_replaced(pool_path, backend):
    with open_filesystem(pool_path, "alone") as fs:
        fs.pipe("file", b"old")
        with fs.open("file") as file:
            pickled = pickle.dumps(file)
    with open_filesystem(pool_path, backend) as fs:
        with pickle.loads(pickled) as file:
            assert file.read() == b"old"
        fs.pipe("file", b"new")
        with expect_errno(errno.ESTALE):
            pickle.loads(pickled)


def test_a_pickled_reader_fails_in_a_later_snapshot_of_the_same_name(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "file", b"old")
        pool.create_snapshot("nightly")
    fs = pmfs.fsspec.PoolFileSystem(pool_path, snapshot="nightly")
    with fs.open("file") as file, pickle.loads(pickled := pickle.dumps(file)) as unpickled:
        assert unpickled.read() == b"old"
    fs.close()
    with pmfs.Pool.open(pool_path) as pool:
        pool.delete_snapshot("nightly")
        write_file(pool, "file", b"new")
        pool.create_snapshot("nightly")
    with expect_errno(errno.ESTALE):
        pickle.loads(pickled)
    fs.close()
