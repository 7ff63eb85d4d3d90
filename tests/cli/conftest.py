"""Private namespaces in which the helpers are installed and /etc/fstab belongs to the test."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pmfs
from tests.support.machine import has_fuse
from tests.support.mounts import COMMAND_SECONDS, needs_fuse

PROJECT = Path(pmfs.__file__).parents[1]
NOBODY = 65534
PATH = "/sbin:/usr/bin:/bin"


def write_programs(directory):
    """Writes the scripts of pyproject.toml to `directory`, as pip would. Each script first imports
    `patch.py` from that directory."""
    entry_points = re.findall(
        r'^"?([\w.]+)(?:-python)?"? = "(pmfs[\w.]+):(\w+)"$',
        (PROJECT / "pyproject.toml").read_text().split("[project.scripts]")[1].split("\n[")[0],
        re.MULTILINE,
    )
    (directory / "patch.py").touch()
    for name, module, function in entry_points:
        (directory / name).write_text(
            f"#!{sys.executable}\nimport sys\nsys.path.insert(0, {str(PROJECT)!r})\n"
            f"import patch\nfrom {module} import {function}\n{function}()\n"
        )
        (directory / name).chmod(0o755)


@pytest.fixture
def programs(tmp_path):
    """A directory with pmfs and its helpers."""
    (tmp_path / "bin").mkdir()
    write_programs(tmp_path / "bin")
    return tmp_path / "bin"


class System:
    """Mount and PID namespaces. Their mounts and daemons end when `namespace_process` exits."""

    def __init__(self, namespace_process, home, programs):
        self._namespaces = f"/proc/{namespace_process.pid}/ns"
        self.home, self.programs = home, programs
        self.pool, self.directory = home / "pool", home / "mnt"

    def run(self, script, *, uid=0):
        """Runs the shell `script` in the namespaces as `uid`. $POOL is the pool and $DIR its mount
        point."""
        namespace_options = [
            f"--mount={self._namespaces}/mnt",
            f"--pid={self._namespaces}/pid_for_children",
        ]
        variables = {"PATH": PATH, "HOME": self.home, "POOL": self.pool, "DIR": self.directory}
        return subprocess.run(
            [
                "nsenter",
                *namespace_options,
                f"--setuid={uid}",
                f"--setgid={uid}",
                "sh",
                "-ec",
                script,
            ],
            env=variables,
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
            check=False,
        )

    def check_output(self, script, *, uid=0):
        """Runs `script`, asserts that it succeeds with an empty stderr, and returns its stdout."""
        result = self.run(script, uid=uid)
        assert (result.returncode, result.stderr) == (0, ""), result.stdout
        return result.stdout

    def set_fstab(self, options):
        (self.home / "fstab").write_text(f"{self.pool} {self.directory} fuse.pmfs {options} 0 2\n")

    def grant_access_to_nobody(self):
        """Gives the user NOBODY access to /dev/fuse, `home`, Python and the project. Returns its
        uid."""
        self.check_output(
            "mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse;"
            f"chown -R {NOBODY}:{NOBODY} $HOME"
        )
        trees = {Path(tree).resolve() for tree in (sys.base_prefix, sys.prefix, PROJECT)}
        trees.add(Path(sys.base_prefix))  # the interpreter's link may lead through a symlink
        inaccessible = {
            ancestor
            for tree in trees
            for ancestor in tree.parents
            if not ancestor.stat().st_mode & 0o001
        }
        for directory in sorted(inaccessible):
            nested_trees = [tree for tree in trees if directory in tree.parents]
            script = ["staging=$(mktemp -d -p /run); chmod 755 $staging"]
            for tree in nested_trees:
                target = f"$staging/{shlex.quote(str(tree.relative_to(directory)))}"
                script.append(f"mkdir -p {target}; mount --rbind {shlex.quote(str(tree))} {target}")
            self.check_output(
                "; ".join([*script, f"mount --rbind $staging {shlex.quote(str(directory))}"])
            )
        return NOBODY


@pytest.fixture
def system(scratch_dir, programs):
    if not has_fuse():
        pytest.skip(needs_fuse.kwargs["reason"])
    # Only root can bind-mount over the host's /sbin.
    unshare = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    if os.getuid() != 0 or subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("requires root with permission to create namespaces")
    for name in ("fsck", "mkfs"):
        shutil.copy(shutil.which(name, path=PATH), programs)
    (scratch_dir / "fstab").touch()
    (scratch_dir / "mnt").mkdir()
    command = [*unshare, "sh", "-c", "echo; read end"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as namespace_process:
        assert namespace_process.stdout.readline()
        system = System(namespace_process, scratch_dir, programs)
        system.check_output(
            # Inherited copies of other pmfs mounts would prevent their daemons from exiting.
            "umount --all --internal-only --lazy --no-canonicalize --types fuse.pmfs || true;"
            f"mount -t tmpfs none /run; mount --bind {shlex.quote(str(programs))} /sbin;"
            "mount --bind $HOME/fstab /etc/fstab"
        )
        yield system
