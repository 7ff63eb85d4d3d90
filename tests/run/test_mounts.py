"""Clients of each kind of pool and mount."""

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client, run_counted
from tests.support.mounts import MODES, mount_pool

POOL_BYTES = 16 * 1024**2


def assert_threads_are_served(scenarios, pool, *options):
    with mount_pool(pool, *options) as mount:
        _, routes = run_counted([scenarios, "threads"], mount.path)
    assert routes["served"] > 0.9 * routes.total()
    assert_fsck_clean(pool)


@pytest.mark.parametrize("lock", ["srl-array", "interval", "file"])
def test_threads_are_served_with_each_range_lock(scenarios, pool_path, lock):
    assert_threads_are_served(scenarios, pool_path, "--lock", lock)


def test_threads_are_served_without_data_checksums(scenarios, scratch_dir):
    pool = scratch_dir / "pool"
    make_pool(pool, POOL_BYTES, data_checksums=False)
    assert_threads_are_served(scenarios, pool)
    with mount_pool(pool) as mount:
        assert (mount.path / "a").read_bytes()[:4097] == b"x" * 4096 + b"a"


def test_damaged_data_is_an_error(scratch_dir):
    pool, page = scratch_dir / "pool", b"precious" * 512
    make_pool(pool, POOL_BYTES)
    with mount_pool(pool) as mount:
        (mount.path / "file").write_bytes(bytes(4096) + page)
    with open(pool, "rb+") as image:
        image.seek(image.read().index(page))
        image.write(b"?")
    with mount_pool(pool) as mount, launch_client() as client:
        fd = client.open(mount.path / "file")
        assert (client.pread(fd, 1), client.pread(fd, 1, 5000)) == (b"\0", "EIO")
    assert client.routes == {"served": 1, "failure": 1}


def test_cancellation_is_safe_on_a_pool_that_needs_msync(scenarios, disk_dir):
    """msync is also a cancellation point."""
    pool = disk_dir / "pool"
    make_pool(pool, POOL_BYTES)
    with mount_pool(pool, seconds=20) as mount:
        assert mount.get_status()["persistence"] == "msync"
        _, routes = run_counted([scenarios, "cancellation"], mount.path)
    assert routes["served"] >= 80
    assert "in_handler" not in routes
    with mount_pool(pool) as mount:
        assert (mount.path / "a").read_bytes()[:4097] == b"c" * 4096 + b"a"
    assert_fsck_clean(pool)


@pytest.mark.parametrize("options", [MODES["page"], MODES["pyfuse3"]], ids=["page", "pyfuse3"])
def test_unshared_mount_uses_kernel(scenarios, pool_path, options):
    with mount_pool(pool_path, *options) as mount:
        assert run_counted([scenarios, "one_page"], mount.path) == ("", {"unshared_mount": 2})


def test_read_only_mount_uses_kernel(pool_path):
    with mount_pool(pool_path) as mount:
        (mount.path / "file").write_bytes(b"kept")
    with mount_pool(pool_path, "-o", "ro") as mount, launch_client() as client:
        fd = client.open(mount.path / "file", "os.O_RDONLY")
        assert (client.pwrite(fd, b"x"), client.pread(fd, 9)) == ("EBADF", b"kept")
    assert client.routes == {"read_only": 2}


def test_equal_inode_numbers_on_two_mounts_stay_distinct(shared_mount, pool_path):
    with mount_pool(pool_path) as other_mount, launch_client() as client:
        paths = [shared_mount.path / "twin", other_mount.path / "twin"]
        for path in paths:
            path.write_bytes(b"...")
        assert paths[0].stat().st_ino == paths[1].stat().st_ino
        first_fd, second_fd = map(client.open, paths)
        client.pwrite(first_fd, b"1")
        client.pwrite(second_fd, b"2")
        client(f"os.dup2({second_fd}, {first_fd})")
        client.pwrite(first_fd, b"3", 1)
        assert [path.read_bytes() for path in paths] == [b"1..", b"23."]
    assert client.routes == {"served": 3}


def test_long_vector_is_short_on_a_full_pool(scratch_dir):
    """The kernel continues the write from the chunk for which the client had no pages."""
    pool, pattern = scratch_dir / "pool", bytes(range(251))
    make_pool(pool, POOL_BYTES)
    with mount_pool(pool) as mount:
        with launch_client() as client:
            fd = client.open(mount.path / "file", "os.O_RDWR | os.O_CREAT")
            size = client(f"os.writev({fd}, [{pattern!r} * 3001] * 30)")
            assert client(f"os.lseek({fd}, 0, os.SEEK_CUR)") == size > POOL_BYTES * 3 // 4
        assert (mount.path / "file").read_bytes() == (pattern * 3001 * 30)[:size]
    assert client.routes == {"no_pages": 1}
    assert_fsck_clean(pool)


def test_full_pool_fails_with_enospc_and_allows_overwrites(scratch_dir):
    pool, chunk_bytes = scratch_dir / "pool", 64 * 1024
    make_pool(pool, POOL_BYTES)
    with mount_pool(pool) as mount, launch_client() as client:
        path = mount.path / "file"
        with open(path, "wb") as file:
            file.write(b"x")
            file.truncate(2 * POOL_BYTES)
        fd, end_offset = client.open(path), 0
        while (
            result := client(f"os.pwrite({fd}, b'x' * {chunk_bytes}, {end_offset})")
        ) == chunk_bytes:
            end_offset += chunk_bytes
        assert result == "ENOSPC"
        assert end_offset > POOL_BYTES * 3 // 4
        assert client.pread(fd, 2, end_offset - 1) == b"x\0"
        assert client.pwrite(fd, b"overwrite") == 9
        client(f"os.ftruncate({fd}, {chunk_bytes})")
        assert client.pwrite(fd, b"again") == 5
    assert set(client.routes) == {"served", "no_pages"}
    assert_fsck_clean(pool)
