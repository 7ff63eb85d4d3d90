"""Runs the pmfs command, and real mounts that cannot outlive their test.

with mounted(pool_path, "--lock", "file") as mount:
    (mount.path / "name").write_bytes(b"...")
"""

import contextlib
import os
import select
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

import pmfs
from pmfs.client.control import ControlClient
from pmfs.client.unmount import unmount
from pmfs.fs.admin.mkfs import make_pool
from pmfs.mounts import fusermount
from pmfs.mounts.table import find_mount_at
from tests.support import machine
from tests.support.fsck import assert_fsck_clean
from tests.support.polling import wait_until

# Options of `pmfs mount` for each path by which a request can be served.
MODES = {
    "direct": ("--cache", "direct"),
    "page": ("--cache", "page"),
    "pyfuse3": ("--workers", "0"),
}
COMMAND_SECONDS = 30
SHARED_MOUNT_SECONDS = 900  # the watchdog of a mount that serves all the tests of a file

needs_fuse = pytest.mark.skipif(
    not machine.has_fuse(), reason="FUSE is missing: it needs /dev/fuse and fusermount3"
)


def create_pmfs_command(*arguments, patch=None):
    """Returns a pmfs command line. `patch` is Python that runs first, and so also in the daemon."""
    start = ["-c", f"{patch}\nimport pmfs.cli; pmfs.cli.main()"] if patch else ["-m", "pmfs"]
    return [sys.executable, *start, *map(str, arguments)]


def create_older_linux_patch(minor, features=-1):
    """Returns a patch that limits the kernel's FUSE version to `minor`, and masks its
    `features`."""
    return f"""
from dataclasses import replace
from pmfs.fuse import handshake
read = handshake.read_init_request
def read_less(fd):
    offer = read(fd)
    minor = min(offer.minor, {minor})
    return replace(offer, minor=minor, features=offer.features & {features})
handshake.read_init_request = read_less
"""


def patch_helper(name, source):
    """Returns a patch after which the process `pmfs.fuse.helpers.NAME` first runs `source`."""
    return f"""
from pmfs.fuse.helpers import process
def build_patched_command(module, *arguments, build=process.build_isolated_command):
    command = build(module, *arguments)
    if module.endswith({name!r}):
        command[command.index("-c") + 1] = {source!r} + "\\n" + command[command.index("-c") + 1]
    return command
process.build_isolated_command = build_patched_command
"""


def create_cached_writes_patch(mode):
    """Returns the patch, if any, with which writes in `mode` use the page cache on every kernel."""
    return create_older_linux_patch(43) if mode == "page" else None


def create_environment(**changes):
    """Returns an environment in which a command imports the pmfs under test, from any directory."""
    return os.environ | {"PYTHONPATH": str(Path(pmfs.__file__).parents[1])} | changes


def run_pmfs(*arguments, patch=None, cwd=None, **variables):
    """Returns the finished process, whatever its status. `variables` go in its environment."""
    with tempfile.TemporaryDirectory(prefix="pmfs-state-") as state:
        return subprocess.run(
            create_pmfs_command(*arguments, patch=patch),
            env=create_environment(**{"XDG_STATE_HOME": state} | variables),
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
            check=False,
        )


def assert_command_fails(result, cause, status=1):
    """Asserts that `result` has exit `status`, no output, and one error line containing `cause`."""
    assert (result.returncode, result.stdout) == (status, ""), result.stderr
    assert result.stderr.count("\n") == 1, result.stderr
    assert cause in result.stderr
    assert "internal error" not in result.stderr


def is_mounted(directory):
    return find_mount_at(os.path.realpath(directory)) is not None


def is_process_stopped(pid):
    paths = Path(f"/proc/{pid}/task").glob("*/stat")
    return all(path.read_text().rpartition(") ")[2].startswith("T") for path in paths)


def _is_stopped_or_ended(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] in "TZX"


def list_children(pid):
    return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


def _send_signal(pidfd, signal_number):
    """Returns False if the process has ended."""
    try:
        signal.pidfd_send_signal(pidfd, signal_number)
    except ProcessLookupError:
        return False
    return True


class Mount:
    """`path` is the mount point, and `output` what `pmfs mount` printed."""

    def __init__(self, path, output):
        self.path = path
        self.output = output
        self._pidfd = self._supervisor_pidfd = None
        self.find_processes()

    def find_processes(self):
        """Updates `pid` and `supervisor_pid`, after a restart. Returns the status."""
        status = self.get_status()
        self._close_pidfds()
        self.pid, self.supervisor_pid = status["pid"], status["supervisor_pid"]
        self._log = status["log"]
        self._pidfd = os.pidfd_open(self.pid)
        self._supervisor_pidfd = self.supervisor_pid and os.pidfd_open(self.supervisor_pid)
        return status

    def _close_pidfds(self):
        for fd in filter(None, (self._pidfd, self._supervisor_pidfd)):
            os.close(fd)

    def get_status(self):
        """Returns the object that `pmfs stat --json` prints."""
        with ControlClient(find_mount_at(str(self.path))) as daemon:
            return daemon.send_request("stat")

    def read_log(self):
        return Path(self._log).read_text()

    def find_child(self, module):
        """Returns the pid of the daemon's one child process whose command line names `module`."""
        children = list_children(self.pid)
        (pid,) = (pid for pid in children if module in Path(f"/proc/{pid}/cmdline").read_text())
        return pid

    def send(self, signal_number):
        _send_signal(self._pidfd, signal_number)

    def is_stopped(self):
        """Whether SIGSTOP has taken effect in every thread of the daemon."""
        return is_process_stopped(self.pid)

    def stop_child(self, module):
        """Stops every thread of the child that `find_child` finds, and returns its pid."""
        os.kill(pid := self.find_child(module), signal.SIGSTOP)
        wait_until(lambda: is_process_stopped(pid))
        return pid

    def has_ended(self, seconds=0):
        return bool(select.select([self._pidfd], [], [], seconds)[0])

    def kill(self):
        """Kills the supervisor and the daemon with SIGKILL, which leaves a dead mount."""
        pidfds = {self._pidfd}
        if self._supervisor_pidfd and _send_signal(self._supervisor_pidfd, signal.SIGSTOP):
            # Each would replace the other, and the daemon may have been replaced already.
            with contextlib.suppress(OSError):
                wait_until(lambda: _is_stopped_or_ended(self.supervisor_pid))
                for pid in list_children(self.supervisor_pid):
                    pidfds.add(os.pidfd_open(pid))
        for pidfd in (*pidfds, *filter(None, [self._supervisor_pidfd])):
            _send_signal(pidfd, signal.SIGKILL)
            assert select.select([pidfd], [], [], COMMAND_SECONDS)[0]
        for pidfd in pidfds - {self._pidfd}:
            os.close(pidfd)

    def restart(self):
        """Kills only the daemon, and returns the status of the next one."""
        self.send(signal.SIGKILL)
        assert self.has_ended(COMMAND_SECONDS)
        return self.find_processes()

    def _clear(self):
        self.kill()
        self._close_pidfds()


@contextlib.contextmanager
def mount_pool(pool, *options, directory=None, patch=None, variables=(), seconds=100):
    """Mounts `pool` for the duration of the block, and unmounts even if the daemon has died.

    The daemon is killed after `seconds`, since nothing else releases a thread that waits for it.
    `variables` go in its environment.
    """
    if not machine.has_fuse():
        pytest.skip(needs_fuse.kwargs["reason"])
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="pmfs-mount-"))
        os.chmod(scratch, 0o755)
        path = Path(directory or Path(scratch, "mnt")).resolve()
        path.mkdir(exist_ok=True)
        stack.callback(_detach, path)
        result = run_pmfs(
            "mount", pool, path, *options, patch=patch, XDG_STATE_HOME=scratch, **dict(variables)
        )
        assert result.returncode == 0, result.stderr
        mount = Mount(path, result.stdout)
        stack.callback(mount._clear)
        watchdog = threading.Timer(seconds, mount.kill)
        watchdog.start()
        stack.callback(watchdog.cancel)
        yield mount
        if is_mounted(path):
            unmount(str(path))
        assert patch or "Traceback" not in mount.read_log(), mount.read_log()


@contextlib.contextmanager
def mount_shared_pool(*options):
    """Mounts a new pool that many tests and every user share, and runs fsck at the end."""
    flags = ["-o", "allow_other,suid,dev"] if os.getuid() == 0 else []
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as scratch:
        pool = Path(scratch, "pool")
        make_pool(pool, 128 * 1024**2)
        with mount_pool(pool, *options, *flags, seconds=SHARED_MOUNT_SECONDS) as mount:
            yield mount
        assert_fsck_clean(pool)


def _detach(path):
    while is_mounted(path):
        fusermount.unmount(str(path), lazy=True)
