"""After a daemon exits, its clients get errors and cannot write to the pool."""

import contextlib
import errno
import os
import signal

import pytest

import pmfs
from pmfs.base.processes import check_process_stopped
from pmfs.fs.admin.mirror import attach_mirror
from pmfs.pool.lock_offsets import CLIENT_MARKS
from pmfs.pool.record_locks import set_mark
from tests.run.programs import (
    CLIENT_FILE_BYTES,
    KEEP_LEASES,
    TIMEOUT_SECONDS,
    read_line,
    send_command,
    start_command_client,
    start_program,
    wait_for_exit,
    wait_for_success,
)
from tests.support.fsck import assert_fsck_clean
from tests.support.library import expect_errno
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs
from tests.support.polling import wait_until

SHORT_FENCE_TIMEOUT = "import pmfs.pool.fencing; pmfs.pool.fencing._TIMEOUT_SECONDS = 0.05"

parametrize_exit_signal = pytest.mark.parametrize(
    "exit_signal", [signal.SIGKILL, signal.SIGTERM], ids=signal.strsignal
)
parametrize_release_signal = pytest.mark.parametrize(
    "release_signal", [signal.SIGCONT, signal.SIGKILL], ids=signal.strsignal
)


def terminate_daemon(mount, exit_signal):
    if exit_signal == signal.SIGKILL:
        mount.kill()
    else:
        mount.send(exit_signal)
    assert mount.has_ended(TIMEOUT_SECONDS)


def stop_process(process):
    process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)


@parametrize_exit_signal
def test_clients_under_load_end_with_errors(pool_path, exit_signal):
    with (
        mount_pool(pool_path) as mount,
        start_program("concurrent_io", mount.path / "file", "kill", 0) as process,
    ):
        wait_until(
            lambda: (status := mount.get_status())["clients"] == 4 and status["writes"] > 5000
        )
        terminate_daemon(mount, exit_signal)
        wait_for_success(process)
    with mount_pool(pool_path) as mount:
        first_cell = (mount.path / "file").read_bytes()[:4096]
        assert any(first_cell) and first_cell == first_cell[:4] * 1024


@parametrize_exit_signal
def test_idle_clients_neither_delay_nor_touch_the_next_mount(pool_path, exit_signal):
    with (
        mount_pool(pool_path) as old_mount,
        start_command_client(old_mount.path / "running") as running,
        start_command_client(old_mount.path / "stopped") as stopped,
    ):
        stop_process(stopped)
        terminate_daemon(old_mount, exit_signal)
        with mount_pool(pool_path) as new_mount:
            stopped.send_signal(signal.SIGCONT)
            pool_contents = pool_path.read_bytes()
            for client in (running, stopped):
                assert send_command(client, "write", "b") == errno.ENOTCONN
                assert send_command(client, "read", "a") == errno.ENOTCONN
            assert pool_path.read_bytes() == pool_contents
            for name in ("running", "stopped"):
                assert (new_mount.path / name).read_bytes() == b"a" * CLIENT_FILE_BYTES


def test_client_uses_fast_path_on_next_mount(pool_path):
    with (
        mount_pool(pool_path) as old_mount,
        start_command_client(old_mount.path / "file") as client,
    ):
        old_mount.kill()
        with mount_pool(pool_path) as new_mount:
            assert send_command(client, "open", new_mount.path / "file") == 0
            assert send_command(client, "read", "a") == send_command(client, "write", "b") == 0
            # With the daemon stopped, only the client can serve the calls.
            new_mount.send(signal.SIGSTOP)
            try:
                assert send_command(client, "write", "c") == send_command(client, "read", "c") == 0
            finally:
                new_mount.send(signal.SIGCONT)
            assert (new_mount.path / "file").read_bytes() == b"c" * CLIENT_FILE_BYTES
            wait_for_success(client)


def wait_for_fence_agent(mount):
    def find_agent():
        with contextlib.suppress(ValueError, OSError):
            pids.append(mount.find_child("fence_agent"))
        return pids

    pids = []
    wait_until(find_agent)
    return pids[0]


def test_a_stop_signal_does_not_end_the_fence_agent(pool_path):
    mirror_path = pool_path.with_name("mirror")
    attach_mirror(str(pool_path), str(mirror_path), lambda *_: None)
    with mount_pool(pool_path) as mount, start_command_client(mount.path / "file"):
        os.kill(agent_pid := wait_for_fence_agent(mount), signal.SIGTERM)
        mount.kill()
        with pmfs.Pool.open(mirror_path) as pool, pool.open("file", "rb") as file:
            assert file.read() == b"a" * CLIENT_FILE_BYTES
        wait_for_exit(agent_pid)


def test_a_killed_fence_agent_is_restarted(pool_path):
    with mount_pool(pool_path) as mount, start_command_client(mount.path / "file"):
        os.kill(agent_pid := wait_for_fence_agent(mount), signal.SIGKILL)
        wait_for_exit(agent_pid)
        assert wait_for_fence_agent(mount) != agent_pid
        mount.kill()
        pmfs.Pool.open(pool_path).close()


def test_without_a_fence_agent_the_pool_is_refused_until_clients_unmap_it(pool_path, monkeypatch):
    monkeypatch.setattr("pmfs.pool.fencing._TIMEOUT_SECONDS", 0.05)
    with mount_pool(pool_path) as mount, start_command_client(mount.path / "file") as client:
        agent_pid = wait_for_fence_agent(mount)
        mount.send(signal.SIGSTOP)
        wait_until(lambda: check_process_stopped(mount.pid))
        os.kill(agent_pid, signal.SIGKILL)
        mount.kill()
        wait_for_exit(agent_pid)
        with expect_errno(errno.EBUSY):
            pmfs.Pool.open(pool_path)
        assert send_command(client, "write", "b") == errno.ENOTCONN
        pmfs.Pool.open(pool_path).close()


def test_client_of_earlier_release_keeps_pool_busy(pool_path, monkeypatch):
    """The lock offset of such a client's mark encodes the id and token of a System V segment."""
    monkeypatch.setattr("pmfs.pool.fencing._TIMEOUT_SECONDS", 0.05)
    with open(pool_path, "rb") as client_file:
        set_mark(client_file.fileno(), CLIENT_MARKS.start | (2**31 - 1) << 30 | 12345)
        with expect_errno(errno.EBUSY):
            pmfs.Pool.open(pool_path)
    pmfs.Pool.open(pool_path).close()


def assert_pool_is_busy(pool, directory, pid):
    cause = f"process {pid} "
    directory.mkdir()
    commands = [("mount", pool, directory), ("fsck", pool), ("mkfs", "--force", pool)]
    for command in commands:
        result = run_pmfs(*command, patch=SHORT_FENCE_TIMEOUT)
        assert result.returncode != 0
        assert_command_fails(result, cause, result.returncode)
    with pytest.raises(pmfs.PoolError, match=cause):
        pmfs.Pool.open(pool)


def release_client(stepper, pid, release_signal):
    """Sends `release_signal` (SIGCONT or SIGKILL) to the client `pid`, which is stopped inside its
    write. Returns the expected contents of the file."""
    os.kill(pid, release_signal)
    has_returned = read_line(stepper) == "returned"
    assert has_returned == (release_signal == signal.SIGCONT)
    return (b"n" * 4196 if has_returned else b"").ljust(8192, b"o")


@parametrize_release_signal
def test_client_stopped_inside_write_keeps_pool_busy(pool_path, release_signal, monkeypatch):
    monkeypatch.setattr("pmfs.pool.fencing._TIMEOUT_SECONDS", 0.05)
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as old_mount,
        start_program("stepper", "freeze", old_mount.path / "file") as stepper,
    ):
        pid = int(read_line(stepper))
        old_mount.kill()
        if release_signal == signal.SIGCONT:
            assert_pool_is_busy(pool_path, pool_path.with_name("mnt"), pid)
        expected = release_client(stepper, pid, release_signal)
        with mount_pool(pool_path) as new_mount:
            assert (new_mount.path / "file").read_bytes() == expected


@parametrize_release_signal
def test_daemon_waits_for_write_in_progress_after_sigterm(pool_path, release_signal):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        start_program("stepper", "freeze", mount.path / "file") as stepper,
    ):
        pid = int(read_line(stepper))
        mount.send(signal.SIGTERM)
        assert not mount.has_ended(0.5)
        expected = release_client(stepper, pid, release_signal)
        assert mount.has_ended(TIMEOUT_SECONDS)
    assert_fsck_clean(pool_path)
    with pmfs.Pool.open(pool_path) as pool, pool.open("file", "rb") as file:
        assert file.read() == expected
