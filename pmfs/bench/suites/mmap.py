"""Direct mappings under `pmfs run`, against mappings of tmpfs and of the pool's own medium."""

import contextlib
import errno
import mmap
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pmfs.base.sizes import format_size
from pmfs.bench import capacity, fixtures, preloaded
from pmfs.bench.bench import Bench
from pmfs.bench.native.stores import store_at_random
from pmfs.bench.native.workload import HASH_BUCKETS, Kind, Mix, Structure, open_pmemobj_store
from pmfs.bench.results import Note, Result, Samples, Table, Target, compute_ratio
from pmfs.engine.media import PAGE_BYTES

OURS, MEDIUM = "pmfs run", "the pool's medium"
_SYNCHRONOUS = 0x80003  # MAP_SHARED_VALIDATE | MAP_SYNC
_SPARE_BYTES = 64 << 20
_PMEMOBJ_BYTES = 32 << 20

# These run in the child.


@contextlib.contextmanager
def _map_new_file(directory: Path, size_bytes: int, flags: int) -> Iterator[mmap.mmap]:
    with open(directory / "mapped", "w+b") as file:
        try:
            file.truncate(size_bytes)
            with mmap.mmap(file.fileno(), size_bytes, flags) as mapping:
                mapping[::PAGE_BYTES] = b"x" * (size_bytes // PAGE_BYTES)
                yield mapping
        finally:
            file.truncate(0)  # frees the pages now, not during another variant's measurement


def measure_touch_rate(directory: Path, flags: int, size_bytes: int) -> float:
    started = time.perf_counter()
    with _map_new_file(directory, size_bytes, flags):
        return size_bytes / (time.perf_counter() - started)


def measure_store_rate(directory: Path, flags: int, size_bytes: int, count: int) -> float:
    with _map_new_file(directory, size_bytes, flags) as mapping:
        started = time.perf_counter()
        store_at_random(mapping, count)
        return count / (time.perf_counter() - started)


def measure_transaction_rate(directory: Path, seconds: float) -> float:
    path = directory / "objects"
    with open_pmemobj_store(path, _PMEMOBJ_BYTES, 1) as store:
        path.unlink()
        structure = Structure(store, Kind.HASH, HASH_BUCKETS)
        share = structure.run(Mix(Kind.HASH, 100), 0, time.monotonic_ns(), seconds)
        structure.audit()
    return share.operations / share.seconds


def run(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing(fuse=True):
        yield Note(f"left out direct mappings: {missing}")
        return
    fresh_bytes, stored_bytes = bench.choose((32 << 20, 32 << 20), (1 << 30, 256 << 20))
    with contextlib.ExitStack() as stack:
        capacity.require_memory(2 * fresh_bytes + _SPARE_BYTES)
        mount = stack.enter_context(
            fixtures.mount_new_pool(bench, fresh_bytes * 17 // 16 + _SPARE_BYTES)
        )
        peers = stack.enter_context(fixtures.create_peer_directories(bench))
        medium = stack.enter_context(fixtures.create_directory(bench.directory))
        call = stack.enter_context(preloaded.start_caller())
        variants = {OURS: (mount.path, _SYNCHRONOUS)}
        variants |= {name: (path, mmap.MAP_SHARED) for name, path in peers.items()}
        try:
            call(measure_touch_rate, *variants[OURS], PAGE_BYTES)
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            yield Note("left out direct mappings: they need Linux 6.6, and a pool on tmpfs or DAX")
            return

        def measure(
            title: str, work: Callable[..., float], *arguments: int
        ) -> dict[str, list[float]]:
            runs = {
                name: partial(call, work, *variant, *arguments)
                for name, variant in variants.items()
            }
            return bench.interleave(title, runs)

        title = "random 4 KiB stores"
        rates = measure(title, measure_store_rate, stored_bytes, bench.choose(10_000, 500_000))
        yield from _create_results(title, "thousand/s", rates, 1e-3, "tmpfs", 0.9)
        title = f"mapping and touching a fresh {format_size(fresh_bytes)}"
        rates = measure(title, measure_touch_rate, fresh_bytes)
        yield from _create_results(title, "GiB/s", rates, 2**-30, "tmpfs", 2)
        title, seconds = "libpmemobj transactions", bench.choose(0.05, 0.5)
        transact = partial(call, measure_transaction_rate)
        runs = {
            OURS: partial(transact, mount.path, seconds),
            MEDIUM: partial(transact, medium, seconds),
        }
        try:
            yield from _create_results(
                title, "thousand/s", bench.interleave(title, runs), 1e-3, MEDIUM, 0.9
            )
        except OSError as error:
            if error.errno != errno.ENOPKG:
                raise
            yield Note("libpmemobj was left out: install libpmemobj-dev")


def _create_results(
    title: str, unit: str, rates: Samples, scale: float, peer: str, goal: float
) -> Iterator[Result]:
    table = Table(title, unit)
    table.add("1 thread", rates, scale)
    yield table
    yield Target(f"{title}, against {peer}", compute_ratio(rates[OURS], rates[peer]), goal)
