"""Snapshots and growth of a pool whose writers bypass the daemon."""

import contextlib
import mmap
import subprocess
import sys
import time

import pytest

from pmfs.client.pool import PoolClient
from pmfs.fs.admin.mkfs import make_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client, parse_routes
from tests.support.library import MIB
from tests.support.mounts import (
    COMMAND_SECONDS,
    create_environment,
    create_pmfs_command,
    mount_pool,
)

WRITER_COUNT, OVERWRITE_WORDS, RECORD_WORDS, OFFSET = 2, 3000, 25, 100
# Each round overwrites parts of four pages and then appends a record, both filled with the round
# number. In the progress file, which is outside the pool, word 0 is the round at which to pause, or
# 0 to exit. Word N is the last round that writer N completed.
PROGRAM = f"""
import itertools, mmap, os, sys, time
with open(sys.argv[1], "r+b") as file:
    progress = memoryview(mmap.mmap(file.fileno(), 0)).cast("I")
child = os.fork()
writer = 2 if child else 1
shared, log = os.open("shared", os.O_WRONLY), os.open(f"log{{writer}}", os.O_WRONLY | os.O_APPEND)
for count in itertools.count(1):
    word = count.to_bytes(4, "little")
    os.pwrite(shared, word * {OVERWRITE_WORDS}, {OFFSET} + (writer - 1) * 4 * {OVERWRITE_WORDS})
    os.write(log, word * {RECORD_WORDS})
    progress[writer] = count
    while 0 < progress[0] <= count:
        time.sleep(0.001)
    if not progress[0]:
        sys.exit(child and os.wait()[1])
"""


@contextlib.contextmanager
def run_writers(directory, progress_path):
    """Runs the writers in `directory`. Yields a function that waits for `extra_rounds` more rounds
    and returns each writer's count of completed rounds."""

    def wait_for_rounds(extra_rounds=0):
        target_counts, deadline = (
            [count + extra_rounds for count in progress[1:]],
            time.monotonic() + 30,
        )
        if extra_rounds:
            progress[0] = max(target_counts) + 1000
        while any(
            count < min_count for count, min_count in zip(progress[1:], target_counts, strict=True)
        ):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.0002)
        return list(progress[1:])

    (directory / "shared").write_bytes(bytes(OFFSET + WRITER_COUNT * 4 * OVERWRITE_WORDS))
    (directory / "log1").touch(), (directory / "log2").touch()
    progress_path.write_bytes(bytes(4 + 4 * WRITER_COUNT))
    with open(progress_path, "r+b") as file:
        progress = memoryview(mmap.mmap(file.fileno(), 0)).cast("I")
    progress[0] = 1
    command = create_pmfs_command(
        "run", "--stats", sys.executable, "-S", "-c", PROGRAM, progress_path
    )
    with subprocess.Popen(
        command, cwd=directory, env=create_environment(), stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield wait_for_rounds
        finally:
            progress[0] = 0
            report = process.communicate(timeout=COMMAND_SECONDS)[1]
    assert process.returncode == 0, report
    assert parse_routes(report)["served"] > sum(progress[1:]), report


def read_rounds(directory):
    """Returns each writer's round numbers of its last overwrite and last append. Asserts that no
    write is torn."""
    shared, rounds = (directory / "shared").read_bytes()[OFFSET:], []
    for writer in range(WRITER_COUNT):
        part = shared[writer * 4 * OVERWRITE_WORDS :][: 4 * OVERWRITE_WORDS]
        assert part == part[:4] * OVERWRITE_WORDS
        log = (directory / f"log{writer + 1}").read_bytes()
        appended = len(log) // (4 * RECORD_WORDS)
        records = (n.to_bytes(4, "little") * RECORD_WORDS for n in range(1, appended + 1))
        assert log == b"".join(records)
        rounds.append((int.from_bytes(part[:4], "little"), appended))
    return rounds


@pytest.mark.parametrize("lock", ["srl-tree", pytest.param("file", marks=pytest.mark.slow)])
def test_snapshot_is_atomic_while_clients_write_and_pool_grows(pool_path, tmp_path, lock):
    with (
        mount_pool(pool_path, "--lock", lock) as mount,
        contextlib.closing(PoolClient(str(mount.path))) as daemon,
    ):
        snapshot_rounds = {}
        with run_writers(mount.path, tmp_path / "progress") as wait_for_rounds:
            for number in range(12):
                counts_before = wait_for_rounds(extra_rounds=20)
                daemon.create_snapshot(name := str(number))
                counts_after = wait_for_rounds()
                snapshot_rounds[name] = read_rounds(mount.path / ".snapshots" / name)
                for min_count, (overwritten, appended), max_count in zip(
                    counts_before, snapshot_rounds[name], counts_after, strict=True
                ):
                    assert min_count <= appended <= overwritten <= min(appended, max_count) + 1
                if number % 3 == 2:
                    daemon.grow((65 + number) * MIB)
                    daemon.delete_snapshot(name := str(number - number % 2 - 1))
                    del snapshot_rounds[name]
        assert {
            name: read_rounds(mount.path / ".snapshots" / name) for name in snapshot_rounds
        } == snapshot_rounds
        assert read_rounds(mount.path) == [(count, count) for count in wait_for_rounds()]


def test_client_uses_pages_added_by_growth(scratch_dir):
    make_pool(path := scratch_dir / "pool", 8 * MIB)
    with mount_pool(path) as mount, contextlib.closing(PoolClient(str(mount.path))) as daemon:
        with launch_client() as client:
            fd = client.open(mount.path / "file", "os.O_RDWR | os.O_CREAT")
            fill_expression = (
                f"[os.pwrite({fd}, bytes([n % 251]) * 65536, n << 16) for n in range(640)][0]"
            )
            assert client(fill_expression) == "ENOSPC"
            daemon.grow(64 * MIB)
            assert client(fill_expression) == 65536
            assert client.pread(fd, 2, 639 << 16) == bytes([639 % 251]) * 2
        assert client.routes["served"] > 640
        expected = b"".join(bytes([n % 251]) * 65536 for n in range(640))
        assert (mount.path / "file").read_bytes() == expected
    assert_fsck_clean(path)
