"""Programs under `pmfs run` go on through restarts, and return to the fast path."""

import subprocess
from pathlib import Path

import pytest

from tests.support.fsck import assert_fsck_clean
from tests.support.inotify import watch_paths
from tests.support.launcher import launch_client, parse_routes
from tests.support.mounts import (
    COMMAND_SECONDS,
    create_environment,
    create_pmfs_command,
    mount_pool,
)
from tests.support.programs import compile_program

PROGRAM_SOURCE = Path(__file__).parents[1] / "run/programs/restarts.c"
NO_EVENTS_WHILE_MARKED = """
import os, pmfs.fuse.events.writes as writes
writes.WriteEvents._get_interval_seconds = lambda _: 3600 if os.path.exists({marker!r}) else 0.05
"""
DIE_IN_FIRST_ATTACH = """
import os, pmfs.run.sharing as sharing
def open_or_die(self, open_descriptors=sharing.Sharing.open_descriptors):
    if os.path.exists({marker!r}):
        os.unlink({marker!r})
        os.kill(os.getpid(), 9)
    return open_descriptors(self)
sharing.Sharing.open_descriptors = open_or_die
"""


@pytest.fixture
def run_scenario(pool_path):
    """A function that runs a scenario of `restarts.c`, and returns its route counts."""

    def run(name, restart_count=1):
        program = compile_program(PROGRAM_SOURCE)
        command = create_pmfs_command("run", "--stats", program, name, restart_count)
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        environment = create_environment(PMFS_RUN_NO_WARM_UP="1")
        with (
            mount_pool(pool_path) as mount,
            subprocess.Popen(command, cwd=mount.path, env=environment, text=True, **pipes) as child,
        ):
            while child.stdout.readline():
                mount.restart()
                print(file=child.stdin, flush=True)
            _, report = child.communicate(timeout=COMMAND_SECONDS)
            assert child.returncode == 0, report
            assert mount.get_status()["restart_count"] == restart_count
        assert_fsck_clean(pool_path)
        return parse_routes(report)

    return run


def assert_fast_path_is_kept(routes):
    """An event or the cleaner can send a single call to the kernel at any time."""
    assert set(routes) <= {"served", "busy", "stale_lease"}
    assert routes["served"] > routes.total() / 2


@pytest.mark.parametrize("restart_count", [5, pytest.param(70, marks=pytest.mark.slow)])
def test_client_reattaches_without_leaking_mappings(run_scenario, restart_count):
    assert_fast_path_is_kept(run_scenario("repeated", restart_count))


@pytest.mark.parametrize("restart_count", [2, pytest.param(70, marks=pytest.mark.slow)])
def test_idle_threads_do_not_exhaust_the_mount_table(run_scenario, restart_count):
    assert_fast_path_is_kept(run_scenario("idle_threads", restart_count))


@pytest.mark.parametrize("restart_count", [4, pytest.param(70, marks=pytest.mark.slow)])
def test_busy_threads_see_exact_offsets_and_sizes(run_scenario, restart_count):
    assert "unmapped" not in run_scenario("busy_threads", restart_count)


def test_offset_follows_an_append_that_the_new_daemon_has_moved(run_scenario):
    assert run_scenario("moved_append")["in_handler"] == 2


def test_size_lease_of_an_idle_descriptor_is_restored(run_scenario):
    assert_fast_path_is_kept(run_scenario("idle_descriptor"))


def test_client_of_another_build_releases_its_size_leases(run_scenario):
    assert run_scenario("other_build")["other_build"] == 4


def test_restart_during_an_attach_keeps_the_fast_path(pool_path):
    (marker := pool_path.with_name("marker")).touch()
    patch = DIE_IN_FIRST_ATTACH.format(marker=str(marker))
    with mount_pool(pool_path, patch=patch) as mount:
        (mount.path / "file").write_bytes(b"data")
        with launch_client() as client:
            assert client.pread(client.open(mount.path / "file"), 9) == b"data"
        assert mount.find_processes()["restart_count"] == 1
    assert client.routes == {"served": 1}


@pytest.mark.parametrize("closes", [False, True])
def test_pending_modify_event_survives_a_restart(pool_path, closes):
    (marker := pool_path.with_name("marker")).touch()
    patch = NO_EVENTS_WHILE_MARKED.format(marker=str(marker))
    with mount_pool(pool_path, patch=patch) as mount, launch_client() as client:
        fd = client.open(mount.path / "file", "os.O_WRONLY | os.O_CREAT")
        with watch_paths(mount.path, "file") as watcher:
            assert client.pwrite(fd, b"data") == 4
            assert watcher.read_events() == []
            if not closes:
                marker.unlink()
            mount.restart()
            if closes:
                client(f"os.close({fd})")
            expected = ["MODIFY file", "CLOSE_WRITE file"][: 1 + closes]
            assert watcher.read_events(COMMAND_SECONDS) == expected
