"""Pools, fstab and units for a boot with systemd. The files are those that the docs show."""

import contextlib
import functools
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from pmfs.client.control import ControlClient
from pmfs.fs.admin.mkfs import make_pool
from pmfs.mounts.table import find_mount_at
from tests.support import polling
from tests.vm.guest import media

DOCS = Path(__file__).parents[3] / "docs"
SERVICE = "pmfs-data.service"
DATA = Path("/data")
IN_FSTAB = (Path("/first"), Path("/second"))
POOL_NAMES = {DATA: "pool"} | {path: path.name for path in IN_FSTAB}

_POOL_BYTES = 48 * 1024**2
_WAIT_SECONDS = 300


def run_command(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=_WAIT_SECONDS)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


def get_unit_property(unit, name):
    return run_command("systemctl", "show", "--value", "--property", name, unit)


wait_until = functools.partial(
    polling.wait_until, timeout_seconds=_WAIT_SECONDS, interval_seconds=0.2
)


def get_status(directory):
    with ControlClient(find_mount_at(str(directory))) as daemon:
        return daemon.send_request("stat")


def kill_and_await_replacement(key, directory=DATA):
    """Kills the process whose pid the status has under `key`, and waits for the next one."""
    pid = get_status(directory)[key]
    os.kill(pid, signal.SIGKILL)

    def is_replaced():
        # Under emulation, a new supervisor can take longer to start than a request waits.
        with contextlib.suppress(TimeoutError):
            return get_status(directory)[key] != pid

    wait_until(is_replaced)


def kill_and_await_restart():
    """Kills every process of the service, and waits until systemd has mounted the pool again."""
    invocation_id = get_unit_property(SERVICE, "InvocationID")
    # Stopped processes cannot replace each other. It is one command, because starting another would
    # close copies of this process's descriptors, and so wait for the stopped daemon.
    run_command("sh", "-ec", f"for name in STOP KILL; do systemctl kill -s $name {SERVICE}; done")
    wait_until(lambda: get_unit_property(SERVICE, "InvocationID") not in ("", invocation_id))
    wait_until(lambda: get_unit_property(SERVICE, "ActiveState") == "active")


def read_documented_files(page):
    """Returns the code blocks of `page` that start with a path in a comment, by that path."""
    block = r"(?ms)^```\w*\n# (/etc/\S+)\n(.*?)^```"
    return dict(re.findall(block, (DOCS / page).read_text()))


def write_config(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def _prepare():
    pool_directory = media.create_medium("ext4").pool.parent
    for directory, name in POOL_NAMES.items():
        directory.mkdir()
        make_pool(pool_directory / name, _POOL_BYTES)
    run_command("umount", pool_directory)

    files = read_documented_files("system.md")
    line = files["/etc/fstab"]
    files["/etc/fstab"] = Path("/etc/fstab").read_text()
    files["/etc/fstab"] += f"/dev/{pool_directory.name} /mnt/pmem ext4 dax 0 0\n" + "".join(
        line.replace("/pool ", f"{path} ").replace(str(DATA), str(path)) for path in IN_FSTAB
    )
    for path, text in files.items():
        write_config(path, text)
    programs = Path(sys.executable).parent
    run_command("ln", "-sf", *programs.glob("*.pmfs"), "/sbin/")
    run_command("ln", "-sf", programs / "pmfs", "/usr/local/bin/")
    run_command("systemctl", "--root", "/", "enable", SERVICE)


if __name__ == "__main__":
    _prepare()
