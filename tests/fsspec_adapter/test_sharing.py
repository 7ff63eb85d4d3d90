"""Sharing of one open pool among file system instances, and when that pool closes."""

import contextlib
import errno
import gc
import pickle
import subprocess
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest

import pmfs
from tests.support.library import create_python_command, expect_errno, read_file, run_python

PRELUDE = "import os, sys, pickle, pmfs; from pmfs.fsspec import PoolFileSystem\n"


def test_the_library_does_not_need_fsspec():
    assert "fsspec" not in run_python("import sys, pmfs; pmfs.Pool; print(*sys.modules)").split()


def test_equivalent_pool_paths_share_one_instance(fs, pool_path, monkeypatch):
    monkeypatch.chdir(pool_path.parent)
    pool_path.with_name("link").symlink_to(pool_path)
    assert fsspec.filesystem("pmfs", pool="link", read_only=False) is fs
    assert fsspec.url_to_fs(f"pmfs://a::file://{pool_path}") == (fs, "/a")
    assert pickle.loads(pickle.dumps(fs)) is fsspec.AbstractFileSystem.from_json(fs.to_json()) is fs
    fsspec.filesystem("pmfs", pool=b"pool", skip_instance_cache=True).pipe("file", b"shared")
    assert fs.cat("file") == b"shared"


def test_the_last_file_closes_the_pool(pool_path):
    with fsspec.open("pmfs://file", "wb", pool=pool_path).open() as file:
        file.write(b"data")
        with expect_errno(errno.EBUSY):
            pmfs.Pool.open(pool_path)
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, read_file(pool, "file")) == (None, b"data")


def test_a_staged_file_that_is_dropped_is_removed(pool_path):
    fsspec.filesystem("pmfs", pool=pool_path).open("file", "wb", autocommit=False).write(b"data")
    gc.collect()
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, pool.listdir()) == (None, [])


@pytest.mark.parametrize("is_borrowed", [False, True])
def test_a_staged_file_that_is_collected_inside_a_call_is_removed(pool_path, is_borrowed):
    with pmfs.Pool.open(pool_path) if is_borrowed else contextlib.nullcontext(pool_path) as pool:
        fs = fsspec.filesystem("pmfs", pool=pool)
        session = fs.open("file", "wb", autocommit=False).handle._session
        session.run_locked(lambda _: fs.transaction.files.clear())  # the last reference
        fs.close()
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, pool.listdir()) == (None, [])


def test_threads_open_and_release_the_pool_concurrently(pool_path):
    def write_numbered_file(number):
        fsspec.filesystem("pmfs", pool=pool_path).pipe(f"directory/{number}", b"data")

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write_numbered_file, range(40)))
    with pmfs.Pool.open(pool_path) as pool:
        assert len(pool.listdir("directory")) == 40


@pytest.fixture
def fs(pool_path):
    """Overrides the parametrized fixture with a file system that is the pool's only user."""
    fs = fsspec.filesystem("pmfs", pool=pool_path)
    yield fs
    fs.close()


def test_close_frees_the_pool_until_the_next_call(fs, pool_path):
    file = fs.open("file", "wb")
    fs.close()
    assert file.closed
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.recovery is None
        for call in (fs.exists, fs.isdir, fs.isfile, fs.find, fs.glob):
            with pytest.raises(pmfs.PoolError, check=lambda error: error.errno == errno.EBUSY):
                call("file")
    assert fs.isfile("file")


def test_recreated_pool_is_reopened(fs, pool_path):
    fs.touch("old")
    pool_path.unlink()
    assert fs.isfile("old")
    pmfs.Pool.create(pool_path, "1M").close()
    assert fs.ls("/") == []


def test_read_only_file_system_rejects_every_change(fs, pool_path):
    fs.pipe("file", b"data")
    reader = fsspec.filesystem("pmfs", pool=pool_path, read_only=True)
    for change in (reader.touch, reader.rm, reader.rm_file, reader.mkdir, reader.rmdir):
        with expect_errno(errno.EROFS):
            change("file")
    for change in (reader.mv, reader.copy, reader.symlink, reader.write_text):
        with expect_errno(errno.EROFS):
            change("file", "other")
    fs.close()
    assert reader.cat("file") == b"data"
    with pmfs.Pool.open(pool_path, read_only=True), pytest.raises(OSError, match="read_only=True"):
        fs.touch("file")


def test_an_open_pool_is_borrowed(pool_path):
    instances = []
    for data in (b"first", b"second"):
        with pmfs.Pool.open(pool_path) as pool:
            instances.append(fs := fsspec.filesystem("pmfs", pool=pool))
            fs.pipe("file", data)
            fs.close()
            assert read_file(pool, "file") == data
    with pytest.raises(TypeError, match=r"pmfs\.Pool"):
        pickle.dumps(fs)
    with pytest.raises(ValueError, match="closed"):
        fs.exists("file")


@pytest.mark.parametrize(
    ("url", "options", "error_type", "pattern"),
    [
        ("pmfs://a", {}, ValueError, "storage_options"),
        ("pmfs://a", {"pool": "pool", "readonly": True}, TypeError, "'readonly'"),
        ("pmfs://a", {"pool": "missing"}, FileNotFoundError, "missing"),
        ("pmfs://a::./pool", {"pool": "pool"}, ValueError, "URL"),
        ("pmfs://a::memory://pool", {}, ValueError, "'memory'"),
    ],
)
def test_invalid_options_are_rejected(url, options, error_type, pattern, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error_type, match=pattern):
        fsspec.url_to_fs(url, **options)


def test_forked_child_can_read_and_exit_discards_staged_files(pool_path):
    program = """
# Python warns of the thread that listens for other processes.
import warnings; warnings.filterwarnings("ignore", "This process .* is multi-threaded")

def read_in_child():
    if not (child := os.fork()):
        for instance in (fs, pickle.loads(pickle.dumps(fs))):
            print(instance.cat("file").decode())
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0

fs = PoolFileSystem(sys.argv[1])
fs.pipe("file", b"old")
staged = fs.open("file", "wb", autocommit=False)
staged.write(b"read")
read_in_child()
staged.commit()
fs.close()
fs = PoolFileSystem(sys.argv[1], read_only=True)
read_in_child()
fs.close()
fs = PoolFileSystem(sys.argv[1])
left_open, abandoned = fs.open("open", "wb"), fs.open("abandoned", "wb", autocommit=False)
"""
    output = run_python(PRELUDE + program, pool_path)
    assert output.splitlines() == ["old"] * 2 + ["read"] * 2
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, sorted(pool.listdir())) == (None, ["file", "open"])


def test_a_crash_in_a_transaction_keeps_the_old_file(fs, pool_path):
    fs.pipe("file", b"old")
    fs.close()
    program = "fs = PoolFileSystem(sys.argv[1]); fs.start_transaction()\n"
    program += "fs.pipe('file', b'new'); os._exit(9)"
    assert (
        subprocess.run(create_python_command(PRELUDE + program, pool_path), timeout=60).returncode
        == 9
    )
    assert len(fs._get_tree().listdir()) == 2
    assert (fs.cat("*"), fs._get_tree().listdir()) == ({"/file": b"old"}, ["file"])
