"""Deferred frees and the set-associative inode cache, each against the plain locked structure."""

import contextlib
from collections.abc import Iterator, Mapping
from functools import partial

from pmfs.bench import fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.empty_files import create_empty_files
from pmfs.bench.native.holds import HoldLoop, use_one_lock
from pmfs.bench.native.loop import EngineFile, Loop
from pmfs.bench.results import Result, Table, compute_ratio
from pmfs.engine.media import PAGE_BYTES

_PLAIN_TREE, _ONE_LOCK = "the locked tree", "one lock"
_QUEUES = {"per-CPU queues": "per-cpu", "a global queue": "global", _PLAIN_TREE: "none"}
_CACHES = ("a lock for each set", _ONE_LOCK)
_FILES = {"that fit the cache": 256, "that overflow the cache": 2048}
_POOL_BYTES = 16 << 20


def _compare(bench: Bench, title: str, loops: Mapping[str, Loop], baseline: str) -> Iterator[Table]:
    rates = Table(title, "million/s", "threads")
    gains = Table(f"{title}: the gain", f"speed against {baseline}", "threads")
    for count in bench.thread_counts:
        variants = {
            name: partial(threads.measure_rate, [loop] * count, bench.choose(0.01, 0.1))
            for name, loop in loops.items()
        }
        samples = bench.interleave(title, variants)
        rates.add(count, samples, 1e-6)
        for name in loops:
            if name != baseline:
                gains.rows.setdefault(name, {})[str(count)] = compute_ratio(
                    samples[name], samples[baseline]
                )
    yield from (rates, gains)


def _compare_free_queues(bench: Bench) -> Iterator[Table]:
    file_bytes = bench.choose(8 << 20, 128 << 20)
    with contextlib.ExitStack() as stack:
        loops = {
            name: Loop(
                stack.enter_context(
                    fixtures.create_engine_file(bench, file_bytes, free_queue=queue)
                ),
                range(file_bytes // PAGE_BYTES),
            )
            for name, queue in _QUEUES.items()
        }
        yield from _compare(bench, "Free space, random 4 KiB overwrites", loops, _PLAIN_TREE)


def _compare_inode_caches(bench: Bench) -> Iterator[Table]:
    with contextlib.ExitStack() as stack:
        pools = {
            name: stack.enter_context(create_empty_files(bench, max(_FILES.values()), _POOL_BYTES))
            for name in _CACHES
        }
        use_one_lock(pools[_ONE_LOCK][0].engine)
        for case, count in _FILES.items():
            loops = {
                name: HoldLoop(EngineFile(volume.engine, 0), inos[:count])
                for name, (volume, inos) in pools.items()
            }
            yield from _compare(bench, f"Hold and release, {count} files {case}", loops, _ONE_LOCK)


def run(bench: Bench) -> Iterator[Result]:
    yield from _compare_free_queues(bench)
    yield from _compare_inode_caches(bench)
