"""Pools in msync mode on a real disk: the bytes that a call writes, and their durability on
return."""

import contextlib
import itertools
import os
import random
import shutil
import statistics
import tempfile
import threading
from pathlib import Path

import pytest

import pmfs
from pmfs.engine.media import Media, Persistence
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client
from tests.support.mounts import mount_pool

MIB = 1 << 20
POOL_BYTES, FILE_BYTES = 48 * MIB, 16 * MIB
BLOCK = b"x" * 4096
MAX_WRITE_BYTES = 32 << 10


@pytest.fixture
def disk():
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir="/var/tmp") as path:
        with map_media(Path(path, "probe")) as media:
            if media.persistence is not Persistence.MSYNC:
                pytest.skip("/var/tmp is not on a disk")
        yield Path(path)


@pytest.fixture
def path(disk):
    """A pool with one large file, evicted from the page cache."""
    with pmfs.Pool.create(disk / "pool", POOL_BYTES) as pool, pool.open("f", "wb") as file:
        file.write(bytes(FILE_BYTES))
    with open(disk / "pool", "rb") as raw:
        os.posix_fadvise(raw.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    yield disk / "pool"
    assert_fsck_clean(disk / "pool")


@contextlib.contextmanager
def map_media(path):
    path.touch()
    os.truncate(path, MIB)
    with path.open("r+b") as file, contextlib.closing(Media.map(file.fileno(), MIB)) as media:
        yield media


def read_dirty_kib(path):
    """Returns the dirty KiB in this process's mapping of `path`."""
    mapping = Path("/proc/self/smaps").read_text().split(f" {path}\n")[1].split("VmFlags")[0]
    return sum(int(line.split()[1]) for line in mapping.splitlines() if "_Dirty:" in line)


def measure_written_bytes(call, pid="self", count=40):
    """Calls `call` with `count` random block offsets, and yields the bytes that process `pid`
    submitted to storage during each call."""

    def read_written_bytes():
        lines = Path(f"/proc/{pid}/io").read_text().splitlines()
        return int(dict(line.split(": ") for line in lines)["write_bytes"])

    for block in random.Random(1).sample(range(FILE_BYTES // 4096), count):
        before = read_written_bytes()
        call(block * 4096)
        yield read_written_bytes() - before


def measure_mean_bytes(call, pid="self"):
    return statistics.mean(measure_written_bytes(call, pid))


def replace_with_copy(path):
    shutil.copy(path, path.with_name("copy"))
    path.with_name("copy").rename(path)


@pytest.mark.parametrize("prepare", [Path.stat, Path.read_bytes, replace_with_copy])
def test_small_change_writes_few_bytes(path, prepare):
    prepare(path)
    with pmfs.Pool.open(path) as pool, pool.open("f", "r+b") as file, pool.open("g", "ab") as log:
        file.read()
        assert (
            4096 <= measure_mean_bytes(lambda offset: file.pwrite(BLOCK, offset)) <= MAX_WRITE_BYTES
        )
        file.pwrite(bytes(FILE_BYTES), 0)
        assert measure_mean_bytes(lambda offset: file.pwrite(BLOCK, offset)) <= MAX_WRITE_BYTES
        assert measure_mean_bytes(lambda _: log.write(BLOCK)) <= MAX_WRITE_BYTES
        names = itertools.pairwise(["g", *map(str, range(40))])
        assert measure_mean_bytes(lambda _: pool.rename(*next(names))) <= MAX_WRITE_BYTES


def test_a_backup_of_an_open_pool_does_not_make_every_write_large(path):
    with pmfs.Pool.open(path) as pool, pool.open("f", "r+b") as file:
        path.read_bytes()
        measure_mean_bytes(lambda offset: file.pwrite(BLOCK, offset))
        # The first store to a large folio writes all of it, and a few such folios may remain.
        large = [
            n
            for n in measure_written_bytes(lambda offset: file.pwrite(BLOCK, offset))
            if n > MAX_WRITE_BYTES
        ]
        assert len(large) <= 4


def test_daemon_and_clients_write_few_bytes(path):
    path.read_bytes()
    with mount_pool(path) as mount:
        with open(mount.path / "f", "r+b", buffering=0) as file:
            mean_bytes = measure_mean_bytes(
                lambda offset: os.pwrite(file.fileno(), BLOCK, offset), mount.pid
            )
            assert 4096 <= mean_bytes <= MAX_WRITE_BYTES
        with launch_client() as client:
            fd = client.open(mount.path / "f")
            client(f"len(os.pread({fd}, {FILE_BYTES}, 0))")
            mean_bytes = measure_mean_bytes(
                lambda offset: client.pwrite(fd, BLOCK, offset), client("os.getpid()")
            )
            assert 4096 <= mean_bytes <= MAX_WRITE_BYTES


def test_a_fence_on_another_pool_does_not_lose_a_store(disk):
    with map_media(disk / "a") as first, map_media(disk / "b") as second:
        first.store(0, b"a")
        second.store(0, b"b")
        second.fence()
        assert read_dirty_kib(disk / "a")
        first.fence()
        assert (read_dirty_kib(disk / "a"), read_dirty_kib(disk / "b")) == (0, 0)


def test_a_fence_covers_the_stores_of_another_thread(disk):
    with map_media(disk / "a") as media:
        thread = threading.Thread(target=media.store, args=(MIB // 2, b"a"))
        thread.start()
        thread.join()
        assert read_dirty_kib(disk / "a")
        media.fence()
        assert not read_dirty_kib(disk / "a")
