"""Dirty pages are written to the pool on every kind of shutdown."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import pytest

from pmfs.client.unmount import wait_for_pool_close
from pmfs.mounts import fusermount
from pmfs.mounts.table import find_mount_at
from tests.support.library import MIB, PAGE, create_python_command
from tests.support.mounts import MODES, create_older_linux_patch, mount_pool
from tests.support.users import needs_root

FILE_COUNT, FILE_BYTES = 3, 12 * MIB
LINUX_6_12 = create_older_linux_patch(41)

# This program stores until a signal terminates it, and records its progress in a file outside the
# mount.
STORE_PROGRAM = f"""
import mmap, os, resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
maps = []
for number in range({FILE_COUNT}):
    fd = os.open(f"{{sys.argv[1]}}/{{number}}", os.O_RDWR | os.O_CREAT)
    os.ftruncate(fd, {FILE_BYTES})
    maps.append(mmap.mmap(fd, 0))
    maps[-1][:: 2 * {PAGE}] = b"s" * ({FILE_BYTES} // (2 * {PAGE}))
with open(sys.argv[2], "r+b") as file:
    progress = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")
counter = memoryview(maps[0])[8:16].cast("Q")
print(flush=True)
while True:
    counter[0] += 1
    progress[0] += 1
"""


def test_sigterm_keeps_every_store_and_lets_no_later_one_succeed(pool_path, tmp_path, mode):
    progress = tmp_path / "progress"
    progress.write_bytes(bytes(8))
    with mount_pool(pool_path, *MODES[mode]) as mount:
        command = create_python_command(STORE_PROGRAM, mount.path, progress)
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            try:
                process.stdout.readline()
                mount.send(signal.SIGTERM)
                assert mount.has_ended(60)
                assert process.wait(10) == -signal.SIGBUS
            finally:
                process.kill()
    with mount_pool(pool_path) as mount:
        # The output would start with a recovery report after an unclean shutdown.
        assert mount.output.startswith("Mounted")
        contents = [(mount.path / str(number)).read_bytes() for number in range(FILE_COUNT)]
    assert [set(data[:: 2 * PAGE]) for data in contents] == [{ord("s")}] * FILE_COUNT
    assert contents[0][8:16] == progress.read_bytes()


@needs_root
@pytest.mark.parametrize("should_wait", [False, True])
def test_mount_reference_on_older_kernel_is_released_at_unmount(pool_path, should_wait):
    """The daemon holds a descriptor of its mount on older kernels. Only the `--vm` tests, which run
    such a kernel, can check the purpose of that descriptor."""
    with mount_pool(pool_path, patch=LINUX_6_12) as mount:
        link_targets = set()
        for link in Path(f"/proc/{mount.pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):  # closed since the listing
                link_targets.add(os.readlink(link))
        assert "/" in link_targets
        if should_wait:
            with wait_for_pool_close(find_mount_at(str(mount.path))):
                fusermount.unmount(str(mount.path))
            assert "closed" in mount.read_log()
        else:
            fusermount.unmount(str(mount.path))
        assert mount.has_ended(10)
