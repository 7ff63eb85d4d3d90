"""What snapshots and shared copies cost."""

import contextlib
import os
import stat
import statistics
import threading
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pmfs.base.sizes import format_size
from pmfs.bench import fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.empty_files import create_empty_files
from pmfs.bench.native.loop import EngineFile, Loop
from pmfs.bench.results import Measurement, Note, Result, Table, Target, compute_ratio, time_call
from pmfs.engine.media import PAGE_BYTES
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume
from pmfs.library.pool import Pool

_CHUNK_BYTES = 1 << 20
_SPARE_BYTES = 16 << 20
_SNAPSHOTS_PER_ROUND = 20


def run(bench: Bench) -> Iterator[Result]:
    yield from _measure_creation(bench)
    yield from _measure_overwrites(bench)
    yield from _measure_deletion(bench)
    yield from _measure_copies(bench)


def _delete(volume: Volume, name: bytes) -> None:
    volume.snapshots.delete(name)
    for _ in volume.snapshots.sweep():
        pass


def _measure_creation(bench: Bench) -> Iterator[Result]:
    def create_some(volume: Volume) -> float:
        names = [b"%d" % number for number in range(_SNAPSHOTS_PER_ROUND)]
        elapsed = statistics.median(
            time_call(partial(volume.snapshots.create, name)) for name in names
        )
        for name in names:
            _delete(volume, name)
        return elapsed

    table = Table("Making a snapshot", "µs", "files")
    few, many = counts = bench.choose((100, 2000), (1000, 100_000))
    with contextlib.ExitStack() as stack:
        variants = {}
        for count in counts:
            volume, _ = stack.enter_context(
                create_empty_files(bench, count, 1000 * count + _SPARE_BYTES)
            )
            variants[str(count)] = partial(create_some, volume)
        elapsed = bench.interleave(table.title, variants)
    for variant, samples in elapsed.items():
        table.add(variant, {"pmfs": samples}, 1e6)
    yield table
    title = f"making a snapshot of {many:,} files, against {few:,}"
    yield Target(title, compute_ratio(elapsed[str(many)], elapsed[str(few)]), 1.5, is_ceiling=True)


class _Overwritten:
    """One file, each of whose pages can be overwritten while a snapshot keeps the old one."""

    def __init__(self, bench: Bench, stack: contextlib.ExitStack, size_bytes: int) -> None:
        path = stack.enter_context(fixtures.create_pool(bench, size_bytes * 9 // 4 + _SPARE_BYTES))
        self.volume = volume = stack.enter_context(Volume.open(path))
        ino = volume.namespace.create(ROOT, b"file", stat.S_IFREG | 0o600, Creator(0, 0)).ino
        self._file = EngineFile(volume.engine, volume.namespace.open(ino))
        self._blocks, chunk = size_bytes // PAGE_BYTES, os.urandom(_CHUNK_BYTES)
        # Writes the whole pool, so that no variant has first page faults.
        free_bytes = volume.namespace.statfs().f_bavail * PAGE_BYTES - 2 * _CHUNK_BYTES
        for offset in range(0, free_bytes, _CHUNK_BYTES):
            volume.engine.write(self._file.handle, chunk, offset)
        volume.engine.truncate(self._file.handle, size_bytes)
        self.measure_rates()

    def measure_rates(self) -> list[float]:
        """Returns the rates of two passes, each with as many writes as the file has pages."""
        engine, handle = self._file
        # Includes copying the inode for the snapshot.
        first = time_call(partial(engine.write, handle, bytes(PAGE_BYTES), 0))
        loop = Loop(self._file, range(self._blocks), max_operations=self._blocks)
        elapsed = [threads.run_together([loop], 60)[0].seconds for _ in range(2)]
        return [self._blocks / (first + elapsed[0]), self._blocks / elapsed[1]]

    def measure_rates_with_snapshot(self) -> list[float]:
        self.volume.snapshots.create(b"kept")
        rates = self.measure_rates()
        _delete(self.volume, b"kept")
        return rates


def _measure_overwrites(bench: Bench) -> Iterator[Result]:
    table = Table("Random 4 KiB overwrites, one thread of the engine", "million/s")
    size_bytes = bench.choose(8 << 20, 128 << 20)

    def measure_new_pool() -> dict[str, list[float]]:
        """Measures every variant on one pool, since two pools differ by more than the smallest
        target."""
        with contextlib.ExitStack() as stack:
            file = _Overwritten(bench, stack, size_bytes)
            return {
                "never one": file.measure_rates(),
                "one": file.measure_rates_with_snapshot(),
                "none left": file.measure_rates(),
            }

    rounds = bench.interleave(table.title, {"pmfs": measure_new_pool})["pmfs"]
    first, later = (
        {variant: [sample[variant][index] for sample in rounds] for variant in rounds[0]}
        for index in (0, 1)
    )
    table.add("first pass", first, 1e-6)
    table.add("second pass", later, 1e-6)
    yield table
    for title, rates, variant, goal in (
        ("just after a snapshot", first, "one", 0.8),
        ("a while after a snapshot", later, "one", 0.8),
        ("with no snapshot left", later, "none left", 0.97),
    ):
        against = compute_ratio(rates[variant], rates["never one"])
        yield Target(f"overwrites {title}, against before the first", against, goal)


def _measure_deletion(bench: Bench) -> Iterator[Result]:
    def write_until(is_done: threading.Event, waits: list[float]) -> None:
        while not is_done.wait(0.001):
            waits.append(time_call(lambda: pool.open("other", "wb").close()))

    def delete() -> tuple[float, float]:
        pool.create_snapshot("kept")
        for number in range(count):
            with pool.open(str(number), "wb") as file:
                file.write(b"x")
        is_done, waits = threading.Event(), [0.0]
        (writer := threading.Thread(target=write_until, args=[is_done, waits])).start()
        try:
            elapsed = time_call(partial(pool.delete_snapshot, "kept"))
        finally:
            is_done.set()
            writer.join()
        return elapsed, max(waits)

    count = bench.choose(200, 5000)
    table = Table(f"Deleting a snapshot that holds {count:,} old files", "ms")
    size_bytes = 5 * PAGE_BYTES * count + _SPARE_BYTES
    with fixtures.create_pool(bench, size_bytes) as path, Pool.open(path) as pool:
        delete()
        rounds = bench.interleave(table.title, {"pmfs": delete}, bench.choose_rounds(3, 3))["pmfs"]
    for index, column in enumerate(("in all", "longest wait of a writer")):
        table.add(column, {"pmfs": [sample[index] for sample in rounds]}, 1e3)
    yield table


def _measure_copies(bench: Bench) -> Iterator[Result]:
    size_bytes = bench.choose(16 << 20, 1 << 30)
    with fixtures.create_pool(bench, size_bytes * 17 // 8 + _SPARE_BYTES) as path:
        with Pool.open(path) as pool:
            with pool.open("source", "wb") as file:
                chunk = os.urandom(_CHUNK_BYTES)
                for _ in range(size_bytes // _CHUNK_BYTES):
                    file.write(chunk)
            yield from _compare_copies(bench, size_bytes, *_create_library_copiers(pool))
        if missing := fixtures.describe_missing("cp", fuse=True):
            yield Note(f"left out cp: {missing}")
            return
        with fixtures.mount_pool(bench, path) as mount:
            yield from _compare_copies(bench, size_bytes, *_create_mount_copiers(mount.path))


# The functions that make the file `copy`, of which the first copies every byte, and a function that
# removes it and returns the number of pages freed.
_Copiers = tuple[dict[str, Callable[[], object]], Callable[[], int]]


def _create_library_copiers(pool: Pool) -> _Copiers:
    def read_and_write() -> None:
        with pool.open("source", "rb") as source, pool.open("copy", "wb") as target:
            buffer = bytearray(_CHUNK_BYTES)
            while source.readinto(buffer):
                target.write(buffer)

    def append_in_transaction() -> None:
        pool.link("source", "copy")
        with pool.transaction() as tx, tx.open("copy", "ab") as file:
            file.write(b"more")

    def remove() -> int:
        before = pool.statvfs().f_bfree
        pool.unlink("copy")
        return pool.statvfs().f_bfree - before

    variants: dict[str, Callable[[], object]] = {
        "read and write": read_and_write,
        "pool.clone": partial(pool.clone, "source", "copy"),
        "mode a in a transaction": append_in_transaction,
    }
    with contextlib.suppress(ImportError):
        from pmfs.fsspec import PoolFileSystem

        variants["fsspec's copy"] = partial(PoolFileSystem(pool).copy, "source", "copy")
    return variants, remove


def _create_mount_copiers(mount_directory: Path) -> _Copiers:
    def remove() -> int:
        used = initial_free - os.statvfs(mount_directory).f_bfree
        (mount_directory / "copy").write_bytes(b"")  # frees the pages at once, as unlink would not
        (mount_directory / "copy").unlink()
        return used

    initial_free, paths = (
        os.statvfs(mount_directory).f_bfree,
        [mount_directory / "source", mount_directory / "copy"],
    )
    commands = {"cp --reflink=never": ["cp", "--reflink=never"], "cp": ["cp"]}
    return {
        name: partial(fixtures.run_command, [*cp, *paths]) for name, cp in commands.items()
    }, remove


def _compare_copies(
    bench: Bench,
    size_bytes: int,
    variants: dict[str, Callable[[], object]],
    remove: Callable[[], int],
) -> Iterator[Result]:
    def measure(copy: Callable[[], object]) -> tuple[float, int]:
        return time_call(copy), remove() * PAGE_BYTES

    baseline, *sharing = variants
    table = Table(f"Copies of {format_size(size_bytes)}, against {baseline}", "ms")
    rounds = bench.interleave(
        table.title,
        {n: partial(measure, f) for n, f in variants.items()},
        bench.choose_rounds(3, 3),
    )
    elapsed = {variant: [seconds for seconds, _ in samples] for variant, samples in rounds.items()}
    table.add("time", elapsed, 1e3)
    yield table
    for variant in sharing:
        space_percent = Measurement.from_samples(
            100 * used / size_bytes for _, used in rounds[variant]
        )
        against = compute_ratio(elapsed[variant], elapsed[baseline])
        yield Target(f"{variant}, time against {baseline}", against, 0.1, is_ceiling=True)
        yield Target(f"{variant}, space in percent of the file", space_percent, 1, is_ceiling=True)
