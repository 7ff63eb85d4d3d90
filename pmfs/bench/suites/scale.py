"""How opening, recovery, fsck and directories grow with what a pool holds."""

import contextlib
import random
import stat
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Result, Table, Target, compute_ratio, time_call
from pmfs.check.checker import check_pool
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume

_FILE, _CREATOR = stat.S_IFREG | 0o644, Creator(0, 0)
_PROBES = 2000


def _measure_peak_bytes(action: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _time_open(path: Path, *, crashed: bool) -> float:
    volume = Volume.open(path)
    volume.abandon() if crashed else volume.close()
    started = time.perf_counter()
    with Volume.open(path):
        return time.perf_counter() - started


def _measure_recovery_bytes(path: Path) -> float:
    Volume.open(path).abandon()
    arena_bytes = 0

    def recover() -> None:
        nonlocal arena_bytes
        with Volume.open(path) as volume:
            arena_bytes = volume.engine.get_stats()["arena_bytes"]

    return _measure_peak_bytes(recover) + arena_bytes


def _scale_file_count(bench: Bench) -> Iterator[Result]:
    counts = bench.choose((100, 1000, 10_000), (1000, 10_000, 100_000))
    few, some, many = (f"{count:,} files" for count in counts)
    with contextlib.ExitStack() as stack:
        pools = {}
        for count in counts:
            bench.progress("making files", count, counts[-1])
            path = stack.enter_context(fixtures.create_pool(bench, counts[-1] * 10_000))
            fixtures.add_small_files(path, count)
            pools[f"{count:,} files"] = path

        def measure(
            title: str, measure_pool: Callable[[Path], float], rounds: int = 0
        ) -> dict[str, list[float]]:
            return bench.interleave(
                title, {n: partial(measure_pool, p) for n, p in pools.items()}, rounds
            )

        times = {
            "clean open": measure("opening", partial(_time_open, crashed=False)),
            "recovery": measure("recovering", partial(_time_open, crashed=True)),
            "fsck": measure(
                "checking",
                lambda path: time_call(partial(check_pool, path)),
                bench.choose_rounds(3, 3),
            ),
        }
        memory = {
            "recovery": measure("recovering", _measure_recovery_bytes, 1),
            "fsck": measure(
                "checking", lambda path: _measure_peak_bytes(partial(check_pool, path)), 1
            ),
        }
    for kind, unit, scale, results in (
        ("time", "ms", 1e3, times),
        ("memory", "MiB", 2**-20, memory),
    ):
        table = Table(f"Pools of small files: {kind}", unit)
        for name, samples in results.items():
            table.add(name, samples, scale)
        yield table
        for name in ("recovery", "fsck"):
            growth = compute_ratio(results[name][many], results[name][some])
            yield Target(f"{name} {kind}, {many} against {some}", growth, 12, is_ceiling=True)
    opening = compute_ratio(times["clean open"][many], times["clean open"][few])
    yield Target(f"clean open, {many} against {few}", opening, 1.5, is_ceiling=True)


def _overwrite(path: Path, count: int, pages: int) -> None:
    """Overwrites `count` random pages of a new file, and leaves the pool as a crash would."""
    volume, rng, data = Volume.open(path), random.Random(0), bytes(4096)
    handle = volume.namespace.open(volume.namespace.create(ROOT, b"file", _FILE, _CREATOR).ino)
    volume.engine.write(handle, data * pages, 0)
    for _ in range(count):
        volume.engine.write(handle, data, rng.randrange(pages) * len(data))
    volume.abandon()


def _time_private_recovery(path: Path) -> float:
    """Times a read-only open, which leaves the crashed pool unchanged for the next round."""
    started = time.perf_counter()
    with Volume.open(path, read_only=True):
        return time.perf_counter() - started


def _scale_history(bench: Bench) -> Iterator[Result]:
    counts = bench.choose((10_000, 300_000), (100_000, 10_000_000))
    with contextlib.ExitStack() as stack:
        variants = {}
        for count in counts:
            bench.progress("overwriting", count, counts[-1])
            path = stack.enter_context(fixtures.create_pool(bench, 64 << 20))
            _overwrite(path, count, pages=4096)
            variants[f"{count:,} overwrites"] = partial(_time_private_recovery, path)
        samples = bench.interleave("recovering", variants)
    table = Table("One file of 16 MiB", "ms")
    table.add("recovery", samples, 1e3)
    yield table
    short, long = samples
    growth = compute_ratio(samples[long], samples[short])
    yield Target(f"recovery, {long} against {short}", growth, 2, is_ceiling=True)


def _time_name_operations(volume: Volume, names: int, rng: random.Random) -> dict[str, float]:
    namespace = volume.namespace
    old = [b"file-%d" % index for index in rng.sample(range(names), min(names, _PROBES))]

    def time_per_name(action: Callable[[bytes], object]) -> float:
        return time_call(lambda: [action(name) for name in old]) / len(old)

    return {
        "look-up": time_per_name(partial(namespace.lookup, ROOT)),
        "unlink": time_per_name(partial(namespace.unlink, ROOT)),
        "create": time_per_name(lambda name: namespace.create(ROOT, name, _FILE, _CREATOR)),
    }


def _scale_directory_size(bench: Bench) -> Iterator[Result]:
    counts, rng = bench.choose((1000, 10_000), (10_000, 100_000)), random.Random(0)
    with contextlib.ExitStack() as stack:
        variants = {}
        for count in counts:
            bench.progress("making names", count, counts[-1])
            path = stack.enter_context(fixtures.create_pool(bench, 64 << 20))
            volume = stack.enter_context(Volume.open(path))
            for index in range(count):
                volume.namespace.create(ROOT, b"file-%d" % index, _FILE, _CREATOR)
            variants[f"{count:,} names"] = partial(_time_name_operations, volume, count, rng)
        rounds = bench.interleave("one directory", variants)
    small, large = rounds
    table, targets = Table("One directory, without FUSE", "µs"), []
    for action in rounds[small][0]:
        samples = {variant: [costs[action] for costs in rounds[variant]] for variant in rounds}
        table.add(action, samples, 1e6)
        growth = compute_ratio(samples[large], samples[small])
        targets.append(Target(f"{action}, {large} against {small}", growth, 1.5, is_ceiling=True))
    yield table
    yield from targets


def run(bench: Bench) -> Iterator[Result]:
    yield from _scale_file_count(bench)
    yield from _scale_history(bench)
    yield from _scale_directory_size(bench)
