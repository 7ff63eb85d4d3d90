"""Many threads on one file and one namespace."""

import functools
import itertools
import random
import sys

import pytest

import pmfs
from pmfs.base.tuning import LOCK_KINDS
from tests.support.library import (
    MIB,
    PAGE,
    count_free_pages,
    get_engine_stats,
    read_file,
    write_file,
)
from tests.support.model.snapshot import describe_tree, get_exact_status
from tests.support.polling import wait_until
from tests.support.threads import repeat_in_threads, run_together

every_lock = pytest.mark.parametrize("lock", LOCK_KINDS)


@pytest.fixture
def short_switch_interval():
    """Shortens the GIL switch interval. By default, a writer that returns from C waits 5 ms for a
    reader to release the GIL."""
    previous_interval = sys.getswitchinterval()
    sys.setswitchinterval(50e-6)
    yield
    sys.setswitchinterval(previous_interval)


@every_lock
@pytest.mark.usefixtures("short_switch_interval")
@pytest.mark.parametrize("segment_size", ["4K", "16K"])
def test_overlapping_writes_are_never_read_torn(pool_path, lock, segment_size):
    """Each write fills a range of cells with a unique sequence number.

    A read must be consistent with a serial order of atomic writes. If write A is visible in a cell
    that write B also covers, B precedes A, and no two writes may precede each other.
    """
    cell_bytes, cell_count = 3000, 12
    numbers = itertools.count(1)
    spans = {0: range(cell_count)}

    def write_cells(rng):
        number, first = next(numbers), rng.randrange(cell_count)
        span = spans[number] = range(first, rng.randrange(first, cell_count) + 1)
        file.pwrite(
            number.to_bytes(4, "little") * (cell_bytes // 4 * len(span)), first * cell_bytes
        )

    def read_and_verify():
        data, visible_writes = file.pread(cell_count * cell_bytes, 0), []
        for start in range(0, len(data), cell_bytes):
            assert data[start : start + cell_bytes] == data[start : start + 4] * (cell_bytes // 4)
            visible_writes.append(int.from_bytes(data[start : start + 4], "little"))
        order_pairs = {
            (visible_writes[cell], number)
            for number in set(visible_writes)
            for cell in spans[number]
        }
        assert not [
            pair for pair in order_pairs if pair[0] != pair[1] and pair[::-1] in order_pairs
        ]
        return data

    options = {"lock": lock, "segment_size": segment_size}
    with pmfs.Pool.open(pool_path, **options) as pool, pool.open("file", "wb+") as file:
        file.truncate(cell_count * cell_bytes)
        with repeat_in_threads(
            *[functools.partial(write_cells, random.Random(n)) for n in range(3)], read_and_verify
        ):
            while len(spans) < 8000:
                read_and_verify()
        last = read_and_verify()
    with pmfs.Pool.open(pool_path) as pool:
        assert read_file(pool, "file") == last, "the log has the writes in another order"


@every_lock
def test_no_writer_starves_under_readers(pool_path, lock):
    """The readers overlap continuously, so a starved writer would exceed the test's timeout."""
    with pmfs.Pool.open(pool_path, lock=lock) as pool, pool.open("file", "wb+") as file:
        file.write(bytes(MIB))
        with repeat_in_threads(*[lambda: file.pread(MIB, 0)] * 6):
            wait_until(lambda: get_engine_stats(pool)["reads"] > 50)
            for number in range(100):
                file.pwrite(bytes([number]) * 64 * PAGE, PAGE)
        assert file.pread(1, PAGE) == bytes([99])


@every_lock
def test_writers_run_in_parallel_unless_the_lock_covers_the_file(pool_path, lock):
    data = bytes(4 * MIB)
    with pmfs.Pool.open(pool_path, lock=lock) as pool, pool.open("file", "wb") as file:
        file.truncate(8 * MIB)
        with repeat_in_threads(lambda: file.pwrite(data, 0), lambda: file.pwrite(data, 4 * MIB)):
            wait_until(lambda: get_engine_stats(pool)["writes"] > 100)
            if lock != "file":
                wait_until(lambda: get_engine_stats(pool)["max_parallel_writes"] > 1)
        assert get_engine_stats(pool)["max_parallel_writes"] == (1 if lock == "file" else 2)


@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_lines_from_many_threads_are_neither_interleaved_nor_lost(pool, mode):
    lines = [[b"%d %d %s\n" % (t, n, b"x" * (n * 7 % 900)) for n in range(500)] for t in range(4)]
    with pool.open("file", mode) as shared:
        files = [pool.open("file", mode) if mode == "ab" else shared for _ in lines]
        run_together(
            *map(functools.partial, [file.writelines for file in files], lines, strict=True)
        )
    written = read_file(pool, "file").splitlines(keepends=True)
    assert sorted(written, key=lambda line: line[0]) == list(itertools.chain(*lines))


@every_lock
def test_reads_see_complete_records_during_appends_and_truncation(pool_path, lock):
    record = b"r" * 5000

    def read_all():
        data = read_file(pool, "file")
        assert data == record * (len(data) // len(record))

    with pmfs.Pool.open(pool_path, lock=lock) as pool, pool.open("file", "ab") as file:

        def grow_and_shrink():
            for _ in range(150):
                file.writelines([record] * 10)
                file.truncate(0)

        with repeat_in_threads(read_all):
            run_together(grow_and_shrink, grow_and_shrink)


def test_replaced_file_is_never_missing_or_partially_written(pool):
    write_file(pool, "current", b"0" * 5000)

    def publish(name):
        for _ in range(150):
            write_file(pool, name, name.encode() * 5000)
            pool.replace(name, "current")

    def verify_current():
        assert read_file(pool, "current") in (b"0" * 5000, b"a" * 5000, b"b" * 5000)

    with repeat_in_threads(verify_current):
        run_together(lambda: publish("a"), lambda: publish("b"))
    assert pool.listdir() == ["current"]


@every_lock
def test_log_of_concurrent_changes_replays_to_the_same_state(pool_path, lock):
    def apply_random_changes(rng):
        offset, size = rng.randrange(100 * PAGE), rng.choice([1, 100, PAGE, 9 * PAGE + 1])
        with pool.open("file", "rb+") as file, pool.open("file", "ab") as appender:
            changes = [
                *[(file.pwrite, rng.randbytes(size), offset)] * 10,
                *[(appender.write, rng.randbytes(50))] * 5,
                (file.truncate, offset),
                (file.punch_hole, offset, size),
                (
                    functools.partial(file.fallocate, keep_size=size > 1, zero=size < PAGE),
                    offset,
                    size,
                ),
                (pool.utime, "file", (offset, size)),
                (pool.setxattr, "file", "user.a", bytes(size % 200)),
            ]
            for call, *arguments in rng.choices(changes, k=20):
                call(*arguments)

    def run_worker(seed):
        rng = random.Random(seed)
        for _ in range(60):
            apply_random_changes(rng)

    with pmfs.Pool.open(pool_path, lock=lock) as pool:
        free_when_empty = count_free_pages(pool)
        write_file(pool, "file")
        run_together(*[functools.partial(run_worker, seed) for seed in range(4)])
        before = describe_tree(pool, get_exact_status)
    with pmfs.Pool.open(pool_path) as pool:
        assert describe_tree(pool, get_exact_status) == before
        pool.unlink("file")
        assert count_free_pages(pool) == free_when_empty
