"""A pool's path resolves to its mount only while the path names the mounted file."""

import fsspec
import pytest

from tests.media.pool_helpers import DATA_A, DATA_B, MIB
from tests.media.test_overwritten_pool import create_pool
from tests.support.mounts import mount_pool, run_pmfs


@pytest.fixture
def paths(scratch_dir):
    """Yields a mounted pool that has been renamed, and another pool at its old path."""
    path = create_pool(scratch_dir / "pool", DATA_A)
    with mount_pool(path):
        yield path.rename(path.with_name("renamed")), create_pool(path, DATA_B)


def test_commands_use_the_named_file(paths):
    for path, size_bytes in zip(paths, (9 * MIB, 10 * MIB), strict=True):
        assert run_pmfs("grow", path, "--size", size_bytes).returncode == 0
    assert [path.stat().st_size for path in paths] == [9 * MIB, 10 * MIB]


def test_fsspec_uses_the_named_file(paths):
    for path, expected in zip(paths, (DATA_A, DATA_B), strict=True):
        filesystem = fsspec.filesystem("pmfs", pool=path, skip_instance_cache=True)
        assert filesystem.cat("a") == expected
        filesystem.close()
