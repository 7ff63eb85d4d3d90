"""The demo, past its set-up."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.mounts import create_environment, needs_fuse

DEMO = Path(__file__).parents[1] / "scripts" / "demo.py"


def run_demo(*prefix, **variables):
    result = subprocess.run(
        [*prefix, sys.executable, DEMO],
        env=create_environment(**variables),
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert (result.returncode, result.stderr) == (0, "")
    return [step for line in result.stdout.splitlines() if (step := line[:8].strip())]


@needs_fuse
def test_demo_survives_a_crash_of_the_daemon():
    steps = ["mkfs", "mount", "fio", "crash", "restart", "verify", "speed", "fsck", "result"]
    assert run_demo() == steps


def test_demo_uses_the_library_without_fuse(tmp_path):
    steps = ["mkfs", "no FUSE", "write", "crash", "reopen", "verify", "fsck", "result"]
    # Root needs no fusermount3 while it has CAP_SYS_ADMIN.
    prefix = [] if os.geteuid() else [shutil.which("setpriv"), "--bounding-set=-sys_admin"]
    assert run_demo(*prefix, PATH=str(tmp_path)) == steps
