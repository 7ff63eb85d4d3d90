"""Writes that stay in the process raise IN_MODIFY."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest

from pmfs.client.unmount import UnmountResult, unmount
from tests.run.programs import KEEP_LEASES, read_line, start_program, wait_for_exit
from tests.support.inotify import watch_paths
from tests.support.launcher import launch_client, run_counted
from tests.support.mounts import mount_pool, patch_helper, run_pmfs

TIMEOUT_SECONDS = 10
IDLE_SECONDS = 0.3


def drain_events(watcher):
    events = watcher.read_events(TIMEOUT_SECONDS)
    while next_events := watcher.read_events(IDLE_SECONDS):
        events += next_events
    return set(events)


def count_context_switches(pid):
    """Returns the voluntary context switches of the main thread of `pid`. The daemon's health check
    wakes that thread a few times a second."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("\nvoluntary_ctxt_switches:")[1].split()[0])


def test_write_burst_raises_event_on_file_and_its_current_name(shared_mount, mount_directory):
    (mount_directory / "log").write_bytes(b"x" * 100)
    os.link(mount_directory / "log", mount_directory / "unused link")
    with launch_client() as client:
        fd = client.open(mount_directory / "log")
        client.pwrite(fd, b"before the watch")
        for name in "log", "renamed":
            (mount_directory / "log").rename(mount_directory / name)
            time.sleep(IDLE_SECONDS)
            with (
                watch_paths(mount_directory, ".") as directory,
                watch_paths(mount_directory, name) as file,
            ):
                client(f"[os.pwrite({fd}, b'y', offset) for offset in range(50)] and None")
                assert drain_events(directory) == {f"MODIFY {name}"}
                assert set(file.read_events()) == {f"MODIFY {name}"}
        status = (mount_directory / name).stat()
        with watch_paths(mount_directory, ".") as directory:
            client.pread(fd, 10)
            switch_count = count_context_switches(shared_mount.pid)
            assert directory.read_events(1) == []
            assert count_context_switches(shared_mount.pid) - switch_count < 15
        assert abs(status.st_mtime - time.time()) < 60
    assert client.routes["served"] > 90


def test_watcher_gets_event_after_last_of_continuous_appends(mount_directory):
    (mount_directory / "log").touch()
    with launch_client() as client, watch_paths(mount_directory, "log") as watcher:
        fd = client.open(mount_directory / "log", "os.O_WRONLY | os.O_APPEND")
        size = 0
        for _ in range(3):
            size += client(f"sum(os.write({fd}, b'line') for _ in range(20_000))")
            watcher.read_events()
            size += client(f"os.write({fd}, b'last')")
            assert watcher.read_events(TIMEOUT_SECONDS)
            assert (mount_directory / "log").stat().st_size == size
    assert client.routes["served"] > 50_000


@pytest.mark.parametrize(
    "final_statement", ["os.close(fd)", "os._exit(0)", "os.kill(os.getpid(), 9)"]
)
def test_event_precedes_close_and_does_not_block_unmount(pool_path, final_statement):
    program = (
        f"import os; fd = os.open('file', os.O_WRONLY); os.write(fd, b'new'); {final_statement}"
    )
    with mount_pool(pool_path) as mount:
        (mount.path / "file").write_bytes(b"old")
        with watch_paths(mount.path, ".") as watcher:
            run_pmfs("run", "--", sys.executable, "-S", "-c", program, cwd=mount.path)
            assert watcher.read_events() == ["MODIFY file", "CLOSE_WRITE file"]
        assert unmount(str(mount.path)) is UnmountResult.CLOSED


def test_each_of_many_open_files_gets_its_event_before_its_close(mount_directory):
    program = """if True:
        import os
        fds = [os.open(str(number), os.O_CREAT | os.O_WRONLY) for number in range(300)]
        for fd in fds * 2:
            os.write(fd, b"x")
        os._exit(0)"""
    with watch_paths(mount_directory, ".") as watcher:
        assert run_counted([sys.executable, "-S", "-c", program], mount_directory)[1] == {
            "served": 600
        }
        events = watcher.read_events()
    for number in range(300):
        file_events = [event.split()[0] for event in events if event.endswith(f" {number}")]
        assert file_events[-2:] == ["MODIFY", "CLOSE_WRITE"]


@pytest.mark.slow
def test_write_that_completes_after_its_event_raises_another(pool_path):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES.replace("3600", "3")) as mount,
        start_program("stepper", "freeze", mount.path / "file") as stepper,
    ):
        pid = int(read_line(stepper))
        with watch_paths(mount.path, "file") as watcher:
            assert watcher.read_events(TIMEOUT_SECONDS) == ["MODIFY file"]
            assert watcher.read_events(4) == []
            os.kill(pid, signal.SIGCONT)
            assert read_line(stepper) == "returned"
            wait_for_exit(pid)
            assert watcher.read_events().count("MODIFY file") == 1


def test_a_write_goes_to_the_kernel_if_the_daemon_cannot_raise_its_event(pool_path):
    patch = "import pmfs.fuse.events.writes as writes; writes.raise_descriptor_limit = lambda: 0"
    with mount_pool(pool_path, patch=patch) as mount, launch_client() as client:
        fd = client.open(mount.path / "file", "os.O_WRONLY | os.O_CREAT")
        with watch_paths(mount.path, "file") as watcher:
            client.pwrite(fd, b"data")
            assert watcher.read_events() == ["MODIFY file"]
    assert client.routes == {"no_events": 1}


def test_an_event_changes_no_attribute(mount_directory):
    with launch_client() as client, watch_paths(mount_directory, ".") as watcher:
        fd = client.open(mount_directory / "file", "os.O_WRONLY | os.O_CREAT")
        client.pwrite(fd, b"data")
        client(f"(os.utime({fd}, ns=(1, 2)), os.fchmod({fd}, 0o4755))")
        expected = (mount_directory / "file").stat()
        client(f"os.close({fd})")
        assert "MODIFY file" in watcher.read_events()
    status = (mount_directory / "file").stat()
    assert (status, status.st_mtime_ns, status.st_ctime_ns) == (expected, 2, expected.st_ctime_ns)


SLOW_HELPER_START = patch_helper("events", "import time; time.sleep(2)")
# The helper counts as ready from the start, so its delay makes the first event time out.
SLOW_EVENT = f"{SLOW_HELPER_START}process.HelperClient.has_replied = property(id, lambda *_: None)"
WRITE_AND_EXIT = "import os; os.write(os.open('file', os.O_CREAT | os.O_WRONLY), b'x'); os._exit(0)"


def test_a_close_waits_for_a_helper_that_starts_slowly(pool_path):
    with (
        mount_pool(pool_path, patch=SLOW_HELPER_START) as mount,
        watch_paths(mount.path, ".") as watcher,
    ):
        run_pmfs("run", "--", sys.executable, "-S", "-c", WRITE_AND_EXIT, cwd=mount.path)
        assert watcher.read_events()[-2:] == ["MODIFY file", "CLOSE_WRITE file"]


def test_unmount_waits_for_event_still_pending_after_close(pool_path):
    with mount_pool(pool_path, patch=SLOW_EVENT) as mount:
        run_pmfs("run", "--", sys.executable, "-S", "-c", WRITE_AND_EXIT, cwd=mount.path)
        assert unmount(str(mount.path)) is UnmountResult.CLOSED
