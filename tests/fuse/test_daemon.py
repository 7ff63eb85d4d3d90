"""Tests the daemon's idle state, error handling and shutdown."""

import contextlib
import errno
import mmap
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from pmfs.fs.volume import Volume
from pmfs.mounts import fusermount
from pmfs.mounts.table import find_mount_at
from tests.support.mounts import (
    MODES,
    create_environment,
    create_pmfs_command,
    is_mounted,
    mount_pool,
    needs_fuse,
)
from tests.support.polling import wait_until

FAILING_MKDIR = """
from pmfs.fs import volume
class FailingNamespace(volume.Namespace):
    def create(self, parent, name, *rest):
        return 1 / 0 if name == b"bad" else super().create(parent, name, *rest)
    def free_unused(self, inos):
        return 1 / 0 if self.inodes.kernel else super().free_unused(inos)
volume.Namespace = FailingNamespace
"""

FAILING_PYFUSE3 = """
import pyfuse3
main, failures = pyfuse3.main, [RuntimeError("injected failure")]
async def fail_once(**options):
    if failures:
        raise failures.pop()
    await main(**options)
pyfuse3.main = fail_once
"""


def assert_closed_cleanly(pool_path):
    with Volume.open(pool_path) as volume:
        assert volume.recovery is None


def read_thread_files(pid, name):
    return [path.read_text() for path in Path(f"/proc/{pid}/task").glob(f"*/{name}")]


def test_an_idle_daemon_never_wakes(pool_path):
    def count_context_switches():
        lines = "".join(read_thread_files(mount.pid, "status")).splitlines()
        return sum(int(line.split()[1]) for line in lines if "ctxt_switches" in line)

    def poll_idle_state():
        before = count_context_switches()
        time.sleep(0.2)
        states = {
            text.rpartition(")")[2].split()[0] for text in read_thread_files(mount.pid, "stat")
        }
        return count_context_switches() == before and states == {"S"}

    with mount_pool(pool_path, "--workers", "8") as mount:
        (mount.path / "file").write_bytes(bytes(10**7))
        assert read_thread_files(mount.pid, "comm").count("pmfs-worker\n") == 8
        wait_until(poll_idle_state)


def test_without_workers_there_is_no_native_thread(pool_path):
    with mount_pool(pool_path, "--workers", "0") as mount:
        (mount.path / "file").write_bytes(b"x")
        names = read_thread_files(mount.pid, "comm")
        assert len([name for name in names if not name.startswith("Trio thread")]) == 1


@pytest.mark.parametrize("mode", ["direct", "pyfuse3"])
def test_a_failing_handler_fails_one_request_and_is_logged(pool_path, mode):
    with mount_pool(pool_path, *MODES[mode], patch=FAILING_MKDIR) as mount:
        with pytest.raises(OSError) as caught:
            (mount.path / "bad").mkdir()
        assert caught.value.errno == errno.EIO
        assert "mkdir failed" in mount.read_log()
        assert "ZeroDivisionError" in mount.read_log()
        (mount.path / "gone").mkdir()
        (mount.path / "gone").rmdir()
        wait_until(lambda: "forget failed" in mount.read_log())
        (mount.path / "good").mkdir()
        assert os.listdir(mount.path) == ["good"]


def test_mount_survives_exception_in_pyfuse3(pool_path):
    with mount_pool(pool_path, patch=FAILING_PYFUSE3) as mount:
        assert os.listdir(mount.path) == []
        assert "injected failure" in mount.read_log()


@pytest.mark.parametrize("mode", MODES)
def test_sigterm_closes_the_pool_with_open_files(pool_path, mode):
    with mount_pool(pool_path, *MODES[mode]) as mount:
        file_fd = os.open(mount.path / "kept", os.O_RDWR | os.O_CREAT)
        orphan_fd = os.open(mount.path / "orphan", os.O_RDWR | os.O_CREAT)
        os.write(orphan_fd, bytes(10**6))
        (mount.path / "orphan").unlink()
        os.write(file_fd, b"written, ......")
        with mmap.mmap(file_fd, 15) as mapping:
            mapping[9:] = b"mapped"
            mount.send(signal.SIGTERM)
            assert mount.has_ended(10)
        assert not is_mounted(mount.path)
        with pytest.raises(OSError) as caught:
            os.write(file_fd, b"late")
        assert caught.value.errno == errno.ENOTCONN
        for fd in (file_fd, orphan_fd):
            with contextlib.suppress(OSError):
                os.close(fd)
    with mount_pool(pool_path, "-o", "ro") as mount:
        assert mount.output.startswith("Mounted")
        assert (mount.path / "kept").read_bytes() == b"written, mapped"
        assert mount.get_status()["inodes"] == 2


def test_a_request_that_races_with_shutdown_gets_enotconn(pool_path, scratch_dir):
    marker_path = scratch_dir / "closed"
    pause_after_close = f"""
import os, time, pyfuse3
close = pyfuse3.close
def close_and_pause(**options):
    close(**options)
    os.mkdir({str(marker_path)!r})
    while os.path.exists({str(marker_path)!r}):
        time.sleep(0.01)
pyfuse3.close = close_and_pause
"""
    with mount_pool(pool_path, patch=pause_after_close) as mount:
        fd = os.open(mount.path / "file", os.O_RDWR | os.O_CREAT)
        mount.send(signal.SIGTERM)
        wait_until(marker_path.exists)
        with pytest.raises(OSError) as caught:
            os.ftruncate(fd, 1)
        marker_path.rmdir()
        assert mount.has_ended(10)
        with contextlib.suppress(OSError):
            os.close(fd)
    assert caught.value.errno == errno.ENOTCONN


@pytest.mark.parametrize("mode", ["direct", "pyfuse3"])
def test_daemon_exits_at_last_close_after_lazy_unmount(pool_path, mode):
    with mount_pool(pool_path, *MODES[mode]) as mount:
        with open(mount.path / "file", "wb", 0) as file:
            fusermount.unmount(str(mount.path), lazy=True)
            assert file.write(b"still served") == 12
        assert mount.has_ended(10)
    assert_closed_cleanly(pool_path)


@pytest.mark.skipif(os.getuid() != 0, reason="a forced unmount needs root")
@pytest.mark.parametrize("mode", ["direct", "pyfuse3"])
def test_an_aborted_connection_closes_the_pool_and_clears_the_mount(pool_path, mode):
    with mount_pool(pool_path, *MODES[mode]) as mount:
        fd = os.open(mount.path / "file", os.O_WRONLY | os.O_CREAT)
        # The unmount fails with EBUSY, but it aborts the FUSE connection.
        subprocess.run(["umount", "--force", mount.path], capture_output=True)
        assert mount.has_ended(10)
        assert not is_mounted(mount.path)
        with contextlib.suppress(OSError):
            os.close(fd)
    assert_closed_cleanly(pool_path)


@needs_fuse
def test_sigint_unmounts_foreground_daemon(pool_path, tmp_path):
    command = create_pmfs_command("mount", pool_path, tmp_path, "--foreground")
    with subprocess.Popen(command, env=create_environment(), stdout=subprocess.PIPE) as daemon:
        try:
            assert daemon.stdout.readline().startswith(b"Mounted")
            assert find_mount_at(str(tmp_path)).source == str(pool_path)
            (tmp_path / "file").touch()
        finally:
            daemon.send_signal(signal.SIGINT)
        assert daemon.wait(10) == 0
    assert not is_mounted(tmp_path)
    assert_closed_cleanly(pool_path)
