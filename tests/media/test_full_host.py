"""A temporarily full host file system causes no data loss, and the pool resumes afterwards."""

import contextlib
import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import pmfs
from pmfs.check.checker import check_pool
from pmfs.fs import host_monitor
from pmfs.pool.extents import list_extents
from tests.media.pool_helpers import DATA_A, DATA_B, MIB, get_mirror_status, read_file, write_file
from tests.support.hosts import (
    IMAGE_BYTES,
    fill_host,
    keep_host_full,
    mount_host,
    needs_mount,
    run_command,
)
from tests.support.launcher import launch_client
from tests.support.library import expect_errno
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs
from tests.support.poison import PAGE
from tests.support.polling import wait_until
from tests.support.supervision import assert_calls_fail, kill_process

pytestmark = needs_mount

FIEMAP_EXTENT_UNWRITTEN = 0x800
POOL_BYTES = 32 * MIB
# The first store of each change targets a different kind of page.
CHANGES = {
    "write": lambda pool, file: file.pwrite(DATA_B, 0),
    "append": lambda pool, file: file.pwrite(b"tail", len(DATA_A)),
    "long_write": lambda pool, file: file.pwrite(bytes(12 * MIB), len(DATA_A)),
    "truncate": lambda pool, file: file.truncate(100),
    "fallocate": lambda pool, file: file.fallocate(0, MIB),
    "mkdir": lambda pool, file: pool.mkdir("directory"),
    "rename": lambda pool, file: pool.rename("b", "c"),
    "unlink": lambda pool, file: pool.unlink("empty"),
    "chmod": lambda pool, file: pool.chmod("a", 0o400),
    "setxattr": lambda pool, file: pool.setxattr("a", "user.name", b"value"),
    "snapshot": lambda pool, file: pool.create_snapshot("snapshot"),
}


@pytest.fixture(scope="module", params=["xfs", "btrfs"])
def shared_host(request):
    with mount_host(request.param) as root:
        yield root


@pytest.fixture
def host(shared_host):
    yield shared_host
    for path in shared_host.iterdir():
        path.unlink()


def create_pool(path, **options):
    with pmfs.Pool.create(path, POOL_BYTES, **options) as pool:
        write_file(pool, "a", DATA_A)
        write_file(pool, "b", DATA_B)
        write_file(pool, "empty", b"")
    return path


def share_blocks(path):
    """Creates a reflink copy of `path`, so that every store to `path` needs a new block."""
    run_command("cp", "--reflink=always", path, path.with_suffix(".backup"))
    return path


def assert_undamaged(path):
    report = check_pool(path)
    assert (report.problems, list(report.bad_pages)) == ([], [])


def get_state(pool):
    return {
        name: (pool.stat(name).st_mode, pool.listxattr(name), pool.stat(name).st_size)
        for name in pool.listdir()
    }, read_file(pool, "a")


def is_unwritten(extent):
    return extent.flags & FIEMAP_EXTENT_UNWRITTEN


def repeat_until_enospc(change):
    """Calls `change` until it fails with ENOSPC, and returns the number of successful calls.

    The first few calls may succeed by using the reserve.
    """
    for count in range(2000):
        try:
            change(count)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return count
    raise AssertionError("none of 2000 changes failed with ENOSPC")


@pytest.mark.parametrize("data_checksums", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_change_is_atomic(host, data_checksums):
    path = create_pool(host / "pool", data_checksums=data_checksums)
    with pmfs.Pool.open(path) as pool, pool.open("a", "r+b") as file:
        for name, change in CHANGES.items():
            write_file(pool, "b", DATA_B)
            share_blocks(path)
            initial_state = get_state(pool)
            with keep_host_full(host):
                try:
                    change(pool, file)
                except OSError as error:
                    assert error.errno == errno.ENOSPC, name
                    assert get_state(pool) == initial_state, name
            file.pwrite(DATA_A, 0)
        expected = get_state(pool)
    assert_undamaged(path)
    with pmfs.Pool.open(path) as pool:
        assert pool.recovery is None and get_state(pool) == expected


def test_changes_get_enospc_and_then_resume(host, caplog):
    path = share_blocks(create_pool(host / "pool"))
    with pmfs.Pool.open(path) as pool, pool.open("a", "r+b") as file:
        with keep_host_full(host):
            count = repeat_until_enospc(
                lambda index: file.pwrite(DATA_B, (index + 1) * len(DATA_A))
            )
            for change in CHANGES.values():
                with expect_errno(errno.ENOSPC):
                    change(pool, file)
            assert (read_file(pool, "a"), read_file(pool, "b")) == (DATA_A + DATA_B * count, DATA_B)
        assert str(path) in caplog.text
        for change in CHANGES.values():
            change(pool, file)
    assert_undamaged(path)


def test_removed_file_is_freed_once_the_host_has_space(host):
    path = share_blocks(create_pool(host / "pool"))
    with pmfs.Pool.open(path) as pool, pool.open("a", "r+b") as file:
        removed = pool.open("b", "rb")
        pool.unlink("b")
        inode_count = pool.statvfs().f_files - pool.statvfs().f_ffree
        with keep_host_full(host):
            repeat_until_enospc(lambda index: file.pwrite(DATA_B, (index + 1) * len(DATA_A)))
            removed.close()
        read_file(pool, "a")
        assert pool.statvfs().f_files - pool.statvfs().f_ffree == inode_count - 1
    assert not check_pool(path).needs_recovery


def test_opening_and_closing_lose_nothing(host):
    path = create_pool(host / "pool")
    with contextlib.ExitStack() as resources:
        pool = resources.enter_context(pmfs.Pool.open(path))
        file = pool.open("a", "ab")
        file.write(DATA_B)
        share_blocks(path)
        fill_host(host)
    fill_host(host)
    with expect_errno(errno.ENOSPC), pmfs.Pool.open(path) as pool:
        pool.mkdir("directory")
    with pmfs.Pool.open(path, read_only=True) as pool:
        assert read_file(pool, "a") == DATA_A + DATA_B
    (host / "filler").unlink()
    assert_undamaged(path)
    with pmfs.Pool.open(path) as pool:
        write_file(pool, "b", read_file(pool, "a"))
        assert read_file(pool, "b") == DATA_A + DATA_B


@pytest.mark.slow
def test_commands_name_the_full_host(host, scratch_dir):
    path = share_blocks(create_pool(host / "pool"))
    with keep_host_full(host):
        with expect_errno(errno.ENOSPC):
            pmfs.Pool.open(path)
        assert_command_fails(run_pmfs("mount", path, scratch_dir), "full")
    assert_undamaged(path)


def test_without_a_reserve_a_change_waits_and_a_close_does_not(host, monkeypatch):
    monkeypatch.setattr(host_monitor, "_open_reserve_directory", lambda member: None)
    path = share_blocks(create_pool(host / "pool"))
    with pmfs.Pool.open(path) as pool, pool.open("b", "rb") as file:
        share_blocks(path)
        with ThreadPoolExecutor() as executor, keep_host_full(host):
            created = executor.submit(pool.mkdir, "directory")
            with pytest.raises(TimeoutError):
                created.result(0.3)
            assert file.read() == DATA_B
        created.result()
        share_blocks(path)
        filler = fill_host(host)
    filler.unlink()
    assert_undamaged(path)
    with pmfs.Pool.open(path) as pool:
        assert sorted(pool.listdir()) == ["a", "b", "directory", "empty"]


def test_mount_and_clients_resume(host):
    path = share_blocks(create_pool(host / "pool"))
    with mount_pool(path) as mount, launch_client() as client:
        fd = client.open(mount.path / "a")
        assert [client.pwrite(fd, DATA_A[:PAGE]) for _ in range(3)] == [PAGE] * 3
        share_blocks(path)
        with keep_host_full(host):
            results = [client.pwrite(fd, DATA_B[:PAGE], index * PAGE) for index in range(8)]
            count = results.count(PAGE)
            assert results == [PAGE] * count + ["ENOSPC"] * (8 - count) and count < 8
            expected = DATA_B[:PAGE] * count + DATA_A[count * PAGE :]
            assert client.pread(fd, len(DATA_A)) == (mount.path / "a").read_bytes() == expected
            with expect_errno(errno.ENOSPC):
                (mount.path / "directory").mkdir()
        assert client.pwrite(fd, DATA_B) == len(DATA_B)
        (mount.path / "directory").mkdir()
        assert (mount.get_status()["media_errors"], (mount.path / "a").read_bytes()) == (0, DATA_B)
    assert_undamaged(path)


@pytest.mark.parametrize("full_index", [0, 1])
def test_mirror_does_not_degrade(host, scratch_dir, full_index):
    paths = [scratch_dir / "pool"]
    paths.insert(full_index, host / "pool")
    create_pool(paths[0], mirror=paths[1])
    share_blocks(host / "pool")
    with pmfs.Pool.open(paths[0]) as pool, pool.open("a", "r+b") as file:
        with keep_host_full(host):
            count = repeat_until_enospc(
                lambda index: file.pwrite(DATA_B, (index + 1) * len(DATA_A))
            )
        file.pwrite(DATA_B, 0)
    assert get_mirror_status(paths[0])["state"] == "whole"
    for path in paths:
        assert_undamaged(path)
        with pmfs.Pool.open(path, read_only=True) as pool:
            assert read_file(pool, "a") == DATA_B * (count + 1)


def test_concurrent_writes_are_atomic_while_the_host_fills(host):
    path = share_blocks(create_pool(host / "pool"))
    stop = threading.Event()

    def overwrite_file(pool, name):
        expected = b""
        with pool.open(name, "r+b") as file:
            while not stop.is_set():
                try:
                    file.pwrite(data := os.urandom(3 * PAGE), 0)
                    expected = data
                except OSError as error:
                    assert error.errno == errno.ENOSPC
                assert file.pread(MIB, 0) == expected
        return expected

    with pmfs.Pool.open(path) as pool, ThreadPoolExecutor() as executor:
        for name in "xyz":
            write_file(pool, name, b"")
        writers = {name: executor.submit(overwrite_file, pool, name) for name in "xyz"}
        try:
            for _ in range(4):
                share_blocks(path)
                with keep_host_full(host):
                    for _ in range(5):
                        fill_host(host)
                        stop.wait(0.01)
        finally:
            stop.set()
        expected = {name: writer.result() for name, writer in writers.items()}
    assert_undamaged(path)
    with pmfs.Pool.open(path) as pool:
        assert {name: read_file(pool, name) for name in expected} == expected


@pytest.mark.parametrize(("file_system", "options"), [("tmpfs", "size=48M"), ("ext4", "defaults")])
def test_sparse_copy_on_a_full_host_is_readable(scratch_dir, file_system, options):
    with pmfs.Pool.open(create_pool(scratch_dir / "pool")) as pool:
        write_file(pool, "zeros", bytes(MIB))
    with mount_host(file_system, options) as root:
        run_command("cp", "--sparse=always", scratch_dir / "pool", path := root / "pool")
        with keep_host_full(root):
            with expect_errno(errno.ENOSPC):
                pmfs.Pool.open(path)
            with pmfs.Pool.open(path, read_only=True) as pool:
                assert (read_file(pool, "a"), read_file(pool, "zeros")) == (DATA_A, bytes(MIB))
        with pmfs.Pool.open(path) as pool:
            write_file(pool, "b", DATA_A)
        assert_undamaged(path)


def test_allocated_pool_works_on_a_full_host():
    with mount_host("ext4") as root:
        path = create_pool(root / "pool")
        with keep_host_full(root), pmfs.Pool.open(path) as pool:
            write_file(pool, "long", bytes(16 * MIB))
        assert_undamaged(path)


def test_exhausted_quota_counts_as_a_full_host():
    with mount_host("btrfs") as root:
        run_command("btrfs", "quota", "enable", root)
        run_command("btrfs", "qgroup", "limit", "80M", root)
        path = create_pool(root / "pool")
        with pmfs.Pool.open(path) as pool, pool.open("a", "r+b") as file:
            with keep_host_full(root):
                count = repeat_until_enospc(
                    lambda index: file.pwrite(DATA_B, (index + 1) * len(DATA_A))
                )
            run_command("sync", "--file-system", root)
            file.pwrite(DATA_B, 0)
            assert read_file(pool, "a") == DATA_B * (count + 1)
        assert_undamaged(path)


@pytest.fixture
def thin_host():
    """Yields an ext4 image on a tmpfs, which behaves like a thinly provisioned device once full."""
    with mount_host("tmpfs", "size=80M") as outer, mount_host("ext4", directory=outer) as root:
        yield root


def exhaust_thin_device(path):
    """Returns a context in which each write-back to an unwritten block of `path` gets ENOSPC."""
    image = path.parent.with_name("image")
    run_command("fallocate", "--length", IMAGE_BYTES["ext4"], image)
    with open(path, "rb") as file:
        for extent in filter(is_unwritten, list_extents(file.fileno())):
            range_options = "--offset", extent.device_offset, "--length", extent.size_bytes
            run_command("fallocate", "--punch-hole", *range_options, image)
    return keep_host_full(image.parent)


def test_failed_write_back_loses_nothing_and_the_next_opening_resumes(thin_host):
    path = create_pool(thin_host / "pool")
    with pmfs.Pool.open(path) as pool, pool.open("a", "r+b") as file:
        with exhaust_thin_device(path), expect_errno(errno.EIO):
            file.pwrite(bytes(8 * MIB), 0)
        assert read_file(pool, "a") == DATA_A
    with pmfs.Pool.open(path) as pool:
        assert read_file(pool, "a") == DATA_A
        write_file(pool, "long", DATA_A * 256)
    # ext4 can fail reads of the blocks whose write-back failed, until it is mounted again.
    run_command("umount", thin_host)
    run_command("mount", "-o", "loop", thin_host.with_name("image"), thin_host)
    assert_undamaged(path)
    with pmfs.Pool.open(path) as pool:
        assert (read_file(pool, "a"), read_file(pool, "long")) == (DATA_A, DATA_A * 256)


def test_no_daemon_takes_over_after_a_failed_write_back(thin_host):
    path = create_pool(thin_host / "pool")
    with mount_pool(path) as mount, open(mount.path / "a", "r+b", buffering=0) as file:
        with exhaust_thin_device(path), expect_errno(errno.EIO):
            for _ in range(16):
                file.write(bytes(MIB // 2))
        assert_command_fails(run_pmfs("restart", mount.path), "mount it again")
        assert os.pread(file.fileno(), 1, 0)
        file.close()
        kill_process(mount.pid)
        assert_calls_fail(mount)
        wait_until(lambda: "has failed to write" in mount.read_log())


def test_client_marks_mirror_degraded_before_acknowledging_write_to_one_replica(
    thin_host, scratch_dir
):
    path = create_pool(scratch_dir / "pool", mirror=thin_host / "mirror")
    no_health_check = "import pmfs.daemon.monitoring as m; m._HEALTH_CHECK_SECONDS = 1000"
    with mount_pool(path, patch=no_health_check) as mount, launch_client() as client:
        fd = client.open(mount.path / "a")
        assert [client.pwrite(fd, DATA_B, offset) for offset in (len(DATA_A), 2 * len(DATA_A))] == [
            len(DATA_B)
        ] * 2
        with exhaust_thin_device(thin_host / "mirror"):
            assert client.pwrite(fd, DATA_B) == len(DATA_B)
            mount.kill()
    assert get_mirror_status(thin_host / "mirror")["halves"] == [str(path)]
    with pmfs.Pool.open(thin_host / "mirror") as pool:
        assert read_file(pool, "a") == DATA_B * 3


def test_host_that_shuts_down_fails_the_change(scratch_dir):
    with mount_host("xfs") as root, pmfs.Pool.open(create_pool(root / "pool")) as pool:
        run_command("/sbin/xfs_io", "-x", "-c", "shutdown", root)
        with expect_errno(errno.EIO):
            pool.mkdir("directory")
