"""Stores to a shared mapping that nobody synced must reach the pool when the mount ends."""

import signal
import struct
import subprocess
from pathlib import Path

import pytest

from tests.support.library import PAGE
from tests.support.mounts import COMMAND_SECONDS, mount_pool, run_pmfs
from tests.support.programs import compile_program

PAGES = 4096

pytestmark = pytest.mark.parametrize("cache", ["direct", "page"])


@pytest.fixture(scope="module")
def program():
    return compile_program(Path(__file__).with_name("dirty_pages.c"))


def count_lost_pages(pool):
    with mount_pool(pool) as mount:
        contents = (mount.path / "file").read_bytes()
    return sum(
        contents[page * PAGE : (page + 1) * PAGE] != struct.pack("Q", page + 1) * (PAGE // 8)
        for page in range(PAGES)
    )


@pytest.mark.parametrize("command", ["pmfs_umount", "plain_umount"])
@pytest.mark.parametrize("steps", ["munmap_close_exit", "close_munmap_exit", "close_exit", "exit"])
def test_an_unmount_loses_none(program, pool_path, cache, steps, command):
    with mount_pool(pool_path, "--cache", cache) as mount:
        subprocess.run([program, mount.path / "file", str(PAGES), *steps.split("_")], check=True)
        if command == "pmfs_umount":
            result = run_pmfs("umount", mount.path)
        else:
            result = subprocess.run(["umount", mount.path], capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert mount.has_ended(COMMAND_SECONDS)
    assert count_lost_pages(pool_path) == 0


@pytest.mark.parametrize("steps", ["wait", "close_wait"])
def test_sigterm_loses_none(program, pool_path, cache, steps):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with mount_pool(pool_path, "--cache", cache) as mount:
        command = [program, mount.path / "file", str(PAGES), *steps.split("_")]
        with subprocess.Popen(command, **pipes) as process:
            assert process.stdout.readline() == b"waiting\n"
            mount.send(signal.SIGTERM)
            assert mount.has_ended(COMMAND_SECONDS)
    assert count_lost_pages(pool_path) == 0
