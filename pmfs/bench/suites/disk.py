"""A pool on a disk, against pwrite and fdatasync on the file system that holds it."""

import contextlib
import dataclasses
import os
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from pmfs.bench import fio, fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Note, Result, Table, Target, compute_ratio
from pmfs.library.pool import Pool
from pmfs.pool.superblock import MIN_POOL_BYTES

_DEFAULT_DISK = Path("/var/tmp")
_HOST = "pwrite, fdatasync"
_BLOCK = os.urandom(4096)
_READ_BYTES = 1 << 20
_COUNTED_WRITES = 20

Write = Callable[[bytes, int], object]


def _move_to_disk(bench: Bench, stack: contextlib.ExitStack) -> Bench | None:
    for parent in (bench.directory, _DEFAULT_DISK):
        if os.access(parent, os.W_OK):
            directory = stack.enter_context(fixtures.create_directory(parent))
            moved = dataclasses.replace(bench, directory=directory)
            with fixtures.create_pool(moved, MIN_POOL_BYTES) as path, Pool.open(path) as pool:
                if pool.persistence == "msync":
                    return moved
    return None


def _write_at_random(write: Write, file_bytes: int) -> None:
    write(_BLOCK, random.randrange(0, file_bytes, len(_BLOCK)))


def _measure_writes(write: Write, file_bytes: int, *, jobs: int, seconds: float) -> float:
    def write_repeatedly(_: int) -> int:
        count = 0
        while not count or time.perf_counter() < started + seconds:
            _write_at_random(write, file_bytes)
            count += 1
        return count

    started = time.perf_counter()
    with ThreadPoolExecutor(jobs) as threads:
        return sum(threads.map(write_repeatedly, range(jobs))) / (time.perf_counter() - started)


def _measure_kib_per_write(write: Write, file_bytes: int, pid: int) -> float:
    def read_write_bytes() -> int:
        lines = Path(f"/proc/{pid}/io").read_text().splitlines()
        return int(dict(line.split(": ") for line in lines)["write_bytes"])

    before = read_write_bytes()
    for _ in range(_COUNTED_WRITES):
        _write_at_random(write, file_bytes)
    return (read_write_bytes() - before) / _COUNTED_WRITES / 1024


def _evict(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _measure_reads(read_into: Callable[[bytearray], int]) -> float:
    read, started = partial(read_into, bytearray(_READ_BYTES)), time.perf_counter()
    return sum(iter(read, 0)) / (time.perf_counter() - started)


def _compare_cold_reads(bench: Bench, host_path: Path, pool_path: Path) -> Table:
    def read_host() -> float:
        _evict(host_path)
        with host_path.open("rb", buffering=0) as file:
            return _measure_reads(file.readinto)

    def read_library() -> float:
        _evict(pool_path)
        with Pool.open(pool_path) as pool, pool.open("shared", "rb") as file:
            return _measure_reads(file.readinto)

    table = Table("Reading a file that is not cached, from start to end", "MiB/s")
    table.add(
        "1 MiB", bench.interleave(table.title, {"host": read_host, "library": read_library}), 2**-20
    )
    return table


def _measure(bench: Bench, stack: contextlib.ExitStack) -> Iterator[Result]:
    file_bytes, seconds = bench.choose((4 << 20, 0.02), (64 << 20, 0.5))
    host_path = fio.create_test_file(bench.directory, file_bytes)
    pool_path = stack.enter_context(fixtures.create_pool(bench, 2 * file_bytes))
    with Pool.open(pool_path) as pool, pool.open("shared", "wb") as file:
        file.write(host_path.read_bytes())
    yield _compare_cold_reads(bench, host_path, pool_path)

    _evict(host_path)
    host_fd = stack.enter_context(host_path.open("r+b")).fileno()
    file = stack.enter_context(Pool.open(pool_path)).open("shared", "r+b")
    file.read()  # a write to a page that is not cached would read it first

    def write_to_host(data: bytes, offset: int) -> None:
        os.pwrite(host_fd, data, offset)
        os.fdatasync(host_fd)

    # Each variant's write function, and the process whose I/O it is charged to.
    writes: dict[str, tuple[Write, int]] = {
        _HOST: (write_to_host, os.getpid()),
        "library": (file.pwrite, os.getpid()),
    }
    launched: dict[str, Callable[..., float]] = {}
    if missing := fixtures.describe_missing("fio", fuse=True):
        yield Note(f"left out the mount and pmfs run: {missing}")
    else:
        mount = stack.enter_context(fixtures.mount_new_pool(bench, 2 * file_bytes))
        path = fio.create_test_file(mount.path, file_bytes)
        fd = stack.enter_context(path.open("r+b")).fileno()
        writes["mount"] = (partial(os.pwrite, fd), mount.pid)
        if not bench.is_quick:
            launched["pmfs run"] = partial(fio.measure_iops, path, prefix=fixtures.RUN)
    variants = {
        name: partial(_measure_writes, write, file_bytes) for name, (write, _) in writes.items()
    }
    yield from _compare_rates(bench, {**variants, **launched}, seconds)

    counts = {
        name: partial(_measure_kib_per_write, write, file_bytes, pid)
        for name, (write, pid) in writes.items()
    }
    for name, kib in bench.interleave("bytes sent to the disk", counts).items():
        if name != _HOST:
            yield Target(
                f"{name}, KiB to the disk for 4 KiB",
                Measurement.from_samples(kib),
                32,
                is_ceiling=True,
            )


def _compare_rates(
    bench: Bench, variants: dict[str, Callable[..., float]], seconds: float
) -> Iterator[Result]:
    table = Table("Durable writes of 4 KiB at random in one file", "thousand/s", "writers")
    ratios = Table("The same, round by round", f"speed against {_HOST}", "writers")
    for jobs in bench.choose_thread_counts(1, 2, 8):
        runs = {
            name: partial(variant, jobs=jobs, seconds=seconds) for name, variant in variants.items()
        }
        rates = bench.interleave(f"a pool on a disk, {jobs} writing", runs)
        table.add(jobs, rates, 1e-3)
        host = rates.pop(_HOST)
        for name, values in rates.items():
            ratios.rows.setdefault(name, {})[str(jobs)] = compute_ratio(values, host)
    yield table
    yield ratios
    for name, row in ratios.rows.items():
        if "1" in row:
            yield Target(f"{name}, 1 writer, against {_HOST}", row["1"], 0.4)


def run(bench: Bench) -> Iterator[Result]:
    with contextlib.ExitStack() as stack:
        if moved := _move_to_disk(bench, stack):
            yield from _measure(moved, stack)
        else:
            yield Note("left out pools on disks: name a directory on a disk with --pool-dir")
