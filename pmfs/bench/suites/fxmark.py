"""FxMark's shared-file workloads under each lock. Each thread uses its own 8 MiB."""

import contextlib
import os
import statistics
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pmfs.base.sizes import format_size
from pmfs.base.tuning import LOCK_KINDS
from pmfs.bench import fio, fixtures, preloaded, threads
from pmfs.bench.bench import Bench
from pmfs.bench.native.loop import EngineFile, Loop
from pmfs.bench.results import Note, Result, Table
from pmfs.engine.media import PAGE_BYTES

BYTES_PER_THREAD = 8 << 20
_POOL_SPARE_BYTES = 32 << 20
_MIN_SHARE_IN_PROCESS = 0.9  # cleaning and refills of pages do go through the kernel
_WRITES_IN_FOUR = {"DWOM": 4, "DRBM": 0, "3 writes to 1 read": 3, "1 write to 3 reads": 1}


class Workload(NamedTuple):
    name: str
    is_random: bool = False
    block_bytes: int = PAGE_BYTES

    @property
    def title(self) -> str:
        block = "" if self.block_bytes == PAGE_BYTES else f" in {format_size(self.block_bytes)}"
        return f"FxMark {self.name}{block}{' on random pages' if self.is_random else ''}"

    def create_loops(self, target: EngineFile | int, count: int) -> list[Loop]:
        parts = threads.partition_blocks(count * BYTES_PER_THREAD // self.block_bytes, count)
        return [
            Loop(
                target,
                part if self.is_random else part[:1],
                self.block_bytes,
                is_random=self.is_random,
                writes_in_four=_WRITES_IN_FOUR[self.name],
            )
            for part in parts
        ]


# Returns the operations per second of a workload, given a thread count.
Variant = Callable[[Workload, int], float]


def _list_pure_workloads(bench: Bench) -> list[Workload]:
    return [Workload(name, block_bytes=bench.block_bytes) for name in ("DWOM", "DRBM")]


def _measure_curves(
    bench: Bench, workload: Workload, interface: str, variants: Mapping[str, Variant]
) -> Table:
    table = Table(f"{workload.title}, {interface}", "million/s", "threads")
    runs = {
        f"{name}/{count}": partial(variant, workload, count)
        for count in bench.thread_counts
        for name, variant in variants.items()
    }
    for key, samples in bench.interleave(table.title, runs).items():
        name, _, count = key.rpartition("/")
        table.add(count, {name: samples}, 1e-6)
    return table


def _create_variant(target: EngineFile | int, seconds: float) -> Variant:
    return lambda work, count: threads.measure_rate(work.create_loops(target, count), seconds)


def _create_file_variant(stack: contextlib.ExitStack, path: Path, seconds: float) -> Variant:
    fd = os.open(path, os.O_RDWR)
    stack.callback(os.close, fd)
    return _create_variant(fd, seconds)


def _measure_engine(
    bench: Bench, file_bytes: int, seconds: float, peers: Mapping[str, Variant]
) -> Iterator[Table]:
    with contextlib.ExitStack() as stack:
        variants = {
            lock: _create_variant(
                stack.enter_context(fixtures.create_engine_file(bench, file_bytes, lock=lock)),
                seconds,
            )
            for lock in LOCK_KINDS
        }
        for is_random in (False, True):
            for name in _WRITES_IN_FOUR:
                yield _measure_curves(
                    bench,
                    Workload(name, is_random, bench.block_bytes),
                    "engine",
                    {**variants, **peers},
                )


def _measure_preloaded(
    bench: Bench, paths: Mapping[str, Path], seconds: float, peers: Mapping[str, Variant]
) -> Iterator[Result]:
    if not preloaded.IO_COUNTS.exists():
        yield Note(f"left out FxMark under pmfs run: this kernel has no {preloaded.IO_COUNTS}")
        return
    in_process = Table("FxMark, calls under pmfs run that stayed in the process", "%")
    shares: dict[str, list[float]] = {}
    with preloaded.start_loop_runner() as run_in_child:

        def measure_lock(lock: str, workload: Workload, count: int) -> float:
            sample = run_in_child(paths[lock], workload.create_loops(-1, count), seconds)
            shares.setdefault(lock, []).append(sample.share_in_process)
            return sample.operations_per_second

        variants = {lock: partial(measure_lock, lock) for lock in paths}
        for workload in _list_pure_workloads(bench):
            for warm_up in variants.values():
                warm_up(workload, bench.thread_counts[-1])
            shares.clear()
            table = _measure_curves(bench, workload, "pmfs run", {**variants, **peers})
            in_process.add(workload.name, shares, 100)
            excluded = [
                lock for lock in paths if statistics.median(shares[lock]) < _MIN_SHARE_IN_PROCESS
            ]
            table.rows = {name: row for name, row in table.rows.items() if name not in excluded}
            yield table
            if excluded:
                yield Note(
                    f"left out {', '.join(excluded)}: too many calls went through the kernel"
                )
    yield in_process


def _measure_mounts(
    bench: Bench, file_bytes: int, seconds: float, peers: Mapping[str, Variant]
) -> Iterator[Result]:
    if missing := fixtures.describe_missing(fuse=True):
        yield Note(f"left out FxMark under pmfs run and through the mount: {missing}")
        return
    with contextlib.ExitStack() as stack:
        paths, pool_bytes = {}, 2 * file_bytes + _POOL_SPARE_BYTES
        for lock in bench.choose(LOCK_KINDS[:1], LOCK_KINDS):
            mount = stack.enter_context(fixtures.mount_new_pool(bench, pool_bytes, "--lock", lock))
            paths[lock] = fio.create_test_file(mount.path, file_bytes)
        yield from _measure_preloaded(bench, paths, seconds, peers)
        variants = {
            lock: _create_file_variant(stack, path, seconds) for lock, path in paths.items()
        }
        for workload in _list_pure_workloads(bench):
            yield _measure_curves(bench, workload, "mount", {**variants, **peers})


def run(bench: Bench) -> Iterator[Result]:
    file_bytes, seconds = bench.thread_counts[-1] * BYTES_PER_THREAD, bench.choose(0.004, 0.035)
    with contextlib.ExitStack() as stack:
        peers = {
            name: _create_file_variant(stack, fio.create_test_file(directory, file_bytes), seconds)
            for name, directory in stack.enter_context(
                fixtures.create_peer_directories(bench)
            ).items()
        }
        yield from _measure_engine(bench, file_bytes, seconds, peers)
        yield from _measure_mounts(bench, file_bytes, seconds, peers)
