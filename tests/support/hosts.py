"""Small host file systems for a pool's file, which a test can fill."""

import contextlib
import errno
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support import machine

needs_mount = pytest.mark.skipif(os.getuid() != 0, reason="mounting a host file system needs root")
# XFS and btrfs reject images that are much smaller.
IMAGE_BYTES = {"xfs": 300 << 20, "btrfs": 256 << 20, "ext4": 64 << 20}
MKFS_OPTIONS = {"ext4": ("-b", 4096)}


def run_command(*arguments):
    subprocess.run(list(map(str, arguments)), check=True, capture_output=True, timeout=60)


@contextlib.contextmanager
def mount_host(file_system, options="defaults", directory=machine.TMPFS):
    """Yields the root of a new file system. One that needs a disk gets an image in `directory`."""
    with tempfile.TemporaryDirectory(prefix="pmfs-host-", dir=directory) as scratch:
        root, source = Path(scratch, "root"), "none"
        root.mkdir()
        if file_system in IMAGE_BYTES:
            source, options = Path(scratch, "image"), f"loop,{options}"
            source.touch()
            os.truncate(source, IMAGE_BYTES[file_system])
            run_command(
                f"/sbin/mkfs.{file_system}", "-q", *MKFS_OPTIONS.get(file_system, ()), source
            )
        run_command("mount", "-t", file_system, "-o", options, source, root)
        try:
            yield root
        finally:
            run_command("umount", "--lazy", root)


def repeat_until_full(function, *arguments):
    try:
        while True:
            function(*arguments)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise


def fill_host(root):
    """Allocates all the free space under `root`, and returns the file that holds it."""

    def extend_file(size):
        os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, size)

    with open(root / "filler", "ab", buffering=0) as file:
        for size in 16 << 20, 1 << 20, 64 << 10:
            repeat_until_full(extend_file, size)
        repeat_until_full(file.write, bytes(4096))  # which gets blocks that fallocate(2) does not
    return root / "filler"


@contextlib.contextmanager
def keep_host_full(root):
    filler = fill_host(root)
    try:
        yield
    finally:
        filler.unlink()
