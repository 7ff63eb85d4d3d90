"""Tests access times with the default options, relatime and strictatime."""

import mmap
import os
import time

import pytest

from tests.support.launcher import launch_client
from tests.support.mounts import MODES, mount_pool, run_pmfs

DAY_NS = 86_400 * 10**9
CLOCK_REALTIME_COARSE = 5


def wait_for_clock_tick():
    """Waits for the coarse clock to advance. Like Linux, pmfs does not update an atime that lies in
    the current tick."""
    now = time.time_ns()
    while time.clock_gettime_ns(CLOCK_REALTIME_COARSE) <= now:
        time.sleep(0.001)


def read_and_detect_atime_update(path, read):
    wait_for_clock_tick()
    before, start_ns = path.lstat(), time.time_ns()
    read(path)
    after = path.lstat()
    assert (after.st_mtime_ns, after.st_ctime_ns) == (before.st_mtime_ns, before.st_ctime_ns)
    assert after.st_atime_ns == before.st_atime_ns or after.st_atime_ns >= start_ns
    return after.st_atime_ns >= start_ns


def read_file(path, flags=0):
    with open(os.open(path, os.O_RDONLY | flags), "rb") as file:
        assert file.read(1)


def read_mapped(path):
    with path.open() as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
        assert mapping[0]


def read_by_copy(path):
    with path.open() as source, path.with_name("target").open("w") as target:
        assert os.copy_file_range(source.fileno(), target.fileno(), 1)


def create_files(root):
    """Creates files in `root`. Returns a dictionary from each path to a function that reads it."""
    (root / "dir").mkdir()
    (root / "link").symlink_to("dir")
    readers = {root / read.__name__: read for read in (read_file, read_mapped, read_by_copy)}
    for path in readers:
        path.write_bytes(b"x" * 4096)
    return readers | {root / "dir": os.listdir, root / "link": os.readlink}


def test_reads_do_not_update_atime_by_default(mount_directory):
    assert not any(
        read_and_detect_atime_update(*item) for item in create_files(mount_directory).items()
    )


@pytest.mark.parametrize("options", [MODES["direct"], MODES["page"] + MODES["pyfuse3"]])
def test_relatime_records_the_first_read_after_a_change(pool_path, options):
    with mount_pool(pool_path, *options, "-o", "relatime") as mount:
        for path, read in create_files(mount.path).items():
            for _ in range(2):
                assert [read_and_detect_atime_update(path, read) for _ in range(2)] == [
                    True,
                    False,
                ], path
                os.chown(path, os.geteuid(), -1, follow_symlinks=False)


def test_relatime_records_a_read_after_a_day(pool_path):
    clock_patch = f"""
from pmfs.engine.engine import Engine
import time
Engine.get_time_ns = lambda self: time.time_ns() - {2 * DAY_NS}
"""
    with mount_pool(pool_path, "-o", "relatime", patch=clock_patch) as mount:
        (mount.path / "dir").mkdir()
        os.listdir(mount.path / "dir")
        status = (mount.path / "dir").stat()
        assert status.st_ctime_ns < status.st_atime_ns < time.time_ns() - DAY_NS
    with mount_pool(pool_path, "-o", "relatime") as mount:
        assert read_and_detect_atime_update(mount.path / "dir", os.listdir)


@pytest.mark.parametrize("cache", ["direct", "page"])
def test_strictatime_records_each_read_outside_snapshots(pool_path, cache):
    with mount_pool(pool_path, "--cache", cache, "-o", "noatime,strictatime,nodiratime") as mount:
        readers = create_files(mount.path)
        assert run_pmfs("snapshot", "create", mount.path, "s").returncode == 0
        snapshot_path = mount.path / ".snapshots/s/read_file"
        before = (mount.path / snapshot_path.name).stat().st_atime_ns
        for path, read in [*readers.items()] * 2:
            assert read_and_detect_atime_update(path, read) == (read != os.listdir), path
        assert not read_and_detect_atime_update(
            mount.path / snapshot_path.name, lambda path: read_file(path, os.O_NOATIME)
        )
        assert not read_and_detect_atime_update(snapshot_path, read_file)
        assert snapshot_path.stat().st_atime_ns == before


@pytest.mark.parametrize(("option", "is_strict"), [("relatime", False), ("strictatime", True)])
def test_client_falls_back_to_kernel_only_for_reads_that_update_atime(pool_path, option, is_strict):
    with mount_pool(pool_path, "-o", option) as mount, launch_client() as client:
        (path := mount.path / "file").write_bytes(b"old")
        fd = client.open(path)
        for _ in range(2):
            updates = [
                read_and_detect_atime_update(path, lambda _: client.pread(fd, 1)) for _ in range(3)
            ]
            assert updates == [True, is_strict, is_strict]
            client.pwrite(fd, b"new")
        client(f"os.close({fd})")
    assert client.routes["access_time"] == (6 if is_strict else 2)
