"""Unmodified fio under `pmfs run`, against the same job on tmpfs."""

import contextlib
import os
import shutil
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from pmfs.base.sizes import format_size
from pmfs.bench import fio, fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Note, Result, Table, Target, compute_ratio
from pmfs.run.environment import build_preload_environment

# The fio engine, the pattern, and the goal of two jobs against tmpfs.
_CASES = {
    "psync writes": ("psync", "randwrite", 2.5),
    "psync reads": ("psync", "randread", 1.3),
    "libaio writes": ("libaio", "randwrite", 2.5),
    "libaio reads": ("libaio", "randread", 2.5),
    "posixaio writes": ("posixaio", "randwrite", 2.5),
    "sync writes": ("sync", "randwrite", 1),
}


def _time_start_up(program: str, environment: Mapping[bytes, bytes], count: int) -> float:
    def time_once() -> float:
        started = time.perf_counter()
        os.waitpid(os.posix_spawn(program, [program], environment), 0)
        return time.perf_counter() - started

    return statistics.median(time_once() for _ in range(count))


def _measure_start_up_cost(bench: Bench) -> Target:
    start = partial(_time_start_up, shutil.which("true") or "/bin/true", count=bench.choose(10, 50))
    variants = {
        "with": partial(start, build_preload_environment()),
        "without": partial(start, os.environb),
    }
    seconds = bench.interleave("starting programs", variants)
    added = Measurement.from_samples(1e3 * (a - b) for a, b in zip(*seconds.values(), strict=True))
    return Target("ms that the library adds to a program", added, 1, is_ceiling=True)


def _compare_engines(
    bench: Bench, variants: Mapping[str, Callable[..., float]], jobs: int
) -> Iterator[Result]:
    callers = f"{jobs} job{'s' * (jobs > 1)}"
    title = f"fio, {callers}, {format_size(bench.block_bytes)} at random in one file"
    table, targets = Table(title, "thousand/s"), []
    for case, (engine, pattern, goal) in _CASES.items():
        runs = {
            name: partial(variant, engine=engine, pattern=pattern, jobs=jobs)
            for name, variant in variants.items()
        }
        rates = bench.interleave(f"pmfs run, {callers}, {case}", runs, bench.choose_rounds(1, 7))
        table.add(case, rates, 1e-3)
        if jobs == 2 and bench.has_default_block:
            against_tmpfs = compute_ratio(rates["pmfs run"], rates["tmpfs"])
            targets.append(Target(f"pmfs run, {case}, against tmpfs", against_tmpfs, goal))
    yield table
    yield from targets


def run(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing("fio", fuse=True):
        yield Note(f"left out pmfs run: {missing}")
        return
    file_bytes, seconds = bench.choose((32 << 20, 0.05), (256 << 20, 0.5))
    with contextlib.ExitStack() as stack:
        mount = stack.enter_context(fixtures.mount_new_pool(bench, 2 * file_bytes))
        job = partial(fio.measure_iops, seconds=seconds, block_bytes=bench.block_bytes)
        variants = {
            "pmfs run": partial(
                job, fio.create_test_file(mount.path, file_bytes), prefix=fixtures.RUN
            )
        }
        for name, directory in stack.enter_context(fixtures.create_peer_directories(bench)).items():
            variants[name] = partial(job, fio.create_test_file(directory, file_bytes))
        for jobs in bench.choose_thread_counts(*bench.choose((2,), (1, 2))):
            yield from _compare_engines(bench, variants, jobs)
    yield _measure_start_up_cost(bench)
