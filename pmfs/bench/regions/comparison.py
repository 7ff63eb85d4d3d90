"""Compares `pool.spatial_index` with SQLite's R*Tree and libspatialindex, called from Python."""

import collections
import contextlib
import errno
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from pmfs.base.boxes import Box
from pmfs.bench import capacity, fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.regions import indexes
from pmfs.bench.regions.datasets import Dataset
from pmfs.bench.regions.indexes import Index
from pmfs.bench.results import Measurement, Note, Result, Table, Target, compute_ratio
from pmfs.errors import PoolError

OURS, SQLITE, LIBSPATIALINDEX = "pmfs", "SQLite", "libspatialindex"
_TENTH = "pmfs with a tenth of the boxes"
_OPENERS = {
    OURS: indexes.open_pmfs_index,
    _TENTH: indexes.open_pmfs_index,
    SQLITE: indexes.open_sqlite_index,
    LIBSPATIALINDEX: indexes.open_libspatialindex_index,
}
_HITS = (1, 10, 100, 1000)
_BOXES_PER_CALL = 500
_BYTES_PER_BOX = 800  # of all the files and caches

Calls = Sequence[tuple[Any, ...]]


def require_agreement(variants: Mapping[str, Index], windows: Sequence[Box]) -> None:
    for window in windows:
        results = {
            name: sorted(map(index.get_number, index.query(window)))
            for name, index in variants.items()
        }
        for name, result in results.items():
            if result != results[OURS]:
                raise PoolError(errno.EIO, f"{name} and {OURS} disagree on what touches {window}")


def _time_calls(function: Callable[..., object], rounds: Iterator[Calls]) -> float:
    calls = next(rounds)
    start_ns = time.perf_counter_ns()
    collections.deque(itertools.starmap(function, calls), maxlen=0)
    return (time.perf_counter_ns() - start_ns) / len(calls) / 1000


def _time_variants(
    bench: Bench, title: str, functions: Mapping[str, Callable[..., object]], rounds: list[Calls]
) -> dict[str, list[float]]:
    """Times `functions`, each of which makes the same calls in a round. Returns microseconds."""
    variants = {name: partial(_time_calls, call, iter(rounds)) for name, call in functions.items()}
    return bench.interleave(title, variants, len(rounds))


def _compare_inserts(
    bench: Bench, dataset: Dataset, variants: Mapping[str, Index]
) -> Iterator[Result]:
    table = Table(f"Single inserts from Python, {dataset.kind}", "µs")
    numbers, count = itertools.count(len(dataset.boxes)), bench.choose(30, 500)
    rounds: list[Calls] = [
        [(next(numbers), box) for box in dataset.generate_boxes(count)]
        for _ in range(bench.choose_rounds(9, 21))
    ]
    times = _time_variants(
        bench, table.title, {name: index.insert for name, index in variants.items()}, rounds
    )
    for name, samples in times.items():
        table.add("not durable" if name == LIBSPATIALINDEX else "durable", {name: samples})
    yield table
    if SQLITE in times:
        gain = compute_ratio(times[SQLITE], times[OURS])
        yield Target(f"durable inserts against {SQLITE}, {dataset.kind}", gain, 5)
    growth = compute_ratio(times[OURS], times[_TENTH])
    yield Target(f"an insert among ten times the boxes, {dataset.kind}", growth, 2, is_ceiling=True)


def _compare_queries(
    bench: Bench, dataset: Dataset, variants: Mapping[str, Index]
) -> Iterator[Result]:
    table = Table(f"Queries from Python, {dataset.kind}", "µs", "hits")
    functions, targets = {name: index.query for name, index in variants.items()}, []
    for name, index in variants.items():
        if index.query_with_boxes:
            functions[f"{name}, returning boxes too"] = index.query_with_boxes
    for hits in bench.choose(_HITS[1:2], _HITS):
        radius = dataset.calibrate_radius(
            hits, lambda boxes: sum(map(len, map(functions[OURS], boxes)))
        )
        count = bench.choose(20, min(300, 20_000 // hits))
        require_agreement(variants, dataset.generate_windows(count, radius))
        rounds: list[Calls] = [
            [(window,) for window in dataset.generate_windows(count, radius)]
            for _ in range(bench.choose_rounds(9, 21))
        ]
        times = _time_variants(bench, table.title, functions, rounds)
        table.add(hits, times)
        if peers := [name for name in variants if name != OURS]:
            faster = min(peers, key=lambda name: Measurement.from_samples(times[name]).median)
            title = f"{hits}-hit queries against the faster peer, {faster}, {dataset.kind}"
            targets.append(Target(title, compute_ratio(times[faster], times[OURS]), 1))
    yield table
    yield from targets


def _measure_rate(
    query: Callable[[Sequence[Box]], object], partitions: Sequence[Sequence[Box]]
) -> float:
    def loop(windows: Sequence[Box], start_ns: int, _seconds: float) -> float:
        time.sleep(max(0, start_ns - time.monotonic_ns()) / 1e9)
        for first in range(0, len(windows), _BOXES_PER_CALL):
            query(windows[first : first + _BOXES_PER_CALL])
        return (time.monotonic_ns() - start_ns) / 1e9

    return sum(map(len, partitions)) / max(
        threads.call_together([partial(loop, partition) for partition in partitions], 0)
    )


def _compare_threads(bench: Bench, dataset: Dataset, index: Index) -> Iterator[Result]:
    """Compares two query threads with one. Searches overlap, but building hits needs the GIL."""
    assert index.query_many
    calls: dict[str, Callable[[Sequence[Box]], object]] = {
        "query_many": index.query_many,
        "query": lambda boxes: collections.deque(map(index.query, boxes), maxlen=0),
    }
    table, targets = Table(f"Queries from threads, {dataset.kind}", "thousand/s", "threads"), []
    for hits in bench.choose(_HITS[:1], _HITS[:2]):
        radius = dataset.calibrate_radius(
            hits, lambda boxes: sum(map(len, map(index.query, boxes)))
        )
        partitions = [dataset.generate_windows(bench.choose(500, 10_000), radius) for _ in range(2)]
        for name, query in calls.items():
            variants = {
                str(count): partial(_measure_rate, query, partitions[:count]) for count in (1, 2)
            }
            rates, title = bench.interleave(table.title, variants), f"{hits}-hit {name}"
            for count, samples in rates.items():
                table.add(count, {title: samples}, 1e-3)
            gain = compute_ratio(rates["2"], rates["1"])
            targets.append(Target(f"{title}, two threads against one, {dataset.kind}", gain, 1.6))
    yield table
    yield from targets


def run(bench: Bench, dataset: Dataset) -> Iterator[Result]:
    capacity.require_memory(_BYTES_PER_BOX * len(dataset.boxes))
    capacity.require_space(bench.directory, _BYTES_PER_BOX * len(dataset.boxes))
    with contextlib.ExitStack() as stack:
        variants = {}
        for step, (name, opener) in enumerate(_OPENERS.items()):
            bench.progress(f"Filling indexes, {dataset.kind}", step, len(_OPENERS))
            directory = stack.enter_context(fixtures.create_directory(bench.directory))
            boxes = dataset.boxes[: len(dataset.boxes) // 10] if name == _TENTH else dataset.boxes
            try:
                variants[name] = stack.enter_context(opener(directory, boxes))
            except indexes.MissingPeerError as error:
                yield Note(f"{name} was left out, {dataset.kind}: {error}")
        # The inserts come first, so that the comparison of query results covers them too.
        yield from _compare_inserts(bench, dataset, variants)
        del variants[_TENTH]
        yield from _compare_queries(bench, dataset, variants)
        yield from _compare_threads(bench, dataset, variants[OURS])
