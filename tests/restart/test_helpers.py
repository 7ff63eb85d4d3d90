"""The helper processes of a dead daemon neither fail nor delay the calls on its mount."""

import concurrent.futures
import errno
import fcntl
import mmap
import os
import re
import signal
from pathlib import Path

import pytest

from pmfs.base.processes import check_process_stopped
from tests.fuse.test_size_notification import get_cached_size
from tests.run.programs import send_command, start_command_client, wait_for_exit
from tests.run.test_fencing import wait_for_fence_agent
from tests.support.library import expect_errno
from tests.support.mounts import create_cached_writes_patch, mount_pool, patch_helper
from tests.support.polling import wait_until
from tests.support.supervision import kill_process

# Simulates a notification that blocks while the file exists.
BLOCKED_THREAD = """
import os, threading, time
def block():
    open({path!r}, "w").close()
    while os.path.exists({path!r}):
        time.sleep(0.05)
threading.Thread(target=block).start()
"""

# Once the file with the suffix .armed exists, delays one call until the file itself is removed.
DELAYED_CALL = """
import contextlib, fcntl, os, time
def delay_call(*arguments, call={call}):
    with contextlib.suppress(FileNotFoundError), open({path!r} + ".armed", "r+") as file:
        print(os.getpid(), file=file, flush=True)
        os.rename(file.name, {path!r})
        while os.path.exists({path!r}):
            time.sleep(0.01)
    return call(*arguments)
{call} = delay_call
"""

# If the file exists, removes it. That notification then blocks until the FUSE device has no flock.
BLOCKED_NOTIFICATION = """
import fcntl, os
def write_and_block(fd, buffers, writev=os.writev):
    try:
        writev(fd, buffers)
    finally:
        os.unlink({path!r})
        fcntl.flock(fd, fcntl.LOCK_SH)
os.writev = write_and_block
"""


def test_blocked_notifier_fails_requests_only_without_a_supervisor(pool_path):
    marker = pool_path.with_name("blocked")
    patch = patch_helper("notifier", BLOCKED_THREAD.format(path=str(marker)))
    patch += create_cached_writes_patch("page")  # which starts the notifier at once
    with (
        concurrent.futures.ThreadPoolExecutor() as executor,
        mount_pool(pool_path, "--cache", "page", patch=patch) as mount,
    ):
        wait_until(marker.exists)
        mount.restart()
        mount.send(signal.SIGSTOP)
        wait_until(mount.is_stopped)
        call = executor.submit(os.statvfs, mount.path)
        concurrent.futures.wait([call], timeout=0.2)
        mount.send(signal.SIGCONT)
        assert call.result().f_blocks
        mount.kill()
        with expect_errno(errno.ENOTCONN):
            os.statvfs(mount.path)


@pytest.mark.parametrize("delayed_call", ["fcntl.lockf", "os.writev"])
def test_size_notification_of_a_dead_daemon_does_not_undo_a_truncation(pool_path, delayed_call):
    """The notifier is delayed before and after it has checked that its daemon lives."""
    marker = pool_path.with_name("delayed")
    patch = patch_helper("notifier", DELAYED_CALL.format(path=str(marker), call=delayed_call))
    with (
        concurrent.futures.ThreadPoolExecutor() as executor,
        mount_pool(pool_path, patch=patch) as mount,
        open(mount.path / "file", "ab+", buffering=0) as file,
    ):
        file.write(b"a" * 100)
        with mmap.mmap(file.fileno(), 0) as mapping:
            assert mapping[:1] == b"a"
            marker.with_suffix(".armed").touch()
            append = executor.submit(file.write, b"b" * 900)
            wait_until(marker.exists)
            notifier_pid = int(marker.read_text())
            kill_process(mount.pid)
            truncation = executor.submit(lambda: append.result() and file.truncate(10))
            concurrent.futures.wait([truncation], timeout=0.5)
            marker.unlink()
            wait_for_exit(notifier_pid)
            truncation.result(30)
        mount.find_processes()
        assert get_cached_size(file.fileno()) == 10


def test_blocked_size_notification_does_not_delay_the_next_daemon(pool_path):
    marker = pool_path.with_name("armed")
    patch = patch_helper("notifier", BLOCKED_NOTIFICATION.format(path=str(marker)))
    with (
        concurrent.futures.ThreadPoolExecutor() as executor,
        mount_pool(pool_path, patch=patch) as mount,
        open(mount.path / "file", "ab+", buffering=0) as file,
    ):
        file.write(b"a" * 100)
        with mmap.mmap(file.fileno(), 0) as mapping, open("/dev/fuse", "rb", 0) as device:
            assert mapping[:1] == b"a"
            fcntl.flock(device, fcntl.LOCK_EX)
            marker.touch()
            append = executor.submit(file.write, b"b" * 900)
            wait_until(lambda: not marker.exists())
            kill_process(mount.pid)
            assert append.result(30) == 900
        mount.find_processes()


def test_helpers_outlast_a_stop_signal_to_every_process(pool_path):
    patch = create_cached_writes_patch("page")  # which starts the notifier at once
    with mount_pool(pool_path, "--cache", "page", patch=patch) as mount:
        status = Path(f"/proc/{mount.find_child('helpers.notifier')}/status").read_text()
        assert int(re.search(r"SigBlk:\s+(\w+)", status)[1], 16) >> signal.SIGTERM - 1 & 1


def test_restart_does_not_need_the_fence_agent(pool_path):
    with mount_pool(pool_path) as mount, start_command_client(mount.path / "file") as client:
        for letter in "bc":
            agent_pid = wait_for_fence_agent(mount)
            mount.send(signal.SIGSTOP)
            wait_until(lambda: check_process_stopped(mount.pid))
            os.kill(agent_pid, signal.SIGKILL)
            wait_for_exit(agent_pid)
            mount.restart()
            assert send_command(client, "write", letter) == 0
            assert send_command(client, "read", letter) == 0
