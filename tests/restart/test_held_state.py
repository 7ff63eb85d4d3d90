"""What programs hold stays valid when the daemon is replaced, and nothing is applied twice."""

import errno
import fcntl
import mmap
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import pmfs
from tests.restart.fatal_calls import mount_with_fatal_calls
from tests.support.fsck import assert_fsck_clean
from tests.support.linux import needs_flags, set_flags
from tests.support.model.sharing import PmfsMount
from tests.support.mounts import MODES, create_cached_writes_patch, mount_pool, run_pmfs
from tests.support.polling import wait_until

PAGE, MIB = 4096, 1024**2
WRITE_REPLY_BYTES = 24


def count_used_pages(path):
    return (space := os.statvfs(path)).f_blocks - space.f_bfree


def append_until_full(file):
    try:
        while True:
            file.write(bytes(MIB // 4))
    except OSError as error:
        return error.errno


@pytest.mark.parametrize("mode", MODES)
def test_descriptors_and_removed_files_survive(pool_path, mode):
    with mount_pool(pool_path, *MODES[mode]) as mount:
        (mount.path / "kept").write_bytes(b"0123456789")
        used_pages = count_used_pages(mount.path)
        with (
            open(mount.path / "kept", "rb+", buffering=0) as kept,
            open(mount.path / "removed", "wb+", buffering=0) as removed,
            open(os.open(mount.path, os.O_TMPFILE | os.O_RDWR), "wb+", buffering=0) as unnamed,
        ):
            kept.read(4), removed.write(b"r" * 100 * PAGE), unnamed.write(b"u")
            os.unlink(mount.path / "removed")
            for restart_count in 1, 2:
                assert mount.restart()["restart_count"] == restart_count
            assert kept.read() == b"456789"
            assert os.pread(removed.fileno(), 101 * PAGE, 0) == b"r" * 100 * PAGE
            directory_fd = os.open(mount.path, os.O_PATH)
            os.link(f"/proc/self/fd/{unnamed.fileno()}", "named", dst_dir_fd=directory_fd)
            os.close(directory_fd)
        assert (mount.path / "named").read_bytes() == b"u"
        assert count_used_pages(mount.path) < used_pages + 10


def test_working_directories_and_locks_survive(pool_path):
    with mount_pool(pool_path) as mount, open(mount.path / "locked", "wb") as locked:
        (directory := mount.path / "directory").mkdir()
        fcntl.lockf(locked, fcntl.LOCK_EX)
        program = """
import fcntl, os, sys
input()
print(os.stat(".").st_nlink, end=" ")
try:
    fcntl.lockf(open(sys.argv[1], "wb"), fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError:
    print("locked")
"""
        command = [sys.executable, "-I", "-c", program, locked.name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=directory, **pipes) as process:
            directory.rmdir()
            mount.restart()
            (mount.path / "other").mkdir()  # which would reuse the number of a freed directory
            assert process.communicate(b"\n", timeout=30)[0] == b"0 locked\n"


def test_files_and_listings_in_snapshots_survive(pool_path):
    with mount_pool(pool_path) as mount:
        names = {f"{index:0200}" for index in range(300)}
        for name in names:
            (mount.path / name).write_bytes(b"old")
        PmfsMount(mount.path).create_snapshot("first")
        snapshot = mount.path / ".snapshots" / "first"
        with open(snapshot / min(names), "rb") as file, os.scandir(snapshot) as listing:
            first_name = next(listing).name
            (mount.path / min(names)).write_bytes(b"new")
            mount.restart()
            assert file.read() == b"old"
            assert sorted([first_name, *(entry.name for entry in listing)]) == sorted(names)


def test_dirty_pages_keep_their_space_on_a_full_pool(pool_path):
    with mount_pool(pool_path) as mount, open(mount.path / "mapped", "wb+") as file:
        file.truncate(1000 * PAGE)
        with mmap.mmap(file.fileno(), 0) as mapping:
            assert mapping[:] == bytes(1000 * PAGE)
            mount.restart()
            with open(mount.path / "filler", "wb") as filler:
                free_bytes = os.statvfs(mount.path).f_bavail * PAGE
                assert mount.get_status()["used_bytes"] < 100 * PAGE
                # These stores send no request, so only a reservation can give them space.
                mapping[:] = b"m" * 1000 * PAGE
                for size in range(free_bytes, 0, -100 * PAGE):
                    try:
                        os.posix_fallocate(filler.fileno(), 0, size)
                        break
                    except OSError as error:
                        assert error.errno == errno.ENOSPC
            mapping.flush()
        assert os.pread(file.fileno(), 1000 * PAGE, 0) == b"m" * 1000 * PAGE


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["direct", "page"])
@pytest.mark.parametrize("removal", ["eviction", "truncation"])
def test_dirty_pages_keep_their_space_if_more_pages_were_cached_than_fit(
    scratch_dir, mode, removal
):
    pmfs.Pool.create(pool := scratch_dir / "pool", "64M").close()
    file_bytes, dirty_bytes = 40 * MIB, 8 * MIB
    with (
        mount_pool(pool, *MODES[mode], patch=create_cached_writes_patch(mode)) as mount,
        open(mount.path / "mapped", "wb+", buffering=0) as file,
        open(mount.path / "filler", "ab", buffering=0) as filler,
        ThreadPoolExecutor() as executor,
    ):
        file.truncate(file_bytes)
        if removal == "truncation":
            file.write(bytes(file_bytes))
        with mmap.mmap(file.fileno(), 0) as mapping:
            assert not any(mapping[::PAGE])
            if removal == "truncation":
                file.truncate(0), file.truncate(file_bytes)
            os.posix_fallocate(filler.fileno(), 0, 45 * MIB)
            mapping[-dirty_bytes:] = b"m" * dirty_bytes
            mount.send(signal.SIGSTOP)
            wait_until(mount.is_stopped)
            filling = executor.submit(append_until_full, filler)
            mount.restart()
            assert filling.result(30) == errno.ENOSPC
            mapping.flush()
        assert os.pread(file.fileno(), dirty_bytes, file_bytes - dirty_bytes).count(b"m") == (
            dirty_bytes
        )
        assert os.statvfs(mount.path).f_bavail * PAGE < MIB
        file.truncate(0), filler.truncate(0)
        os.posix_fallocate(filler.fileno(), 0, 60 * MIB)
    assert_fsck_clean(pool)


@pytest.mark.slow
def test_scattered_dirty_pages_have_log_space_if_more_pages_were_cached_than_fit(scratch_dir):
    pmfs.Pool.create(pool := scratch_dir / "pool", "64M").close()
    with mount_pool(pool) as mount, open(mount.path / "mapped", "wb+", buffering=0) as file:
        file.truncate(100 * MIB)
        with mmap.mmap(file.fileno(), 0) as mapping:
            assert not any(mapping[::PAGE])
            os.posix_fallocate(file.fileno(), 100 * MIB, 20 * MIB)
            page_count = 16 * MIB // PAGE
            mapping[: 32 * MIB : 2 * PAGE] = b"m" * page_count
            mount.restart()
            mapping.flush()
        assert os.pread(file.fileno(), 32 * MIB, 0).count(b"m") == page_count
    assert_fsck_clean(pool)


def test_cached_pages_get_their_space_if_a_snapshot_is_interrupted(pool_path):
    with (
        mount_with_fatal_calls(pool_path, "pmfs.fs.snapshots.snapshots.Snapshots.create") as mount,
        open(mount.path / "mapped", "wb+", buffering=0) as file,
        open(mount.path / "filler", "ab", buffering=0) as filler,
    ):
        file.write(b"s" * 8 * MIB)
        with mmap.mmap(file.fileno(), 0) as mapping:
            assert all(mapping[::PAGE])
            with mount.die_at("after create"):
                assert run_pmfs("snapshot", "create", mount.path, "daily").returncode == 0
            mapping[:] = b"m" * 8 * MIB
            assert append_until_full(filler) == errno.ENOSPC
            mapping.flush()
        assert os.pread(file.fileno(), 8 * MIB, 0).count(b"m") == 8 * MIB
        assert (mount.path / ".snapshots/daily/mapped").read_bytes().count(b"s") == 8 * MIB


def test_write_is_not_replayed_over_a_newer_one(pool_path, mount_with_kill_points):
    with (
        mount_with_kill_points(pool_path, "--workers", "4") as mount,
        open(mount.path / "shared", "wb+", buffering=0) as file,
        ThreadPoolExecutor() as executor,
    ):
        mount.control.blocked_reply_size = WRITE_REPLY_BYTES
        # A long write makes its worker wake another, which then serves the rest.
        file.truncate(256 * 1024)
        old_write = executor.submit(os.pwrite, file.fileno(), b"o" * 256 * 1024, 0)
        wait_until(lambda: not mount.control.blocked_reply_size)
        assert os.pread(file.fileno(), 3, 0) == b"ooo"
        os.pwrite(file.fileno(), b"new", 0)
        mount.restart()
        assert old_write.result(30) == 256 * 1024
        assert os.pread(file.fileno(), 4, 0) == b"newo"


@pytest.mark.parametrize("signal_number", [signal.SIGUSR2, signal.SIGKILL])
def test_request_that_keeps_killing_the_daemon_fails(
    scratch_dir, mount_with_kill_points, signal_number
):
    """SIGKILL stands for the OOM killer, and the other signal for a crash."""
    pmfs.Pool.create(pool := scratch_dir / "pool", "16M", data_checksums=False).close()
    with (
        mount_with_kill_points(pool) as mount,
        open(mount.path / "file", "wb+", buffering=0) as file,
    ):
        mount.control.signal_number, mount.control.fatal_write_size = signal_number, 7 * PAGE
        for attempt_count in 1, 2, 3:
            with pytest.raises(OSError) as failure:
                file.write(b"x" * 7 * PAGE)
            assert failure.value.errno == errno.EIO
            kills_per_attempt = 5 if signal_number == signal.SIGKILL else 2
            assert mount.control.kill_count == attempt_count * kills_per_attempt
        assert (file.write(b"fine"), os.pread(file.fileno(), PAGE, 0)) == (4, b"fine")
    assert_fsck_clean(pool)


@needs_flags
@pytest.mark.slow
def test_stores_that_precede_an_interrupted_chattr_are_kept(pool_path):
    with (
        mount_with_fatal_calls(pool_path, "pmfs.fs.volume.Volume.set_inode_flags") as mount,
        open(path := mount.path / "file", "wb+", buffering=0) as file,
    ):
        file.write(b"old")
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = b"new"
            with mount.die_at("after set_inode_flags"):
                set_flags(path, "i")
            assert path.read_bytes() == b"new"
            set_flags(path, "")
