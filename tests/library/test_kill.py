"""`kill -9` under load loses no write that has returned, and tears none."""

import array
import itertools
import random
import signal
import subprocess
import sys
import time

import pytest

import pmfs
from pmfs.base.tuning import LOCK_KINDS
from tests.library import crash_program
from tests.support.fsck import assert_fsck_clean
from tests.support.library import count_free_pages, read_file, write_file
from tests.support.model.snapshot import remove_everything
from tests.support.polling import wait_until


def kill_under_load(pool_path, lock, delay_s):
    """Kills crash_program.py `delay_s` after all its workers have made progress. Returns the
    sequence number of each worker's last completed operation."""
    progress = pool_path.with_name("progress")
    progress.write_bytes(bytes(8 * crash_program.WORKER_COUNT))
    command = [sys.executable, crash_program.__file__, pool_path, lock, progress]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            wait_until(lambda: process.poll() or all(array.array("Q", progress.read_bytes())))
            time.sleep(delay_s)
        finally:
            process.kill()
        assert (process.stderr.read(), process.wait()) == (b"", -signal.SIGKILL)
    return array.array("Q", progress.read_bytes())


def assert_last_or_next(data, sequence_number, size):
    assert data in (
        crash_program.create_pattern(sequence_number, size),
        crash_program.create_pattern(sequence_number + 1, size),
    )


@pytest.mark.parametrize("kill_count", [8, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.timeout(600)
def test_returned_writes_survive_kills(pool_path, kill_count):
    rng = random.Random(kill_count)
    for lock in itertools.islice(itertools.cycle(LOCK_KINDS), kill_count):
        checksums = rng.random() < 0.3
        with pmfs.Pool.create(pool_path, "24M", force=True, data_checksums=checksums) as pool:
            free_when_empty = count_free_pages(pool)
            write_file(pool, "shared")
        last_completed = kill_under_load(pool_path, lock, rng.uniform(0, 0.08))
        assert_fsck_clean(pool_path)
        with pmfs.Pool.open(pool_path) as pool:
            assert pool.recovery is not None
            shared, log = read_file(pool, "shared"), read_file(pool, "log")
            for writer, size in enumerate(crash_program.REGION_BYTES):
                start = crash_program.get_region_offset(writer)
                assert_last_or_next(shared[start : start + size], last_completed[writer], size)
            assert_last_or_next(
                read_file(pool, "current"), last_completed[crash_program.PUBLISHER], 5000
            )
            record_count = len(log) // crash_program.RECORD_BYTES
            assert record_count - last_completed[crash_program.APPENDER] in (0, 1)
            assert log == b"".join(
                crash_program.create_pattern(n + 1, crash_program.RECORD_BYTES)
                for n in range(record_count)
            )
        assert_fsck_clean(pool_path)
        with pmfs.Pool.open(pool_path) as pool:
            remove_everything(pool)
            assert count_free_pages(pool) == free_when_empty
