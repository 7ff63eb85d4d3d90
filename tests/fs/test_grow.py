import pytest

import pmfs
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import run_pmfs


@pytest.mark.parametrize("data_checksums", [False, True])
def test_a_grown_pool_keeps_its_files_and_holds_more(scratch_dir, data_checksums):
    path = scratch_dir / "pool"
    # After the growth, the old last page becomes a checksum page.
    pool = pmfs.Pool.create(path, size=1025 * 4096, data_checksums=data_checksums)
    with pool, pool.open("old", "wb") as file:
        file.write(b"o" * (2 << 20))
    assert run_pmfs("grow", path, "--size", "32M").returncode == 0
    assert path.stat().st_blocks * 512 >= path.stat().st_size == 32 << 20
    with (
        pmfs.Pool.open(path) as pool,
        pool.open("new", "w+b") as new,
        pool.open("old", "rb") as old,
    ):
        new.write(b"n" * (24 << 20))
        assert (old.read(), new.pread(1 << 30, 0)) == (b"o" * (2 << 20), b"n" * (24 << 20))
    assert_fsck_clean(path)


@pytest.mark.parametrize(("size", "cause"), [("32M", "shrink"), ("15T", "15 TiB")])
def test_grow_rejects_an_unavailable_size(pool_path, size, cause):
    result = run_pmfs("grow", pool_path, "--size", size)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert cause in result.stderr
    assert pool_path.stat().st_size == 64 << 20


def test_grow_rejects_an_open_pool(pool_path):
    with pmfs.Pool.open(pool_path):
        assert "in use" in run_pmfs("grow", pool_path, "--size", "128M").stderr


def test_a_grow_that_stopped_after_extending_the_file_can_be_run_again(pool_path):
    with pool_path.open("ab") as file:
        file.truncate(128 << 20)
    assert_fsck_clean(pool_path)
    assert run_pmfs("grow", pool_path, "--size", "128M").returncode == 0
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.statvfs().f_blocks == (128 << 20) // 4096


def test_a_pool_that_grew_while_open_closes_cleanly(pool_path):
    """The new pages go to the existing shards round-robin, so the shards' ranges do not ascend."""
    with pmfs.Pool.open(pool_path) as pool:
        pool.grow("200M")
    assert_fsck_clean(pool_path)
