"""The transactional memory against libpmemobj and a global clock, and transactions of files."""

import contextlib
import errno
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from pmfs.bench import capacity, fixtures, small_files, threads
from pmfs.bench.bench import Bench
from pmfs.bench.native.workload import (
    HASH_BUCKETS,
    Kind,
    Mix,
    Store,
    Structure,
    open_cell_store,
    open_pmemobj_store,
)
from pmfs.bench.results import Note, Result, Table, Target, compute_ratio
from pmfs.engine.media import Persistence

OURS, GLOBAL_CLOCK, PMEMOBJ = "pmfs", "pmfs with a global clock", "libpmemobj"
_HASH_MIXES = {f"hash {percent}%": Mix(Kind.HASH, percent) for percent in (2, 20, 80)}
_UPDATE_HEAVY = "hash 80%", "YCSB A"
_MAX_BYTES_PER_KEY = 320  # a record's cell and its part of the tree
_SPARE_BYTES = 16 << 20


class Sample(NamedTuple):
    per_second: float
    abort_percent: float
    flushed_bytes: float  # per operation


def measure(structure: Structure, mix: Mix, count: int, seconds: float) -> Sample:
    loops = [partial(structure.run, mix, worker) for worker in range(count)]
    results = threads.call_together(loops, seconds)
    structure.audit()
    operations = sum(result.operations for result in results)
    return Sample(
        operations / max(result.seconds for result in results),
        100 * sum(result.aborts for result in results) / operations,
        sum(result.flushed_bytes for result in results) / operations,
    )


@contextlib.contextmanager
def open_stores(bench: Bench, max_keys: int, notes: set[Note]) -> Iterator[dict[str, Store]]:
    size_bytes = (max_keys * _MAX_BYTES_PER_KEY + _SPARE_BYTES) >> 21 << 21
    workers, opened = bench.thread_counts[-1], {}
    with contextlib.ExitStack() as stack:
        for name in OURS, GLOBAL_CLOCK:
            media = stack.enter_context(fixtures.map_scratch_media(bench, size_bytes))
            store = open_cell_store(media, workers, has_global_clock=name == GLOBAL_CLOCK)
            opened[name] = stack.enter_context(store)
        if media.persistence is Persistence.MSYNC:
            notes.add(Note("libpmemobj was left out: it needs a --pool-dir on tmpfs or DAX"))
        else:
            path = stack.enter_context(fixtures.create_directory(bench.directory)) / "pool"
            capacity.require_memory(size_bytes)
            try:
                opened[PMEMOBJ] = stack.enter_context(open_pmemobj_store(path, size_bytes, workers))
            except OSError as error:
                if error.errno != errno.ENOPKG:
                    raise
                notes.add(Note("libpmemobj was left out: install libpmemobj-dev"))
        yield opened


def _create_targets(case: str, own: list[Sample], peer: list[Sample]) -> Iterator[Target]:
    speed = compute_ratio(
        [sample.per_second for sample in own], [sample.per_second for sample in peer]
    )
    flushed = compute_ratio(
        [sample.flushed_bytes for sample in own], [sample.flushed_bytes for sample in peer]
    )
    yield Target(f"{case}, two threads: speed against libpmemobj", speed, 2)
    yield Target(f"{case}, two threads: bytes flushed against it", flushed, 0.6, is_ceiling=True)


def _compare(
    bench: Bench, title: str, structures: Mapping[str, Structure], mixes: Mapping[str, Mix]
) -> Iterator[Result]:
    for count in bench.thread_counts:
        heading = f"{title}, {count} thread{'s' * (count > 1)}"
        rates = Table(heading, "million/s")
        aborts = Table(f"{heading}: aborts", "% of commits")
        flushed = Table(f"{heading}: flushed", "bytes an operation")
        targets: list[Target] = []
        for case, mix in mixes.items():
            variants = {
                name: partial(measure, structure, mix, count, bench.choose(0.004, 0.04))
                for name, structure in structures.items()
            }
            samples = bench.interleave(f"{heading}: {case}", variants)
            for table, field, scale in (rates, 0, 1e-6), (aborts, 1, 1), (flushed, 2, 1):
                table.add(
                    case,
                    {n: [sample[field] for sample in runs] for n, runs in samples.items()},
                    scale,
                )
            if count == 2 and case in _UPDATE_HEAVY and PMEMOBJ in samples:
                targets += _create_targets(case, samples[OURS], samples[PMEMOBJ])
        aborts.rows.pop(PMEMOBJ, None)  # it waits for its lock instead
        yield from (rates, aborts, flushed) if count > 1 else (rates, flushed)
        yield from targets


def run(bench: Bench) -> Iterator[Result]:
    notes: set[Note] = set()
    with open_stores(bench, HASH_BUCKETS, notes) as opened:
        tables = {name: Structure(store, Kind.HASH, HASH_BUCKETS) for name, store in opened.items()}
        yield from _compare(bench, "Hash table", tables, _HASH_MIXES)

    records = bench.choose(10_000, 100_000)
    # D grows the tree by at most a twentieth in each run, so it comes last.
    mixes = {
        "YCSB A": Mix(Kind.SKEWED, 50),
        "YCSB B": Mix(Kind.SKEWED, 5),
        "YCSB C": Mix(Kind.SKEWED, 0),
        "YCSB D": Mix(Kind.LATEST, 5, records // bench.thread_counts[-1]),
    }
    max_keys = records + records // 20 * bench.rounds * len(bench.thread_counts)
    with open_stores(bench, max_keys, notes) as opened:
        trees = {name: Structure(store, Kind.SKEWED, records) for name, store in opened.items()}
        yield from _compare(bench, "B+ tree", trees, mixes)
    yield from notes
    yield from small_files.compare(bench)
