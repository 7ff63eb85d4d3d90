"""A pool whose file is removed while it is open rejects changes and stays readable."""

import contextlib
import errno
import os
import shutil
import time

import fsspec
import pytest

import pmfs
from tests.media.pool_helpers import (
    DATA_A,
    DATA_B,
    MIB,
    get_mirror_status,
    read_file,
    read_from_replica,
    write_file,
)
from tests.support.launcher import launch_client
from tests.support.library import expect_errno
from tests.support.mounts import MODES, mount_pool, run_pmfs
from tests.support.poison import PAGE
from tests.support.polling import wait_until

TIMEOUT_SECONDS = 10


@pytest.fixture
def path(scratch_dir):
    with pmfs.Pool.create(scratch_dir / "pool", 8 * MIB) as pool:
        write_file(pool, "a", DATA_A)
    return scratch_dir / "pool"


def replace_with_copy(path):
    os.rename(shutil.copy(path, path.with_name("copy")), path)


def wait_for_clock_tick():
    coarse_clock = 6  # CLOCK_MONOTONIC_COARSE
    start_ns = time.clock_gettime_ns(coarse_clock)
    wait_until(lambda: time.clock_gettime_ns(coarse_clock) != start_ns)


@pytest.mark.parametrize("remove", [os.unlink, replace_with_copy])
@pytest.mark.parametrize(
    "change",
    [
        lambda pool, file: file.write(DATA_B),
        lambda pool, file: file.truncate(0),
        lambda pool, file: file.mmap(),
        lambda pool, file: pool.mkdir("directory"),
        lambda pool, file: pool.open("a", "ab"),
        lambda pool, file: pool.create_snapshot("snapshot"),
        lambda pool, file: pool.grow(9 * MIB),
    ],
)
def test_library_rejects_changes(path, remove, change, caplog):
    pool = pmfs.Pool.open(path)
    file = pool.open("a", "r+b")
    remove(path)
    wait_for_clock_tick()
    with expect_errno(errno.EIO):
        change(pool, file)
    assert (read_file(pool, "a"), pool.listdir()) == (DATA_A, ["a"])
    assert [str(path) in record.message for record in caplog.records] == [True]
    with expect_errno(errno.EIO):
        pool.close()
    assert pool.closed


def test_flush_and_close_report_a_removal_at_once(path):
    with expect_errno(errno.EIO), pmfs.Pool.open(path) as pool:
        file = pool.open("a", "r+b")
        file.write(DATA_B)
        with file.mmap() as mapping:
            path.unlink()
            for flush in file.flush, mapping.flush:
                with expect_errno(errno.EIO):
                    flush()


def test_finalizer_suppresses_only_the_removal_error(path, monkeypatch):
    session = pmfs.Pool.open(path)._session

    def fail_close():
        raise pmfs.PoolError(errno.ENOSPC, "another error")

    with monkeypatch.context() as patch, expect_errno(errno.ENOSPC):
        patch.setattr(session.volume, "close", fail_close)
        session.__del__()
    path.unlink()
    session.__del__()
    assert session.volume.closed


def test_renamed_and_linked_pools_keep_working(path):
    with pmfs.Pool.open(path) as pool:
        os.link(path, path.with_name("link"))
        path.unlink()
        os.rename(path.with_name("link"), path.with_name("renamed"))
        wait_for_clock_tick()
        write_file(pool, "a", DATA_B)
    with pmfs.Pool.open(path.with_name("renamed")) as pool:
        assert read_file(pool, "a") == DATA_B


def test_pool_that_never_had_a_link_keeps_working(path):
    with open(path, "rb") as unlinked:
        path.unlink()
        with pmfs.Pool.open(f"/proc/self/fd/{unlinked.fileno()}") as pool:
            write_file(pool, "a", DATA_B)
            assert read_file(pool, "a") == DATA_B


def test_fsspec_rejects_changes(path):
    filesystem = fsspec.filesystem("pmfs", pool=path)
    assert filesystem.cat("a") == DATA_A
    path.unlink()
    wait_for_clock_tick()
    with expect_errno(errno.EIO):
        filesystem.pipe("b", DATA_B)
    assert filesystem.cat("a") == DATA_A
    with expect_errno(errno.EIO):
        filesystem.close()


@pytest.mark.parametrize("mode", ["direct", pytest.param("pyfuse3", marks=pytest.mark.slow)])
def test_mount_and_clients_reject_changes(path, mode):
    with mount_pool(path, *MODES[mode]) as mount:
        with launch_client() as client, open(mount.path / "a", "r+b", buffering=0) as file:
            fd = client.open(mount.path / "a")
            assert [client.pwrite(fd, DATA_A[:PAGE]) for _ in range(3)] == [PAGE] * 3
            assert client(f"os.fsync({fd})") is None
            path.unlink()
            with expect_errno(errno.EIO):
                os.fsync(file.fileno())
            wait_until(lambda: "removed" in mount.read_log())
            assert client(f"os.fsync({fd})") == "EIO"
            assert client(f"os.fsync({client.open(mount.path, 'os.O_RDONLY')})") == "EIO"
            assert client.pwrite(fd, DATA_B[:PAGE]) == "EIO"
            with expect_errno(errno.EIO):
                file.write(DATA_B)
            with expect_errno(errno.EIO):
                (mount.path / "directory").mkdir()
            assert client.pread(fd, len(DATA_A)) == (mount.path / "a").read_bytes() == DATA_A
        result = run_pmfs("umount", mount.path)
        assert result.returncode == 1 and str(path) in result.stderr
        assert mount.has_ended(TIMEOUT_SECONDS)


@pytest.mark.parametrize("removed_index", [0, 1])
def test_mirror_continues_degraded(replicas, removed_index):
    removed, remaining = replicas[removed_index], replicas[1 - removed_index]
    with pmfs.Pool.open(replicas[0]) as pool, pool.open("a", "r+b") as file:
        replace_with_copy(removed)
        wait_for_clock_tick()
        file.write(DATA_B)
        assert read_from_replica(remaining, "a") == DATA_B
        pool._session.volume.abandon()
    for path in replicas:
        assert get_mirror_status(path)["halves"] == [str(remaining)]
        with pmfs.Pool.open(path) as pool:
            assert read_file(pool, "a") == DATA_B


def test_mirror_rejects_changes_once_both_files_are_removed(replicas):
    with contextlib.ExitStack() as resources:
        resources.enter_context(expect_errno(errno.EIO))
        pool = resources.enter_context(pmfs.Pool.open(replicas[0]))
        replicas[1].unlink()
        wait_for_clock_tick()
        write_file(pool, "a", DATA_B)
        replicas[0].unlink()
        wait_for_clock_tick()
        with expect_errno(errno.EIO):
            write_file(pool, "a", DATA_A)
        assert read_file(pool, "a") == DATA_B
