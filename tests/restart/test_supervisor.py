"""The supervisor: signals, its own loss, failing daemons, and the files of the pool."""

import errno
import json
import mmap
import os
import shutil
import signal
import socket
import subprocess
from functools import partial

import pytest

import pmfs
from pmfs.daemon import restart_policy
from pmfs.daemon.restart_policy import Outcome, RestartPolicy
from pmfs.fs.admin.mkfs import make_pool
from pmfs.mounts import fusermount
from pmfs.pool.lock_offsets import DAEMON_MARK
from pmfs.pool.record_locks import open_for_marks, probe_mark
from tests.run.programs import wait_for_exit
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import (
    COMMAND_SECONDS,
    create_cached_writes_patch,
    create_environment,
    create_older_linux_patch,
    create_pmfs_command,
    is_mounted,
    list_children,
    mount_pool,
    needs_fuse,
    run_pmfs,
)
from tests.support.polling import wait_until
from tests.support.supervision import (
    append_continuously,
    assert_calls_fail,
    assert_closed_cleanly,
    kill_process,
    list_processes,
    wait_for_processes,
    wait_for_result,
)
from tests.support.users import needs_root

POOL_BYTES = 16 * 1024**2
FAILING_TASK = """
from pmfs.daemon import daemon
import os, trio
async def fail_on_request(volume):
    while not os.path.exists({path!r}):
        await trio.sleep(0.005)
    os.unlink({path!r})
    raise RuntimeError("injected failure")
daemon.watch_links = fail_on_request
"""
BECOME_SUBREAPER = """
import ctypes
from pmfs.daemon import launch
def lower_oom_score(lower=launch.lower_oom_score, PR_SET_CHILD_SUBREAPER=36):
    assert ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1)) == 0
    lower()
launch.lower_oom_score = lower_oom_score
"""


def restart_daemon(mount):
    """Connects only once the next daemon serves, as a removed pool is proved through its pid."""
    kill_process(mount.pid)
    os.statvfs(mount.path)
    return mount.find_processes()


def test_the_pool_stays_locked_between_daemons_and_closes_after_an_unmount(
    pool_path, scratch_dir, steps
):
    with mount_pool(pool_path, patch=steps.patch) as mount:
        with steps.pause("fork", partial(kill_process, mount.pid)):
            with pytest.raises(pmfs.PoolError) as caught:
                pmfs.Pool.open(pool_path)
            assert caught.value.errno == errno.EBUSY
            fusermount.unmount(str(mount.path))
            with open_for_marks(str(pool_path)) as fd:
                assert probe_mark(fd, DAEMON_MARK)  # so the next command waits for the close
        wait_until(lambda: not list_processes(scratch_dir))
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
@pytest.mark.parametrize("target", ["pid", "supervisor_pid"])
def test_a_stop_signal_to_either_process_unmounts(pool_path, scratch_dir, target, number):
    with mount_pool(pool_path) as mount:
        os.kill(mount.restart()[target], number)
        wait_until(lambda: not list_processes(scratch_dir))
        assert not is_mounted(mount.path)
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["fork", "open"])
def test_a_stop_signal_between_daemons_unmounts(pool_path, scratch_dir, steps, step):
    with mount_pool(pool_path, patch=steps.patch) as mount:
        with steps.pause(step, partial(kill_process, mount.pid)):
            os.kill(mount.supervisor_pid, signal.SIGTERM)
        wait_until(lambda: not list_processes(scratch_dir))
        assert not is_mounted(mount.path)
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
def test_a_stop_signal_outlasts_the_daemon_that_has_received_it(pool_path, scratch_dir, steps):
    with mount_pool(pool_path, patch=steps.patch) as mount:
        with steps.pause("flush", partial(mount.send, signal.SIGTERM)):
            kill_process(mount.pid)
        wait_until(lambda: not list_processes(scratch_dir))
        assert not is_mounted(mount.path)
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
def test_a_replaced_supervisor_restarts_the_daemon(pool_path, scratch_dir):
    with mount_pool(pool_path) as mount, append_continuously(mount.path / "log"):
        pid = mount.pid
        kill_process(mount.supervisor_pid)
        assert wait_for_processes(mount, scratch_dir)["pid"] == pid
        assert mount.restart()["restart_count"] == 1
    wait_until(lambda: not list_processes(scratch_dir))
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "cause"),
    [("raise OSError(5, 'injected failure')", "injected"), ("os._exit(3)", "status 3")],
)
def test_calls_fail_if_no_daemon_can_start(pool_path, scratch_dir, steps, source, cause):
    steps.inject("open", source)
    with mount_pool(pool_path, patch=steps.patch) as mount:
        kill_process(mount.pid)
        assert_calls_fail(mount)
        wait_until(lambda: not list_processes(scratch_dir))
        assert cause in mount.read_log()
        assert "12 daemons" in mount.read_log()
        pmfs.Pool.open(pool_path).close()


@pytest.mark.slow
def test_a_stop_signal_ends_the_wait_for_a_busy_pool(pool_path, scratch_dir, steps):
    steps.inject("open", f"raise OSError({errno.EBUSY}, 'injected failure')")
    with mount_pool(pool_path, patch=steps.patch) as mount:
        with steps.pause("open", partial(kill_process, mount.pid)):
            os.kill(mount.supervisor_pid, signal.SIGTERM)
        wait_until(lambda: not list_processes(scratch_dir))
        assert not is_mounted(mount.path)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["fork", "open"])
def test_a_lack_of_memory_is_retried(pool_path, steps, step):
    with mount_pool(pool_path, patch=steps.patch) as mount, append_continuously(mount.path / "log"):
        steps.inject(step, f"os.unlink(f'{{path}}.py'); raise OSError({errno.ENOMEM}, 'injected')")
        mount.restart()
        assert "injected" in mount.read_log()


def test_the_policy_waits_for_a_busy_pool_until_its_timeout(monkeypatch):
    policy, outcome = RestartPolicy(), Outcome(error=OSError(errno.EBUSY, "in use"), exit_code=1)
    assert not any(policy.record_outcome(outcome, is_stopping=False) for _ in range(100))
    monkeypatch.setattr(restart_policy, "_BUSY_TIMEOUT_SECONDS", 0)
    assert policy.record_outcome(outcome, is_stopping=False)


@pytest.mark.slow
def test_an_exception_in_the_daemon_is_logged_and_keeps_open_files(pool_path, scratch_dir):
    patch = FAILING_TASK.format(path=str(scratch_dir / "fail"))
    with mount_pool(pool_path, patch=patch) as mount, append_continuously(mount.path / "log"):
        with open(mount.path / "removed", "w+b", 0) as file:
            file.write(b"contents")
            (mount.path / "removed").unlink()
            (scratch_dir / "fail").touch()
            assert mount.has_ended(COMMAND_SECONDS)
            assert os.pread(file.fileno(), 100, 0) == b"contents"
        assert mount.find_processes()["restart_count"] == 1
        assert "injected failure" in mount.read_log()


@pytest.mark.slow
def test_a_renamed_and_grown_pool_is_served_and_a_removed_one_refuses_changes(scratch_dir):
    make_pool(path := scratch_dir / "pool", POOL_BYTES)
    with mount_pool(path) as mount:
        assert run_pmfs("grow", mount.path, "--size", "32M").returncode == 0
        path.rename(scratch_dir / "renamed")
        make_pool(path, POOL_BYTES)
        assert restart_daemon(mount)["size_bytes"] == 2 * POOL_BYTES
        (mount.path / "file").write_bytes(contents := os.urandom(POOL_BYTES + 1))
        (scratch_dir / "renamed").unlink()
        restart_daemon(mount)
        with pytest.raises(OSError) as caught:
            (mount.path / "other").touch()
        assert caught.value.errno == errno.EIO
        assert (mount.path / "file").read_bytes() == contents
        fusermount.unmount(str(mount.path))
    assert_closed_cleanly(path)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["backup", "other"])
def test_an_overwritten_pool_is_not_served(pool_path, scratch_dir, steps, source):
    shutil.copy(pool_path, scratch_dir / "backup")
    make_pool(scratch_dir / "other", POOL_BYTES)
    with pmfs.Pool.open(scratch_dir / "other"):  # so that only its uuid differs
        contents = (scratch_dir / source).read_bytes()
    with mount_pool(pool_path, patch=steps.patch) as mount:
        with steps.pause("fork", partial(kill_process, mount.pid)):
            pool_path.write_bytes(contents)
        assert_calls_fail(mount)
        assert "overwritten" in mount.read_log()
        wait_until(lambda: not list_processes(scratch_dir))
    assert pool_path.read_bytes() == contents


@pytest.mark.slow
def test_a_mirror_keeps_the_replicas_that_it_was_using(scratch_dir):
    first, second = scratch_dir / "first", scratch_dir / "second"
    assert run_pmfs("mkfs", first, "--size", "16M", "--mirror", second).returncode == 0
    with mount_pool(first) as mount, append_continuously(mount.path / "log"):
        assert restart_daemon(mount)["mirror"]["state"] == "whole"
        first.rename(scratch_dir / "renamed")
        shutil.copy(scratch_dir / "renamed", first)
        assert restart_daemon(mount)["mirror"]["state"] == "whole"
        (scratch_dir / "renamed").unlink()
        for _ in range(2):
            assert restart_daemon(mount)["mirror"]["halves"] == [str(second)]
    with mount_pool(first) as mount:  # which is stale, so the daemon does not keep it open
        first.unlink()
        assert restart_daemon(mount)["mirror"]["halves"] == [str(second)]
        assert (mount.path / "log").read_bytes().startswith(b"0\n")
    assert_fsck_clean(second)


@pytest.mark.slow
def test_a_read_only_mount_never_changes_its_pool(pool_path):
    with pmfs.Pool.open(pool_path) as pool, pool.open("file", "wb") as file:
        file.write(b"contents")
    contents = pool_path.read_bytes()
    with mount_pool(pool_path, "-o", "ro") as mount, open(mount.path / "file", "rb", 0) as file:
        assert mount.restart()["read_only"]
        assert run_pmfs("restart", mount.path).returncode == 0
        assert mount.find_processes()["read_only"]
        assert file.read() == b"contents"
    assert pool_path.read_bytes() == contents


@needs_root
@pytest.mark.slow
def test_before_linux_6_16_a_clone_outlasts_each_daemon(pool_path, scratch_dir, steps):
    with mount_pool(pool_path, patch=steps.patch + create_older_linux_patch(43)) as mount:
        mount.restart()
        assert run_pmfs("restart", mount.path, patch=steps.patch).returncode == 0
        mount.find_processes()
        with open(mount.path / "file", "w+b", 0) as file:
            file.write(b"old")
            with mmap.mmap(file.fileno(), 0) as mapping:
                mapping[:] = b"new"
        with steps.pause("release clone", partial(fusermount.unmount, str(mount.path))):
            steps.inject("release clone", "open(f'{DIRECTORY}/released', 'x').close()")
            kill_process(mount.pid)
        wait_until((scratch_dir / "released").exists, COMMAND_SECONDS)  # by the next daemon
        wait_until(lambda: not list_processes(scratch_dir))
    assert_closed_cleanly(pool_path)
    with pmfs.Pool.open(pool_path) as pool, pool.open("file", "rb") as file:
        assert file.read() == b"new"


@needs_fuse
@pytest.mark.slow
@pytest.mark.parametrize("status", [0, 1])
def test_a_service_keeps_its_main_process_until_the_mount_ends(
    pool_path, scratch_dir, tmp_path, steps, status
):
    def get_status(key):
        return json.loads(run_pmfs("stat", "--json", tmp_path).stdout)[key]

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch_dir / "notify"))
        manager.settimeout(COMMAND_SECONDS)
        with subprocess.Popen(
            create_pmfs_command("mount", pool_path, tmp_path, "--foreground"),
            env=create_environment(NOTIFY_SOCKET=manager.getsockname()),
        ) as service:
            try:
                assert manager.recv(100) == b"READY=1"
                kill_process(get_status("pid"))
                assert wait_for_result(steps.start_restart(tmp_path)).returncode == 0
                assert get_status("supervisor_pid") == service.pid
                if status:
                    steps.inject("open", "os._exit(3)")
                    kill_process(get_status("pid"))
                else:
                    fusermount.unmount(str(tmp_path))
                assert service.wait(COMMAND_SECONDS) == status
            finally:
                service.terminate()
                if is_mounted(tmp_path):
                    fusermount.unmount(str(tmp_path), lazy=True)
    wait_until(lambda: not list_processes(scratch_dir))


@pytest.mark.slow
def test_a_supervisor_that_adopts_orphans_reaps_the_helpers_of_dead_daemons(pool_path):
    """A subreaper adopts them as process 1 of a container does."""
    patch = create_cached_writes_patch("page") + BECOME_SUBREAPER  # it starts a notifier at once
    with mount_pool(pool_path, "--cache", "page", patch=patch) as mount:
        helper_pids = []
        for _ in range(3):
            wait_until(lambda: list_children(mount.pid))
            helper_pids += list_children(mount.pid)
            mount.restart()
            wait_for_exit(helper_pids[-1])
        wait_until(lambda: not {*helper_pids[:-1]} & {*list_children(mount.supervisor_pid)})
