"""What this machine offers to the tests."""

import os
import shutil

TMPFS = "/dev/shm"
KERNEL = tuple(map(int, os.uname().release.split(".")[:2]))


def has_fuse():
    can_mount = os.geteuid() == 0 or shutil.which("fusermount3") is not None
    return can_mount and os.access("/dev/fuse", os.R_OK | os.W_OK)
