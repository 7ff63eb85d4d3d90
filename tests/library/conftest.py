import tempfile
from pathlib import Path

import pytest

import pmfs
from tests.support.fsck import assert_fsck_clean


@pytest.fixture
def pool(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        yield pool


@pytest.fixture
def file(pool):
    with pool.open("file", "wb+") as file:
        yield file


@pytest.fixture
def disk_pool_path():
    """The path of a pool in a regular file on disk. /var/tmp is on disk even where /tmp is
    tmpfs."""
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir="/var/tmp") as directory:
        path = Path(directory, "pool")
        with pmfs.Pool.create(path, "16M") as pool:
            assert pool.persistence == "msync"
        yield path
        assert_fsck_clean(path)
