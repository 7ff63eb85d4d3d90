"""`fs.transaction` on a mount, beside kernel mappings with dirty pages."""

import mmap

import pytest

import pmfs
from pmfs.fsspec import PoolFileSystem
from tests.support.mounts import mount_pool


def test_only_a_mapped_store_after_the_open_conflicts_with_an_append(pool_path):
    with mount_pool(pool_path) as mount:
        fs, path = PoolFileSystem(pool_path, skip_instance_cache=True), mount.path / "log"
        path.write_bytes(b"00")
        with open(path, "rb+") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:1] = b"1"
            with fs.transaction, fs.open("log", "ab") as log:
                log.write(b"2")
        with (
            open(path, "rb+") as file,
            mmap.mmap(file.fileno(), 0) as mapping,
            pytest.raises(pmfs.ConflictError),
            fs.transaction,
        ):
            with fs.open("log", "ab") as log:
                log.write(b"3")
            mapping[1:2] = b"4"
        assert path.read_bytes() == b"142"
