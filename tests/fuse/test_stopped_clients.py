"""A `pmfs run` client that is stopped inside a write blocks only operations on that file."""

import contextlib
import os
import select
import signal
import subprocess
import time

import pytest

import pmfs
from pmfs.run.environment import build_preload_environment
from tests.run.programs import KEEP_LEASES, read_line, start_program
from tests.support.library import PAGE, create_python_command
from tests.support.mounts import mount_pool

EXPECTED_CONTENTS = (b"n" * (PAGE + 100)).ljust(2 * PAGE, b"o")
BLOCKING_CALLS = {
    "read": "os.pread(fd, 1, 0)",
    "write": "os.pwrite(fd, b'n', 0)",
    "truncate": f"os.ftruncate(fd, {2 * PAGE})",
    "utime": "os.utime(fd)",
    "fallocate": "os.posix_fallocate(fd, 0, 1)",
    "seek": "os.lseek(fd, 0, os.SEEK_HOLE)",
}


@contextlib.contextmanager
def stop_client_in_write(path):
    """Stops a client inside a write to `path`. Yields a function that resumes the client and waits
    for the write to return."""

    def resume_client():
        os.kill(pid, signal.SIGCONT)
        assert read_line(stepper) == "returned"

    with start_program("stepper", "freeze", path) as stepper:
        pid = int(read_line(stepper))
        with open(os.pidfd_open(pid), "rb", buffering=0) as pidfd_file:
            try:
                yield resume_client
            finally:
                os.kill(pid, signal.SIGKILL)
                # The client's open file keeps the mount busy until the client exits.
                select.select([pidfd_file], [], [], 10)


@contextlib.contextmanager
def start_blocked_call(call, path, **options):
    source = f"import os, sys; fd = os.open(sys.argv[1], os.O_RDWR); print(flush=True); {call}"
    with subprocess.Popen(
        create_python_command(source, path), stdout=subprocess.PIPE, **options
    ) as waiter:
        try:
            waiter.stdout.readline()
            time.sleep(0.3)
            assert waiter.poll() is None, call
            yield waiter
        finally:
            waiter.kill()


def test_namespace_changes_do_not_wait_for_stopped_client(pool_path):
    with mount_pool(pool_path, seconds=30, patch=KEEP_LEASES) as mount:
        path, other_path = mount.path / "file", mount.path / "directory/other"
        other_path.parent.mkdir()
        with stop_client_in_write(path) as resume_client:
            os.link(path, other_path)
            os.unlink(path)
            other_path.chmod(0o640)
            os.setxattr(other_path, "user.note", b"")
            other_path.rename(path)
            status = path.stat()
            with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount.path) as tx:
                tx.read_bytes("file")
            resume_client()
        assert (path.read_bytes(), path.stat().st_mode) == (EXPECTED_CONTENTS, status.st_mode)
        assert path.stat().st_ctime_ns >= status.st_ctime_ns


def test_blocked_calls_occupy_no_worker_and_complete_after_resume(pool_path):
    with (
        mount_pool(pool_path, "--workers=1", seconds=60, patch=KEEP_LEASES) as mount,
        contextlib.ExitStack() as stack,
    ):
        waiters, resume_functions = [], []
        for name, call in BLOCKING_CALLS.items():
            resume_functions.append(stack.enter_context(stop_client_in_write(mount.path / name)))
            waiters.append(stack.enter_context(start_blocked_call(call, mount.path / name)))
        (mount.path / "other").write_bytes(b"served")
        assert (mount.path / "other").read_bytes() == b"served"
        for resume_client in resume_functions:
            resume_client()
        assert [waiter.wait(10) for waiter in waiters] == [0] * len(BLOCKING_CALLS)
        assert {(mount.path / name).read_bytes() for name in BLOCKING_CALLS} == {EXPECTED_CONTENTS}


@pytest.mark.parametrize(
    ("call", "signal_number", "is_client"),
    [("truncate", signal.SIGKILL, False), ("write", signal.SIGTERM, True)],
)
def test_a_waiter_can_be_interrupted(pool_path, call, signal_number, is_client):
    environment = build_preload_environment() if is_client else None
    with (
        mount_pool(pool_path, seconds=30, patch=KEEP_LEASES) as mount,
        stop_client_in_write(mount.path / "file") as resume_client,
    ):
        with start_blocked_call(
            BLOCKING_CALLS[call], mount.path / "file", env=environment
        ) as waiter:
            waiter.send_signal(signal_number)
            assert waiter.wait(10) == -signal_number
        resume_client()
        assert (mount.path / "file").read_bytes() == EXPECTED_CONTENTS
