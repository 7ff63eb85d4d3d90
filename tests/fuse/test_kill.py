"""SIGKILL of the daemon under load neither loses a completed write nor tears any write."""

import errno
import itertools
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import MODES, create_cached_writes_patch, mount_pool
from tests.support.polling import wait_until

SLOT_COUNT = 24


class Writer:
    """Overwrites its own slots of a shared file, and records the valid contents of each slot."""

    def __init__(self, seed, start_offset, slot_bytes):
        self.random = random.Random(seed)
        self.offsets = [start_offset + slot * slot_bytes for slot in range(SLOT_COUNT)]
        self.end_offset = start_offset + SLOT_COUNT * slot_bytes
        self.slot_bytes = slot_bytes
        self.valid_contents = {offset: [bytes(slot_bytes)] for offset in self.offsets}
        self.completed_count = 0

    def run(self, directory):
        with open(directory / "shared", "r+b", 0) as file:
            while True:
                offset = self.random.choice(self.offsets)
                data = (self.random.randbytes(61) * (self.slot_bytes // 61 + 1))[: self.slot_bytes]
                self.valid_contents[offset].append(data)
                assert os.pwrite(file.fileno(), data, offset) == len(data)
                self.valid_contents[offset] = [data]
                self.completed_count += 1

    def verify(self, directory):
        with open(directory / "shared", "rb", 0) as file:
            for offset, valid_contents in self.valid_contents.items():
                actual = os.pread(file.fileno(), self.slot_bytes, offset)
                is_valid = actual in valid_contents
                assert is_valid, f"the write at {offset} was lost or torn"
                self.valid_contents[offset] = [actual]


class Publisher:
    """Replaces a file by renaming a new one over it."""

    def __init__(self):
        self.published = None
        self.completed_count = 0

    def run(self, directory):
        for number in itertools.count((self.published or 0) + 1):
            (directory / "draft").write_text(str(number))
            (directory / "draft").rename(directory / "current")
            self.published = number
            self.completed_count += 1

    def verify(self, directory):
        if self.published is not None:
            actual = int((directory / "current").read_text())
            assert actual in (self.published, self.published + 1)
            self.published = actual


def run_until_killed(workload, directory):
    try:
        workload.run(directory)
    except OSError as error:
        if error.errno not in (errno.ENOTCONN, errno.ECONNABORTED):
            raise


def kill_during_workloads(workloads, mount, delay_seconds):
    target_counts = [workload.completed_count + 3 for workload in workloads]
    with ThreadPoolExecutor(len(workloads)) as threads:
        futures = [threads.submit(run_until_killed, workload, mount.path) for workload in workloads]
        try:
            wait_until(
                lambda: all(
                    map(
                        int.__le__,
                        target_counts,
                        [workload.completed_count for workload in workloads],
                        strict=True,
                    )
                )
            )
            time.sleep(delay_seconds)
        finally:
            mount.kill()
            for future in futures:
                future.result()


@pytest.mark.parametrize(
    ("mode", "kill_count"),
    [
        ("direct", 10),
        ("page", 2),
        ("pyfuse3", 2),
        pytest.param("direct", 100, marks=pytest.mark.slow),
    ],
)
@pytest.mark.timeout(600)
def test_no_completed_write_is_lost(pool_path, mode, kill_count):
    # Through the page cache, only a write that starts at a page boundary is atomic.
    sizes = [4096, 8192, 512 * 1024] if mode == "page" else [4096, 100, 5001, 512 * 1024]
    writers = []
    for seed, slot_bytes in enumerate(sizes):
        writers.append(Writer(seed, writers[-1].end_offset if writers else 0, slot_bytes))
    workloads = [*writers, Publisher()]
    delays = random.Random(0)

    for kill_index in range(kill_count + 1):
        with mount_pool(pool_path, *MODES[mode], patch=create_cached_writes_patch(mode)) as mount:
            assert mount.output.startswith("Mounted") == (kill_index == 0), (
                "recovery must be reported"
            )
            if kill_index == 0:
                (mount.path / "shared").touch()
                os.truncate(mount.path / "shared", writers[-1].end_offset)
            for workload in workloads:
                workload.verify(mount.path)
            if kill_index < kill_count:
                kill_during_workloads(workloads, mount, delays.uniform(0, 0.1))
        assert_fsck_clean(pool_path)
