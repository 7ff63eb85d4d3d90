"""Tests the native workers with a request backlog, a blocked worker and corrupt data."""

import errno
import os
import resource
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.support.mounts import MODES, mount_pool
from tests.support.polling import wait_until

BLOCK_BEFORE_WRITE = """
import os, time
from pmfs.fuse.worker_policy import WorkerPolicy
def wait_for_flag_removal(*arguments):
    os.mkdir({flag!r})
    while os.path.exists({flag!r}):
        time.sleep(0.01)
    return 0
WorkerPolicy.drop_privileges = wait_for_flag_removal
"""


@pytest.fixture
def raised_fd_limit():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("mode", ["direct", "pyfuse3"])
def test_forget_batch_larger_than_one_message_is_fully_processed(pool_path, mode, raised_fd_limit):
    with mount_pool(pool_path, *MODES[mode]) as mount:
        path, fds = mount.path / "file", []
        for _ in range(2500):
            os.mknod(path)
            fds.append(os.open(path, os.O_PATH))
            path.unlink()
        assert mount.get_status()["inodes"] == 2501
        mount.send(signal.SIGSTOP)
        for fd in fds:
            os.close(fd)
        mount.send(signal.SIGCONT)
        wait_until(lambda: mount.get_status()["inodes"] == 1)


@pytest.mark.parametrize("mode", MODES)
def test_fstat_of_new_file_sends_no_request(pool_path, mode):
    with (
        mount_pool(pool_path, *MODES[mode]) as mount,
        open(mount.path / "new", "xb", 0) as file,
        ThreadPoolExecutor() as threads,
    ):
        mount.send(signal.SIGSTOP)
        try:
            wait_until(mount.is_stopped)
            assert threads.submit(os.fstat, file.fileno()).result(timeout=10).st_size == 0
        finally:
            mount.send(signal.SIGCONT)
        file.write(b"grown")
        assert os.fstat(file.fileno()).st_size == 5


def test_blocked_worker_does_not_delay_other_requests(pool_path, tmp_path):
    flag = tmp_path / "stuck"
    with mount_pool(
        pool_path, patch=BLOCK_BEFORE_WRITE.format(flag=str(flag)), seconds=20
    ) as mount:
        (mount.path / "slow").touch()
        # With an xattr, a write makes the worker call `drop_privileges` in Python.
        os.setxattr(mount.path / "slow", "user.a", b"")
        with subprocess.Popen(["sh", "-c", "printf late >> slow"], cwd=mount.path):
            wait_until(flag.exists)
            (mount.path / "quick").write_text("served")
            assert (mount.path / "quick").read_text() == "served"
            flag.rmdir()
        assert (mount.path / "slow").read_text() == "late"


def test_damaged_data_is_an_io_error_and_is_logged(scratch_dir):
    pool = scratch_dir / "pool"
    make_pool(pool, 2 * 1024**2, data_checksums=True)
    with mount_pool(pool) as mount:
        (mount.path / "file").write_bytes(b"precious" * 512)
    pool.write_bytes(pool.read_bytes().replace(b"precious", b"Precious", 1))
    with mount_pool(pool) as mount:
        with pytest.raises(OSError) as caught:
            (mount.path / "file").read_bytes()
        assert caught.value.errno == errno.EIO
        assert "damaged" in mount.read_log()


@pytest.mark.parametrize("thread_count", [1, 4])
def test_changes_interleaved_with_relayed_reads_are_all_applied(pool_path, thread_count):
    """Python's thread alternates between its own queue, the device and pyfuse3's socket."""

    def change_files(index):
        directory = mount.path / str(index)
        directory.mkdir()
        for number in range(200 // thread_count):
            path, value = directory / "new", b"%d %d" % (index, number)
            os.mknod(path)
            os.setxattr(path, "user.value", value)
            os.utime(path, ns=(index, number))
            path = path.rename(directory / str(number))
            assert os.getxattr(path, "user.value") == value
            assert path.stat().st_mtime_ns == number
        return len(os.listdir(directory))

    with mount_pool(pool_path) as mount, ThreadPoolExecutor(thread_count) as threads:
        assert sum(threads.map(change_files, range(thread_count))) == 200
