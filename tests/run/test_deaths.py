"""A client that dies leaves no lock held, no page leaked and no write torn."""

import contextlib
import errno
import os
import shutil
import signal

import pytest

import pmfs
from pmfs.fs.admin.mkfs import make_pool
from tests.run.programs import (
    KEEP_LEASES,
    read_line,
    send_command,
    start_command_client,
    start_program,
    wait_for_success,
)
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import mount_pool
from tests.support.polling import wait_until

PAGE = 4096
LOCKS = ["srl-tree", "srl-array", "interval", "file"]
# For each case of stepper.c, the file's contents without and with the interrupted write.
WRITE_CASES = {
    "overwrite": (b"o" * 2 * PAGE, b"n" * (PAGE + 100) + b"o" * (PAGE - 100)),
    "extend": (b"o" * PAGE, b"n" * (PAGE + 100)),
    "append": (b"o" * 100, b"o" * 100 + b"n" * (PAGE + 100)),
    "first": (b"", b"n" * (PAGE + 100)),
}
SLOW_SECONDS = 3600
SLOW = [pytest.mark.slow, pytest.mark.timeout(SLOW_SECONDS)]
# A daemon patch that selects msync persistence on tmpfs. On a real disk each write would take
# milliseconds.
FORCE_MSYNC = """
from pmfs.engine.media import lib
from pmfs.fs import media_mapping
map_pool = media_mapping.map_pool
def map_for_msync(*arguments, **options):
    media = map_pool(*arguments, **options)
    media.thing.pointer.persistence = lib.PERSIST_MSYNC
    return media
media_mapping.map_pool = map_for_msync
from pmfs.fs.volume import Volume
open_volume = Volume.open
def open_for_msync(*arguments, **options):
    volume = open_volume(*arguments, **options)
    assert volume.persistence.value == "msync"
    return volume
Volume.open = open_for_msync
"""


def count_free_pages(mount):
    return os.statvfs(mount.path).f_bfree


def wait_for_no_clients(mount):
    wait_until(lambda: mount.get_status()["clients"] == 0)


def terminate_clients_under_load(pool, count, *options, method="kill", patch=None, timeout_s=60):
    """Runs concurrent_io.c, which verifies every read, until `count` clients have been terminated
    by `method`. Verifies the pool afterwards, and returns the daemon's status."""
    with mount_pool(pool, *options, patch=patch, seconds=timeout_s) as mount:
        path = mount.path / "shared"
        path.touch()
        initial_free_count = count_free_pages(mount)
        with start_program("concurrent_io", path, method, count) as process:
            wait_for_success(process, timeout_s)
        wait_for_no_clients(mount)
        status, contents = mount.get_status(), path.read_bytes()
        assert status["mended_deaths"] > 0
        # Replaying the logs of a copy must yield the contents that the daemon returned.
        pool_copy = shutil.copy(pool, pool.with_name("copy"))
        os.truncate(path, 0)
        assert count_free_pages(mount) == initial_free_count
    with pmfs.Pool.open(pool_copy) as recovered, recovered.open("shared", "rb") as file:
        assert file.read() == contents
    assert_fsck_clean(pool_copy)
    assert_fsck_clean(pool)
    return status


@pytest.mark.parametrize("lock", LOCKS)
def test_random_client_kills_leave_pool_consistent(pool_path, lock):
    status = terminate_clients_under_load(pool_path, 100, "--lock", lock)
    assert status["cleaned_log_pages"] > 0


@pytest.mark.slow
@pytest.mark.timeout(SLOW_SECONDS)
@pytest.mark.parametrize("lock", LOCKS)
def test_thousands_of_random_kills_leave_pool_consistent(pool_path, lock):
    terminate_clients_under_load(pool_path, 2000, "--lock", lock, timeout_s=SLOW_SECONDS)


def test_kills_leave_pool_without_data_checksums_consistent(scratch_dir):
    make_pool(scratch_dir / "pool", 32 << 20, data_checksums=False)
    terminate_clients_under_load(scratch_dir / "pool", 40)


def test_kills_leave_pool_in_msync_mode_consistent(pool_path):
    """The patch asserts the mode, since `pmfs stat` reports the pool on tmpfs as emulated."""
    terminate_clients_under_load(pool_path, 40, patch=FORCE_MSYNC)


@pytest.mark.parametrize("method", ["exit", "exec"])
def test_exit_or_exec_by_another_thread_leaves_pool_consistent(pool_path, method):
    terminate_clients_under_load(pool_path, 20, method=method)


def test_thread_that_calls_exec_releases_its_slot(pool_path):
    with mount_pool(pool_path) as mount, start_command_client(mount.path / "file") as client:
        assert send_command(client, "start", "exec") == 0
        wait_for_no_clients(mount)
        assert client.poll() is None


@pytest.mark.parametrize("point_count", [40, pytest.param(0, id="all", marks=SLOW)])
@pytest.mark.parametrize("write_case", WRITE_CASES)
def test_write_is_atomic_when_killed_at_any_instruction(scratch_dir, write_case, point_count):
    pool, timeout_s = scratch_dir / "pool", 60 if point_count else SLOW_SECONDS
    make_pool(pool, (32 if point_count else 400) << 20)
    with mount_pool(pool, patch=KEEP_LEASES, seconds=timeout_s) as mount:
        with start_program("stepper", "sweep", mount.path, write_case, point_count) as stepper:
            outcomes = dict(
                line.split() for line in wait_for_success(stepper, timeout_s).splitlines()
            )
        wait_for_no_clients(mount)
        assert mount.get_status()["mended_deaths"] > len(outcomes) / (
            4 if write_case == "first" else 2
        )
    assert set(outcomes.values()) == {"absent", "complete"}
    assert_fsck_clean(pool)  # fsck detects leaked pages

    absent, complete = (contents.ljust(2 * PAGE, b"\0") for contents in WRITE_CASES[write_case])
    expected = {"absent": absent, "complete": complete}
    with pmfs.Pool.open(pool) as reopened:
        for name, outcome in outcomes.items():
            with reopened.open(name, "rb") as file:
                assert file.read() == b"!" + expected[outcome][1:], name


def test_stopped_client_blocks_only_its_file_and_only_until_killed(pool_path):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        start_program("stepper", "freeze", mount.path / "file") as stepper,
    ):
        pid = int(read_line(stepper))
        with start_command_client(mount.path / "other") as other_client:
            assert send_command(other_client, "read", "a") == 0
        os.kill(pid, signal.SIGKILL)
        assert (mount.path / "file").read_bytes() == b"o" * 2 * PAGE
        wait_until(lambda: mount.get_status()["mended_deaths"] == 1)


@pytest.mark.parametrize("are_busy", [False, True], ids=["idle", "busy"])
def test_page_reserves_do_not_cause_early_enospc(pool_path, are_busy):
    with mount_pool(pool_path) as mount, contextlib.ExitStack() as stack:
        clients = [
            stack.enter_context(start_command_client(mount.path / f"file{n}")) for n in range(4)
        ]
        filler = stack.enter_context(open(mount.path / "filler", "wb"))
        available_pages = os.statvfs(mount.path).f_bavail
        # The margin is smaller than one page reserve, and larger than the log growth of the busy
        # files.
        margin_pages = 200 if are_busy else 2
        for client in clients if are_busy else []:
            assert send_command(client, "start", "writing") == 0
        for _ in range(15):
            os.posix_fallocate(filler.fileno(), 0, (available_pages - margin_pages) * PAGE)
            filler.truncate(0)
            write_count = mount.get_status()["writes"]
            if are_busy:
                wait_until(lambda: mount.get_status()["writes"] > write_count + 20)  # noqa: B023
            else:
                assert [send_command(client, "write", "b") for client in clients] == [0] * 4
                available_pages = os.statvfs(mount.path).f_bavail
        with pytest.raises(OSError) as caught:
            os.posix_fallocate(filler.fileno(), 0, (available_pages + 200) * PAGE)
        assert caught.value.errno == errno.ENOSPC
        assert [client.poll() for client in clients] == [None] * 4
