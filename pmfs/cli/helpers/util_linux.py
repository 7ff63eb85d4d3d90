"""What the helpers of mount(8) and umount(8) share."""

import ctypes
import os
import subprocess

from pmfs.errors import PoolError

USAGE = 1
FAILURE = 32
_CLONE_NEWNS = 0x20000


def enter_mount_namespace(path: str) -> None:
    """Enters the mount namespace `path`. Import every module first: pmfs may be absent there."""
    with open(path, "rb") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNS):
            code = ctypes.get_errno()
            raise PoolError(code, f"cannot enter the mount namespace {path}: {os.strerror(code)}")


def run_without_helper(program: str, *arguments: str) -> int:
    """Runs mount(8) or umount(8) with no helper. Returns its exit status; it reports its own
    errors."""
    return subprocess.run([program, "--internal-only", *arguments], check=False).returncode
