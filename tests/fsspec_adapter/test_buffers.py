"""Text and other buffered data is not dropped at exit, at a close or at a commit."""

import gzip
import io

import pytest

import pmfs.fsspec
from tests.support.backends import BACKENDS, open_filesystem
from tests.support.library import read_file, run_python


def test_a_text_write_is_in_the_pool_when_it_returns(fs):
    with fs.open("file", "w") as file:
        file.write("text")
        assert fs.cat("file") == b"text"


@pytest.mark.parametrize("backend", BACKENDS)
def test_buffers_are_flushed_at_exit(pool_path, backend):
    program = """
        import sys, fsspec, pmfs.fsspec
        fsspec.register_implementation("pmfs", pmfs.fsspec.PoolFileSystem, clobber=True)
        uncompressed = fsspec.open("pmfs://uncompressed", "w", pool=sys.argv[1]).open()
        zipped = fsspec.open("pmfs://zipped", "w", compression="gzip", pool=sys.argv[1]).open()
        uncompressed.write("one"), zipped.write("two")
    """
    with open_filesystem(pool_path, backend) as fs:
        if backend == "alone":
            fs.close()
        run_python(program, pool_path)
        assert (fs.cat("uncompressed"), gzip.decompress(fs.cat("zipped"))) == (b"one", b"two")


def test_closing_the_file_system_flushes_buffers(fs):
    wrapper = io.TextIOWrapper(fs.open("file", "wb"))
    wrapper.write("text")
    fs.close()
    assert fs.cat("file") == b"text"


def test_closing_a_borrowed_pool_flushes_buffers(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        wrapper = io.TextIOWrapper(pmfs.fsspec.PoolFileSystem(pool).open("file", "wb"))
        wrapper.write("text")
    with pmfs.Pool.open(pool_path) as pool:
        assert read_file(pool, "file") == b"text"


def test_a_commit_flushes_buffers(fs):
    with fs.transaction:
        wrapper = fs.open("file", "w", compression="gzip")
        wrapper.write("text")
    assert gzip.decompress(fs.cat("file")) == b"text"
