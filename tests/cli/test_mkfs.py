"""`pmfs mkfs`"""

import shutil

import pytest

from pmfs.base.sizes import format_size
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import assert_command_fails, run_pmfs


@pytest.mark.parametrize("options", [[], ["--data-checksums"], ["--no-data-checksums"]])
def test_mkfs_creates_a_private_pool_of_the_requested_size(scratch_dir, options):
    pool = scratch_dir / "a pool, new"
    result = run_pmfs("mkfs", pool, "--size", "1.5 MB", *options)
    assert (result.returncode, result.stdout.count("\n")) == (0, 1)
    assert "1.5 MiB" in result.stdout and str(pool) in result.stdout
    assert (pool.stat().st_size, pool.stat().st_mode & 0o777) == (1536 * 1024, 0o600)
    assert_fsck_clean(pool)


def test_existing_data_is_overwritten_only_by_force(scratch_dir):
    pool = scratch_dir / "pool"
    pool.write_text("thesis")
    assert_command_fails(run_pmfs("mkfs", pool, "--size", "1M"), "force")
    assert pool.read_text() == "thesis"
    assert run_pmfs("mkfs", pool, "--size", "1M", "--force").returncode == 0
    assert_fsck_clean(pool)


def test_invalid_size_leaves_no_file(scratch_dir):
    size = 2 * shutil.disk_usage(scratch_dir).total
    assert_command_fails(run_pmfs("mkfs", scratch_dir / "pool", "--size", size), format_size(size))
    assert_command_fails(run_pmfs("mkfs", scratch_dir / "pool", "--size", "4K"), "1 MiB")
    assert list(scratch_dir.iterdir()) == []


def test_a_missing_directory_is_named(scratch_dir):
    assert_command_fails(run_pmfs("mkfs", scratch_dir / "none/pool", "--size", "1M"), "none/pool")


def test_without_a_size_the_pool_fills_the_file(scratch_dir):
    pool = scratch_dir / "pool"
    pool.write_bytes(bytes(2 * 1024**2))
    output = run_pmfs("mkfs", pool).stdout
    assert " 2 MiB" in output and str(pool) in output
    assert_fsck_clean(pool)
