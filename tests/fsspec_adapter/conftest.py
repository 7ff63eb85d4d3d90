import fsspec
import pytest

import pmfs
from tests.support.backends import BACKEND_PARAMETERS, open_filesystem
from tests.support.fsck import assert_fsck_clean

# The entry point exists only once pmfs is installed; tests/test_packaging.py checks it.
fsspec.register_implementation("pmfs", "pmfs.fsspec.PoolFileSystem", clobber=True)


@pytest.fixture
def pool_path(scratch_dir):
    """The path of a small pool, which is faster to create and to fill than the default one."""
    path = scratch_dir / "pool"
    pmfs.Pool.create(path, "4M").close()
    yield path
    assert_fsck_clean(path)


@pytest.fixture(params=BACKEND_PARAMETERS)
def fs(request, pool_path):
    with open_filesystem(pool_path, request.param) as fs:
        yield fs
