"""Pauses the processes of a mount at chosen steps, and checks what a restart leaves."""

import contextlib
import errno
import os
import select
import signal
import subprocess
import threading
from pathlib import Path

import pytest

from pmfs.check.checker import check_pool
from pmfs.client.connection import NoDaemonError
from tests.support.mounts import COMMAND_SECONDS, create_environment, create_pmfs_command
from tests.support.polling import wait_until

# Each step precedes a call of the attribute of that object.
_PATCH = """
import os, time
from pmfs.daemon import daemon, handover, restart_request, successor, supervision, supervisor
from pmfs.fuse import drain

def add_step(step, owner, name):
    function = getattr(owner, name)
    def call_after_step(*arguments):
        path = f"{DIRECTORY}/{step}"
        if os.path.exists(f"{path}.pause"):
            os.rename(f"{path}.pause", f"{DIRECTORY}/paused")
            while os.path.exists(f"{DIRECTORY}/paused"):
                time.sleep(0.002)
        if os.path.exists(f"{path}.py"):
            with open(f"{path}.py") as source:
                exec(source.read())
        return function(*arguments)
    setattr(owner, name, call_after_step)

add_step("start", successor, "receive_message")
add_step("prepare", successor, "select_pool_files")
add_step("accept", daemon.Session, "find_stalled_client")
add_step("exit", daemon.Session, "halt_workers")
add_step("open", daemon, "reopen_volume")
add_step("serve", daemon.Session, "start_workers")
add_step("execute", handover.Handover, "execute_supervisor")
add_step("supervise", supervisor, "write_result")
add_step("fork", supervisor.Supervisor, "start_daemon")
add_step("flush", drain.WriteBackDrain, "flush_all_mappings")
add_step("release clone", supervision.SupervisorLink, "release_clone")

def build_patched_command(*arguments, build=supervision.build_isolated_command):
    return [word.replace("module.main()", f"{LOAD}; module.main()") for word in build(*arguments)]
supervision.build_isolated_command = restart_request.build_isolated_command = build_patched_command
"""


class Steps:
    """`patch` adds the steps to a command, and to each daemon and supervisor that follows from it.
    Their command lines contain `directory`."""

    def __init__(self, directory):
        self._directory, path = directory, directory / "steps.py"
        self.patch = f"exec(open({str(path)!r}).read(), {{}})"
        path.write_text(f"DIRECTORY, LOAD = {str(directory)!r}, {self.patch!r}\n{_PATCH}")

    @contextlib.contextmanager
    def pause(self, step, trigger):
        """Calls `trigger`, and yields its result once a process has reached `step`."""
        paused_path = self._directory / "paused"
        (self._directory / f"{step}.pause").touch()
        try:
            result = trigger()
            wait_until(paused_path.exists, COMMAND_SECONDS)
            yield result
        finally:
            paused_path.unlink(missing_ok=True)

    def inject(self, step, source):
        """Makes each process that reaches `step` run `source`. There `path` names the step."""
        (self._directory / f"{step}.py").write_text(source)

    def start_restart(self, directory):
        """Returns the process of `pmfs restart`, for `wait_for_result`."""
        return subprocess.Popen(
            create_pmfs_command("restart", directory, patch=self.patch),
            env=create_environment(),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )


def wait_for_result(process):
    output = process.communicate(timeout=COMMAND_SECONDS)
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


def list_processes(text):
    """Returns the pids of the live processes whose command line contains `text`."""
    pids = set()
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            if os.fsencode(text) in path.read_bytes():
                pids.add(int(path.parent.name))
    return pids


def kill_process(pid):
    """Returns once the process has ended."""
    with open(os.pidfd_open(pid), "rb", buffering=0) as pidfd:
        signal.pidfd_send_signal(pidfd.fileno(), signal.SIGKILL)
        assert select.select([pidfd], [], [], COMMAND_SECONDS)[0]


def wait_for_processes(mount, text):
    """Waits until only the daemon and the supervisor have `text` in their command lines."""

    def compare_processes():
        with contextlib.suppress(NoDaemonError):
            status = mount.get_status()
            return list_processes(text) == {status["pid"], status["supervisor_pid"]}

    wait_until(compare_processes, COMMAND_SECONDS, 0.02)
    return mount.find_processes()


@contextlib.contextmanager
def append_continuously(path, interval_seconds=0.001):
    """Appends to `path` and changes names beside it during the block. Asserts that each call has
    succeeded, and has taken effect once."""
    stop, records, errors = threading.Event(), [], []

    def append_records():
        try:
            with open(path, "ab", buffering=0) as file:
                while not stop.wait(interval_seconds):
                    records.append(b"%d\n" % len(records))
                    file.write(records[-1])
                    path.with_suffix(".directory").mkdir()
                    path.with_suffix(".directory").rmdir()
        except OSError as error:
            errors.append(error)

    (thread := threading.Thread(target=append_records)).start()
    try:
        wait_until(lambda: records or errors)
        yield
    finally:
        stop.set()
        thread.join()
    assert not errors
    assert path.read_bytes() == b"".join(records)


def assert_calls_fail(mount):
    with pytest.raises(OSError) as caught:
        os.statvfs(mount.path)
    assert caught.value.errno in (errno.ENOTCONN, errno.ECONNABORTED)


def assert_closed_cleanly(pool_path):
    assert not check_pool(pool_path).needs_recovery
