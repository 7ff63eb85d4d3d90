"""Data in a program's own buffers reaches the file before its pool closes."""

import errno
import gzip
import io
import zipfile

import h5py
import pytest

import pmfs
from tests.support.library import MIB, create_checked_pool, expect_errno, read_file, run_python

WRAPPERS = {
    "buffered": (lambda file: io.BufferedWriter(file), b"data", bytes),
    "text": (lambda file: io.TextIOWrapper(file), "data", bytes),
    "text over buffered": (lambda file: io.TextIOWrapper(io.BufferedWriter(file)), "data", bytes),
    "text over gzip": (
        lambda file: io.TextIOWrapper(gzip.GzipFile(fileobj=file, mode="wb")),
        "data",
        gzip.decompress,
    ),
}


@pytest.mark.parametrize(("wrap", "value", "decode"), WRAPPERS.values(), ids=WRAPPERS)
def test_closing_a_pool_closes_wrappers_first(pool_path, wrap, value, decode):
    with pmfs.Pool.open(pool_path) as pool:
        wrapper = wrap(pool.open("file", "wb"))
        wrapper.write(value)
        unrelated = io.BufferedWriter(io.BytesIO())
    assert (wrapper.closed, unrelated.closed) == (True, False)
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, decode(read_file(pool, "file"))) == (None, b"data")


@pytest.mark.parametrize(("wrap", "value", "decode"), WRAPPERS.values(), ids=WRAPPERS)
def test_a_commit_closes_wrappers_first(pool, wrap, value, decode):
    with pool.transaction() as tx:
        wrapper = wrap(tx.open("file", "wb"))
        wrapper.write(value)
    assert decode(read_file(pool, "file")) == b"data"


def test_close_reports_a_buffer_that_does_not_fit_and_keeps_the_others(scratch_dir):
    with (
        expect_errno(errno.ENOSPC),
        create_checked_pool(path := scratch_dir / "pool", "2M") as pool,
    ):
        wrappers = [io.BufferedWriter(pool.open(name, "wb"), 8 * MIB) for name in "abc"]
        for wrapper, data in zip(wrappers, [b"a", bytes(4 * MIB), b"c"], strict=True):
            wrapper.write(data)
    with pmfs.Pool.open(path) as pool:
        assert (pool.recovery, [read_file(pool, name) for name in "abc"]) == (
            None,
            [b"a", b"", b"c"],
        )


PROGRAM = """
import atexit, io, multiprocessing, sys, zipfile
atexit.register(lambda: "log" in globals() and log.write("from an exit handler"))
import pmfs

def write_files():
    global log, archive
    pool = pmfs.Pool.open(sys.argv[1])
    log = io.TextIOWrapper(pool.open("log", "wb"))
    log.write("buffered, ")
    archive = zipfile.ZipFile(pool.open("archive", "wb"), "w")
    archive.writestr("member", "zipped")

if sys.argv[2] == "main":
    write_files()
else:
    multiprocessing.get_context("fork").Process(target=write_files).start()
"""


@pytest.mark.parametrize(
    ("process", "expected"),
    [("main", b"buffered, from an exit handler"), ("worker", b"buffered, ")],
)
def test_exit_closes_wrappers_after_the_exit_handlers(pool_path, process, expected):
    run_python(PROGRAM, pool_path, process)
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, read_file(pool, "log")) == (None, expected)
        assert zipfile.ZipFile(io.BytesIO(read_file(pool, "archive"))).read("member") == b"zipped"


def test_close_finds_frozen_wrappers_and_keeps_them_frozen(pool_path):
    program = """
        import gc, io, sys, pmfs
        def main():
            global log
            pool = pmfs.Pool.open(sys.argv[1])
            log = {"key": [io.TextIOWrapper(io.BufferedWriter(pool.open("global", "wb")))]}
            local = io.BufferedWriter(pool.open("local", "wb"))
            log["key"][0].write("one")
            local.write(b"two")
            gc.freeze()
            new = []
            pool.close()
            unfrozen_ids = set(map(id, gc.get_objects()))
            print(id(log) in unfrozen_ids, id(new) in unfrozen_ids)
        main()
    """
    assert run_python(program, pool_path) == "False True\n"
    with pmfs.Pool.open(pool_path) as pool:
        assert (read_file(pool, "global"), read_file(pool, "local")) == (b"one", b"two")


def test_exit_runs_the_finalizers_that_write_to_a_file(pool_path):
    program = """
        import gc, io, sys, h5py, pmfs
        class Report:
            def __del__(self):
                self.files[0].write("footer")
        pool, report = pmfs.Pool.open(sys.argv[1]), Report()
        report.files = [io.TextIOWrapper(pool.open("report", "wb"))]
        dataset = h5py.File(pool.open("data.h5", "wb+"), "w").create_dataset("n", data=[7])
        gc.freeze()
    """
    run_python(program, pool_path)
    with (
        pmfs.Pool.open(pool_path) as pool,
        h5py.File(io.BytesIO(read_file(pool, "data.h5"))) as data,
    ):
        assert (pool.recovery, read_file(pool, "report"), data["n"][0]) == (None, b"footer", 7)
