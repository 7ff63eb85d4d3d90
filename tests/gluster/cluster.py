"""GlusterFS hosts, each a set of namespaces. They reach only each other, and end with the test."""

import contextlib
import functools
import os
import subprocess
import sys

from tests.support import polling
from tests.support.mounts import create_environment
from tests.vm.initramfs import CACHE

WAIT_SECONDS = 180
_PACKAGES = CACHE / "gluster"  # scripts/setup --gluster fills it
_PATH = f"{os.path.dirname(sys.executable)}:/usr/sbin:/usr/bin"

# Each host has its own /var and /run, in the directory $1.
_BOOT = """
mkdir -p "$1/var/log/glusterfs" "$1/work"
cp -R "$2/etc" "$1"
printf '%s\\n' "127.0.0.1 localhost" "192.0.2.1 one" "192.0.2.2 two" "192.0.2.3 three" \\
    >"$1/etc/hosts"
echo "hosts: files" >"$1/etc/nsswitch.conf"
mount -t overlay usr /usr -o "lowerdir=$2/usr:/usr"
mount -t overlay etc /etc -o "lowerdir=$1/etc:/etc"
mount -t tmpfs run /run
mount -t overlay var /var -o "lowerdir=/var,upperdir=$1/var,workdir=$1/work"
hostname "$(basename "$1")"
ip link set lo up
echo ready
read -r _
"""


class Host:
    """A host whose init reads a pipe from the test. When that closes, the kernel kills the host."""

    def __init__(self, resources, directory):
        if not _PACKAGES.is_dir():
            raise FileNotFoundError(f"GlusterFS is not in {CACHE}; run scripts/setup --gluster")
        self.directory = directory
        namespaces = ["--mount", "--net", "--uts", "--ipc", "--pid", "--mount-proc"]
        command = ["unshare", *namespaces, "--kill-child", "bash", "-ec", _BOOT, "boot"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = resources.enter_context(
            subprocess.Popen([*command, directory, _PACKAGES], **pipes)
        )
        assert self._process.stdout.readline() == b"ready\n"
        self.pid = self._process.pid

    def create_command(self, script):
        pid_namespace = f"/proc/{self.pid}/ns/pid_for_children"
        enter = ["--mount", "--net", "--uts", "--ipc", f"--pid={pid_namespace}"]
        return ["nsenter", f"--target={self.pid}", *enter, "bash", "-ec", script]

    def try_script(self, script):
        return subprocess.run(
            self.create_command(script),
            env=create_environment(PATH=_PATH, XDG_STATE_HOME=str(self.directory)),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=WAIT_SECONDS,
        )

    def run(self, script):
        result = self.try_script(script)
        assert result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}"
        return result.stdout

    def run_until_success(self, script):
        wait_until(lambda: self.try_script(script).returncode == 0)


@contextlib.contextmanager
def start_hosts(directory, names):
    """Yields a Host for each of `names`. The last has the bridge that connects them."""
    with contextlib.ExitStack() as resources:
        started = [Host(resources, directory / name) for name in names]
        *others, last = started
        last.run(f"""
            ip link add name switch up type bridge
            ip address add 192.0.2.{len(started)}/24 dev switch
        """)
        for number, host in enumerate(others, start=1):
            # Both ends are created in their namespaces, so the test's namespace never has them.
            ends = f"port{number} netns {last.pid} type veth peer name eth0 netns {host.pid}"
            subprocess.run(["ip", "link", "add", *ends.split()], check=True)
            last.run(f"ip link set port{number} master switch up")
            host.run(f"ip address add 192.0.2.{number}/24 dev eth0; ip link set eth0 up")
        yield started


wait_until = functools.partial(
    polling.wait_until, timeout_seconds=WAIT_SECONDS, interval_seconds=0.2
)
