"""`pmfs restart`: the handover to another release, its refusals, and a kill at each step."""

import os
import shutil
import signal
from functools import partial
from pathlib import Path

import pytest

import pmfs
from pmfs.mounts import fusermount
from tests.fuse.test_stopped_clients import stop_client_in_write
from tests.run.programs import KEEP_LEASES
from tests.support.launcher import launch_client
from tests.support.mounts import (
    MODES,
    assert_command_fails,
    is_mounted,
    mount_pool,
    run_pmfs,
)
from tests.support.polling import wait_until
from tests.support.supervision import (
    append_continuously,
    assert_closed_cleanly,
    kill_process,
    list_processes,
    wait_for_processes,
    wait_for_result,
)
from tests.support.users import USER, needs_root

OTHER_VERSION = "from pmfs.daemon import held_mount; held_mount.RESTART_STATE_VERSION += 1"
FAIL_ONCE = "import pmfs; os.unlink(f'{path}.py'); raise pmfs.PoolError(5, 'injected failure')"
REPORT_RELEASE = """
def build_status(*arguments, build=build_status):
    return build(*arguments) | {"release": __file__}
"""
# The processes that exist at each step of a handover, in order.
PROCESSES_BY_STEP = {
    "prepare": ("daemon", "successor", "supervisor"),
    "accept": ("daemon", "successor", "supervisor"),
    "exit": ("daemon", "successor", "supervisor"),
    "open": ("successor", "supervisor"),
    "serve": ("successor", "supervisor"),
    "execute": ("successor", "supervisor"),
    "supervise": ("successor", "supervisor"),
}


def read_build_id(pid):
    """Returns the bytes of the daemon's PMFS_BUILD, with which its client table starts."""
    paths = Path(f"/proc/{pid}/fd").iterdir()
    with next(path for path in paths if "pmfs-clients" in os.path.realpath(path)).open(
        "rb"
    ) as table:
        return table.read(8)


def copy_release(directory):
    return shutil.copytree(Path(pmfs.__file__).parent, directory / "pmfs")


def upgrade_release(package, build_id):
    """Adds the key `release` to the status of `package`. Its native code gets another build id,
    wherever that is stored as 8 adjacent bytes, as on x86-64."""
    with open(package / "daemon/status.py", "a") as source:
        source.write(REPORT_RELEASE)
    for library in (*package.glob("engine/_native*.so"), *package.glob("run/_preload*.so")):
        contents = library.read_bytes()
        library.unlink()
        library.write_bytes(contents.replace(build_id, build_id[::-1]))


def test_another_build_takes_over_under_open_files_and_serves_later_crashes(pool_path, tmp_path):
    with mount_pool(pool_path, *MODES["direct"]) as mount, launch_client() as client:
        supervisor_pid = mount.supervisor_pid
        upgrade_release(package := copy_release(tmp_path), read_build_id(mount.pid))
        (mount.path / "removed").write_bytes(b"old")
        client_fd = client.open(mount.path / "removed")
        assert client.pwrite(client_fd, b"n") == 1
        with open(mount.path / "removed", "rb", 0) as file, append_continuously(mount.path / "log"):
            (mount.path / "removed").unlink()
            result = run_pmfs("restart", mount.path, cwd=tmp_path, PYTHONPATH=str(tmp_path))
            assert (result.returncode, result.stderr) == (0, "")
            assert mount.has_ended()
            status = mount.find_processes()
            assert (status["supervisor_pid"], status["restart_count"]) == (supervisor_pid, 1)
            assert str(status["pid"]) in result.stdout
            assert str(package / "engine") in Path(f"/proc/{mount.pid}/maps").read_text()
            assert client.pwrite(client_fd, b"ew", 1) == 2
            assert Path(mount.restart()["release"]).is_relative_to(package)
            assert file.read() == b"new"
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["on the mount", "link to the mount", "link on the mount"])
def test_a_release_whose_path_needs_the_mount_is_refused(pool_path, tmp_path, layout):
    with mount_pool(pool_path, seconds=20) as mount:
        inside, outside = mount.path / "release", tmp_path / "release"
        target, link = (outside, inside) if layout == "link on the mount" else (inside, outside)
        copy_release(target)
        link.symlink_to(target)
        path = target if layout == "on the mount" else link
        result = run_pmfs("restart", mount.path, PYTHONPATH=str(path), PYTHONSAFEPATH="1")
        assert_command_fails(result, str(path))
        assert mount.get_status()["pid"] == mount.pid


@pytest.mark.slow
def test_a_release_that_was_upgraded_in_place_takes_over_from_a_client(pool_path, tmp_path):
    package, variables = copy_release(tmp_path), {"PYTHONPATH": tmp_path, "PYTHONSAFEPATH": "1"}
    with mount_pool(pool_path, variables=variables) as mount, launch_client() as client:
        upgrade_release(package, read_build_id(mount.pid))
        (mount.path / "file").write_bytes(b"old")
        client_fd = client.open(mount.path / "file")
        assert client.pwrite(client_fd, b"n") == 1  # its fence agent is of the new build
        result = run_pmfs("restart", mount.path, **variables)
        assert (result.returncode, result.stderr) == (0, "")
        assert Path(mount.find_processes()["release"]).is_relative_to(package)
        assert client.pwrite(client_fd, b"ew", 1) == 2
        assert (mount.path / "file").read_bytes() == b"new"


@pytest.mark.slow
def test_another_version_of_the_state_is_refused(pool_path, steps):
    steps.inject("start", OTHER_VERSION)
    with mount_pool(pool_path) as mount, append_continuously(mount.path / "log"):
        assert_command_fails(wait_for_result(steps.start_restart(mount.path)), "version")
        status = mount.get_status()
        assert (status["pid"], status["restart_count"]) == (mount.pid, 0)


@pytest.mark.slow
def test_the_previous_release_continues_if_the_successor_fails(pool_path, scratch_dir, steps):
    with mount_pool(pool_path) as mount, append_continuously(mount.path / "log"):
        patch = "import sys; sys.executable = '/absent/python'"
        assert_command_fails(run_pmfs("restart", mount.path, patch=patch), "/absent/python")
        patch = "import sys; sys.executable = '/bin/false'"
        assert_command_fails(run_pmfs("restart", mount.path, patch=patch), "ended")
        assert mount.get_status()["pid"] == mount.pid
        for step in "open", "serve":
            steps.inject(step, FAIL_ONCE)
            assert_command_fails(wait_for_result(steps.start_restart(mount.path)), "injected")
            wait_for_processes(mount, scratch_dir)
            assert b"successor" not in Path(f"/proc/{mount.pid}/cmdline").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("step", ["prepare", "open"])
def test_a_successor_that_hangs_is_killed(pool_path, scratch_dir, steps, step):
    patch = "from pmfs.daemon import handover; handover._TIMEOUT_SECONDS = 2"
    steps.inject(step, "time.sleep(1000)")
    with mount_pool(pool_path, patch=patch) as mount, append_continuously(mount.path / "log"):
        assert_command_fails(wait_for_result(steps.start_restart(mount.path)), "within 2 s")
        wait_for_processes(mount, scratch_dir)


@pytest.mark.slow
@pytest.mark.parametrize("step", PROCESSES_BY_STEP)
def test_a_kill_of_any_process_at_any_step_is_harmless(pool_path, scratch_dir, steps, step):
    with mount_pool(pool_path, patch=steps.patch) as mount, append_continuously(mount.path / "log"):
        for target in PROCESSES_BY_STEP[step]:
            with steps.pause(step, partial(steps.start_restart, mount.path)) as command:
                pids = {"daemon": mount.pid, "supervisor": mount.supervisor_pid}
                children = Path("/proc/{0}/task/{0}/children".format(pids["supervisor"]))
                (pids["successor"],) = set(map(int, children.read_text().split())) - {mount.pid}
                kill_process(pids[target])
            assert "internal error" not in wait_for_result(command).stderr
            wait_for_processes(mount, scratch_dir)
        mount.restart()
        assert "Traceback" not in mount.read_log()
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_repeated_restarts_leave_no_descriptor_or_process(pool_path, scratch_dir, steps, mode):
    def list_descriptors():
        return sorted(map(os.path.realpath, Path(f"/proc/{mount.supervisor_pid}/fd").iterdir()))

    with mount_pool(pool_path, *MODES[mode]) as mount, append_continuously(mount.path / "log"):
        descriptor_count = len(list_descriptors())
        for restart_count in 1, 2:
            assert wait_for_result(steps.start_restart(mount.path)).returncode == 0
            assert wait_for_processes(mount, scratch_dir)["restart_count"] == restart_count
            assert len(list_descriptors()) == descriptor_count, list_descriptors()
    wait_until(lambda: not list_processes(scratch_dir))


@pytest.mark.slow
def test_a_concurrent_restart_is_refused(pool_path, steps):
    with mount_pool(pool_path) as mount:
        with steps.pause("prepare", partial(steps.start_restart, mount.path)) as first:
            assert_command_fails(run_pmfs("restart", mount.path), "in progress")
        assert wait_for_result(first).returncode == 0
        assert mount.find_processes()["restart_count"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "action"),
    [
        ("prepare", "unmount"),
        ("accept", "daemon"),
        ("exit", "daemon"),
        ("open", "supervisor"),
        ("open", "unmount"),
        ("execute", "supervisor"),
        ("supervise", "supervisor"),
    ],
)
def test_an_unmount_or_sigterm_during_a_restart_closes_the_pool(
    pool_path, scratch_dir, steps, step, action
):
    with mount_pool(pool_path, patch=steps.patch) as mount:
        with steps.pause(step, partial(steps.start_restart, mount.path)) as command:
            if action == "unmount":
                fusermount.unmount(str(mount.path))
            else:
                os.kill(mount.pid if action == "daemon" else mount.supervisor_pid, signal.SIGTERM)
            if step in ("prepare", "accept"):
                wait_until(lambda: not is_mounted(mount.path))
            if step == "prepare":
                assert_command_fails(wait_for_result(command), "unmounted")
        if step != "prepare":
            assert "internal error" not in wait_for_result(command).stderr
        wait_until(lambda: not list_processes(scratch_dir))
        assert not is_mounted(mount.path)
    assert_closed_cleanly(pool_path)


@pytest.mark.slow
def test_a_client_that_is_stopped_inside_a_call_prevents_the_restart(pool_path):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        stop_client_in_write(mount.path / "file") as resume_client,
    ):
        assert_command_fails(run_pmfs("restart", mount.path), "stopped")
        assert mount.get_status()["pid"] == mount.pid
        resume_client()


@pytest.mark.slow
def test_a_mount_without_a_supervisor_cannot_restart(pool_path, tmp_path):
    assert_command_fails(run_pmfs("restart", tmp_path), "not a pmfs mount")
    with mount_pool(pool_path, "--no-restart") as mount:
        assert_command_fails(run_pmfs("restart", mount.path), "--no-restart")
        assert mount.get_status()["pid"] == mount.pid


@needs_root
@pytest.mark.slow
@pytest.mark.parametrize(
    ("confinement", "cause"),
    [
        (f"os.setuid({USER})", "only root"),
        (
            "assert ctypes.CDLL(None).capset(struct.pack('Ii', 0x20080522, 0), bytes(24)) == 0",
            "trace",
        ),
    ],
    ids=["the pool's owner", "root without capabilities"],
)
def test_a_caller_with_fewer_privileges_than_the_daemon_is_refused(
    pool_path, scratch_dir, confinement, cause
):
    scratch_dir.chmod(0o755)
    os.chown(pool_path, USER, 0)
    pool_path.chmod(0o660)
    imports = "import ctypes, os, struct, pmfs.cli.restart, pmfs.daemon.background"
    with mount_pool(pool_path) as mount:
        result = run_pmfs("restart", mount.path, patch=f"{imports}\n{confinement}")
        assert_command_fails(result, cause)
        assert mount.get_status()["pid"] == mount.pid
