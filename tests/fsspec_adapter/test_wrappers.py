"""The adapter under fsspec's own wrappers and caches, and `snapshot=`."""

import errno
import gc
import pickle
import zipfile
from unittest import mock

import fsspec
import pandas as pd
import pytest
from fsspec.generic import rsync

import pmfs
from tests.support.backends import BACKENDS, open_filesystem
from tests.support.library import expect_errno, write_file
from tests.support.mounts import mount_pool

DATA = bytes(range(256)) * 999


# fsspec's block cache never closes its own file.
@pytest.mark.filterwarnings("ignore:unclosed file:ResourceWarning")
@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
def test_caches_read_and_write(fs, pool_path, tmp_path, cache):
    options = {"pmfs": {"pool": str(pool_path)}, cache: {"cache_storage": str(tmp_path)}}
    with fsspec.open(f"{cache}::pmfs://d/file", "wb", **options) as file:
        file.write(DATA)
    assert fs.cat("d/file") == DATA
    for _ in range(2):
        with fsspec.open(f"{cache}::pmfs://d/file", **options) as file:
            file.seek(100_000)
            assert (file.read(9), file.seek(0), file.read()) == (DATA[100_000:100_009], 0, DATA)
    assert any(tmp_path.iterdir())
    del file
    gc.collect()


def test_cache_key_changes_on_replacement_but_not_on_read(fs, tmp_path):
    cached = fsspec.filesystem("filecache", fs=fs, cache_storage=str(tmp_path), check_files=True)
    for data in b"one", b"two":
        fs.pipe("file", data)
        key = fs.ukey("file")
        assert (cached.cat("file"), fs.ukey("file")) == (data, key)


def test_directory_file_system_and_mapper_work(fs):
    directory_fs = fsspec.filesystem("dir", path="/top", fs=fs)
    directory_fs.pipe({"a/one": b"1", "two": b"2"})
    assert pickle.loads(pickle.dumps(directory_fs)).find("") == ["a/one", "two"]
    mapper = fs.get_mapper("top")
    mapper["a/three"] = b"3"
    del mapper["two"]
    assert dict(mapper) == {"a/one": b"1", "a/three": b"3"}


def test_archives_references_and_parquet_round_trip(fs, pool_path):
    with fs.open("all.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", DATA)
    with fsspec.open("zip://inner::pmfs://all.zip", pmfs={"pool": pool_path}) as file:
        assert file.read() == DATA
    fs.pipe("blob", DATA)
    references = fsspec.filesystem("reference", fo={"part": ["pmfs://blob", 7, 5]}, fs=fs)
    assert references.cat("part") == DATA[7:12]
    frame = pd.DataFrame({"n": range(1000)})
    frame.to_parquet("/d/frame.parquet", filesystem=fs)
    assert pd.read_parquet("/d", filesystem=fs).equals(frame)


def test_fsspec_rsync_copies_into_the_pool(fs, tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    instance_options = {
        "default_method": "options",
        "storage_options": {"pmfs": fs.storage_options},
    }
    rsync(f"file://{tmp_path}", "pmfs://copy", inst_kwargs=instance_options)
    assert fs.cat("copy/file") == DATA


@pytest.mark.parametrize("backend", BACKENDS)
def test_snapshot_is_readable_alongside_the_live_tree(pool_path, backend):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "file", b"old")
        pool.symlink("/file", "link")
        pool.create_snapshot("monday")
    with open_filesystem(pool_path, backend) as fs:
        fs.pipe({"file": b"new", "later": b""})
        old = pickle.loads(
            pickle.dumps(fsspec.filesystem("pmfs", pool=pool_path, snapshot="monday"))
        )
        assert (old.cat("*"), fs.cat("link")) == ({"/file": b"old", "/link": b"old"}, b"new")
        for change in old.touch, old.rm, old.mkdir:
            with expect_errno(errno.EROFS):
                change("file")
        with pytest.raises(FileNotFoundError, match="'tuesday'"):
            fsspec.filesystem("pmfs", pool=pool_path, snapshot="tuesday")


def test_user_directory_is_not_mistaken_for_a_snapshot(pool_path):
    with (
        mock.patch("pmfs.fs.namespace.names.SNAPSHOTS_NAME", b""),
        pmfs.Pool.open(pool_path) as pool,
    ):
        pool.makedirs(".snapshots/monday")
    with mount_pool(pool_path), expect_errno(errno.ENOENT):
        fsspec.filesystem("pmfs", pool=pool_path, snapshot="monday")
