"""Allocating a pool's file on ramfs, which has no fallocate(2)."""

import os
import threading
from pathlib import Path

import pytest

import pmfs
from tests.media.pool_helpers import DATA_A, MIB, read_file, write_file
from tests.support.fsck import assert_fsck_clean
from tests.support.hosts import mount_host, needs_mount, run_command
from tests.support.mounts import run_pmfs

pytestmark = needs_mount


@pytest.fixture
def ramfs():
    with mount_host("ramfs") as root:
        yield root


def get_written_bytes():
    """Returns the bytes that this thread has passed to write(2) and its relatives."""
    lines = Path("/proc/thread-self/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)["wchar"])


def assert_allocated(path, size_bytes):
    assert path.stat().st_blocks * 512 >= path.stat().st_size == size_bytes


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_growth_writes_only_past_the_old_end(ramfs, is_mirrored):
    paths = [ramfs / "pool", ramfs / "mirror"][: 1 + is_mirrored]
    chunk = b"\xff" * MIB
    with (
        pmfs.Pool.create(paths[0], 32 * MIB, mirror=paths[1] if is_mirrored else None) as pool,
        pool.open("data", "w+b") as file,
    ):
        writer = threading.Thread(target=lambda: [file.write(chunk) for _ in range(24)])
        before = get_written_bytes()
        writer.start()
        pool.grow(33 * MIB)
        writer.join()
        assert get_written_bytes() - before == MIB * len(paths)
        assert file.pread(32 * MIB, 0) == chunk * 24
    for path in paths:
        assert_allocated(path, 33 * MIB)
    assert_fsck_clean(paths[0])


def test_opening_allocates_a_sparse_copy(ramfs, pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "a", DATA_A)
    run_command("cp", "--sparse=always", pool_path, ramfs / "pool")
    assert (ramfs / "pool").stat().st_blocks * 512 < MIB
    with pmfs.Pool.open(ramfs / "pool") as pool:
        assert read_file(pool, "a") == DATA_A
    assert_allocated(ramfs / "pool", pool_path.stat().st_size)


def test_attach_and_repair_allocate_all_blocks(ramfs):
    path, mirror = ramfs / "pool", ramfs / "mirror"
    pmfs.Pool.create(path, 8 * MIB).close()
    os.truncate(path, 5 * MIB + 100)
    assert run_pmfs("fsck", "-y", path).returncode == 1
    assert_allocated(path, 8 * MIB)
    assert run_pmfs("mirror", "attach", path, mirror).returncode == 0
    assert_allocated(mirror, 8 * MIB)
