"""Latency while logs are being cleaned, and the speed of files that each have one writer."""

import contextlib
import errno
import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from pmfs.bench import fio, fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.empty_files import create_empty_files
from pmfs.bench.native.loop import EngineFile, Loop
from pmfs.bench.results import Result, Table, Target, compute_ratio
from pmfs.engine.media import PAGE_BYTES
from pmfs.errors import PoolError

_PERCENTILES = {"50%": 0.5, "99%": 0.99, "99.9%": 0.999, "99.99%": 0.9999, "max": 1.0}
_TAIL_GOAL = 20
_MAX_SECONDS = 60  # a run ends by its count of operations

File = EngineFile | int


def compute_percentiles(latencies: Sequence[int]) -> dict[str, int]:
    """Returns the percentiles of `latencies`, by the nearest-rank method."""
    ordered = sorted(latencies)
    return {
        name: ordered[math.ceil(share * len(ordered)) - 1] for name, share in _PERCENTILES.items()
    }


def _count_cleanings(file: EngineFile) -> int:
    stats = file.engine.get_stats()
    return stats["fast_cleanings"] + stats["thorough_cleanings"]


def _overwrite(file: File, blocks: int, writes: int, count: int) -> dict[str, int]:
    before = _count_cleanings(file) if isinstance(file, EngineFile) else 0
    loop = Loop(file, range(blocks), max_operations=writes // count, records_latencies=True)
    outcomes = threads.run_together([loop] * count, _MAX_SECONDS)
    if isinstance(file, EngineFile) and _count_cleanings(file) == before:
        raise PoolError(errno.EIO, "no log was cleaned, so these latencies would exclude cleaning")
    return compute_percentiles([ns for outcome in outcomes for ns in outcome.latencies_ns])


def _measure_latencies(bench: Bench, file_bytes: int) -> Iterator[Result]:
    blocks, writes = file_bytes // PAGE_BYTES, bench.choose(16_000, 120_000)
    with contextlib.ExitStack() as stack:
        files: dict[str, File] = {
            "pmfs": stack.enter_context(fixtures.create_engine_file(bench, file_bytes))
        }
        for name, directory in stack.enter_context(fixtures.create_peer_directories(bench)).items():
            files[name] = fd = os.open(fio.create_test_file(directory, file_bytes), os.O_RDWR)
            stack.callback(os.close, fd)
        for count in bench.choose_thread_counts(*bench.thread_counts[:2]):
            case = f"{file_bytes >> 20} MiB file, {count} thread{'s' * (count > 1)}"
            table = Table(f"Latency of sustained 4 KiB overwrites, {case}", "microseconds")
            variants = {
                name: partial(_overwrite, file, blocks, writes, count)
                for name, file in files.items()
            }
            rounds = bench.interleave(table.title, variants)
            for column in _PERCENTILES:
                samples = {name: [sample[column] for sample in rounds[name]] for name in rounds}
                table.add(column, samples, 1e-3)
            yield table
            tail, median = ([sample[key] for sample in rounds["pmfs"]] for key in ("99.9%", "50%"))
            title = f"99.9th percentile against the median, {case}"
            yield Target(title, compute_ratio(tail, median), _TAIL_GOAL, is_ceiling=True)


def _append(files: Sequence[File], blocks: int) -> float:
    for file in files:
        if isinstance(file, EngineFile):
            file.engine.truncate(file.handle, 0)
        else:
            os.ftruncate(file, 0)
    loops = [Loop(file, range(blocks), is_random=False, max_operations=blocks) for file in files]
    return threads.measure_rate(loops, _MAX_SECONDS)


def _rewrite(files: Sequence[File], blocks: int) -> float:
    loops = [Loop(file, range(blocks), max_operations=2 * blocks) for file in files]
    return threads.measure_rate(loops, _MAX_SECONDS)


def _measure_private_files(bench: Bench) -> Iterator[Result]:
    max_threads, file_bytes = bench.thread_counts[-1], bench.choose(4 << 20, 32 << 20)
    with contextlib.ExitStack() as stack:
        pool_bytes = (max_threads + 2) * file_bytes * 5 // 4
        volume, inos = stack.enter_context(create_empty_files(bench, max_threads, pool_bytes))
        files: dict[str, list[File]] = {
            "pmfs": [EngineFile(volume.engine, volume.namespace.open(ino)) for ino in inos]
        }
        for name, directory in stack.enter_context(fixtures.create_peer_directories(bench)).items():
            opened = (stack.enter_context((directory / str(ino)).open("wb")) for ino in inos)
            files[name] = [file.fileno() for file in opened]
        for variant in files.values():
            _append(
                variant, file_bytes // PAGE_BYTES
            )  # so that no round includes first page faults
        kinds: dict[str, Callable[[Sequence[File], int], float]] = {
            "appends": _append,
            "random overwrites": _rewrite,
        }
        for kind, action in kinds.items():
            table = Table(f"Engine, 4 KiB {kind}, a file for each thread", "million/s", "threads")
            for count in bench.thread_counts:
                variants = {
                    name: partial(action, variant[:count], file_bytes // PAGE_BYTES)
                    for name, variant in files.items()
                }
                table.add(count, bench.interleave(table.title, variants), 1e-6)
            yield table


def run(bench: Bench) -> Iterator[Result]:
    for file_bytes in (1 << 20, bench.choose(8 << 20, 128 << 20)):
        yield from _measure_latencies(bench, file_bytes)
    yield from _measure_private_files(bench)
