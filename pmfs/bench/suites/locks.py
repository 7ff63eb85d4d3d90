"""What each range lock costs: in time, in memory, by segment size and in one long write."""

import contextlib
import statistics
import time
from collections.abc import Iterator
from functools import partial

from pmfs.base.tuning import LOCK_KINDS
from pmfs.bench import capacity, counts, fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.native.bare_lock import BareLock, open_bare_lock
from pmfs.bench.native.loop import Loop, LoopResult
from pmfs.bench.results import Result, Table, Target, compute_ratio
from pmfs.engine.media import PAGE_BYTES

_UNTIL_DONE_SECONDS = 3600
_SPARE_BYTES = 64 << 20
_SEGMENT_KIB = (4, 8, 16, 32, 64, 128, 256)
_PASSES = ("first touch", "overwrite")

# The paper's setting: a largest file of 1.5 TB, five levels, and 32-bit lock words.
_LARGEST_FILE_BYTES = 3 << 39
_DEPTH, _POINTER_BYTES, _WORD_BYTES = 5, 8, 4


def _lock_each_page(
    lock: BareLock, parts: list[range], records_latencies: bool = False
) -> list[LoopResult]:
    """Locks each page of `parts` once, with one thread for each part."""
    loop = partial(Loop, lock, is_random=False, records_latencies=records_latencies)
    loops = [loop(part, max_operations=len(part)) for part in parts]
    return threads.run_together(loops, _UNTIL_DONE_SECONDS)


def _measure_latencies_ns(kind: str, count: int, pages: int, is_maximum: bool) -> list[float]:
    """Returns the maximum or mean latency of each pass over a new lock. A mean excludes clock
    reads."""
    with open_bare_lock(kind, pages * PAGE_BYTES) as lock:
        passes = [
            _lock_each_page(lock, threads.partition_blocks(pages, count), is_maximum)
            for _ in _PASSES
        ]
    if is_maximum:
        return [max(max(outcome.latencies_ns) for outcome in outcomes) for outcomes in passes]
    return [
        statistics.fmean(1e9 * outcome.seconds / outcome.operations for outcome in each)
        for each in passes
    ]


def measure_latency(bench: Bench) -> Iterator[Table]:
    for statistic in ("mean", "slowest"):
        table = Table(f"Locking and unlocking a page, {statistic}", "ns", "threads")
        for count in bench.thread_counts:
            case = (count, count * bench.choose(1 << 13, 1 << 16), statistic == "slowest")
            variants = {kind: partial(_measure_latencies_ns, kind, *case) for kind in LOCK_KINDS}
            for kind, rounds in bench.interleave(table.title, variants).items():
                for name, samples in zip(_PASSES, zip(*rounds, strict=True), strict=True):
                    table.add(count, {f"{kind}, {name}": samples})
        yield table


def evaluate_equation_3(working_set_bytes: int, *, is_corrected: bool = False) -> int:
    """The paper's bytes for its tree. As printed, the last level has a node for each segment.

    With d - l for d - l - 1 it has a pointer for each, and the tree then outgrows the array at
    512 GB, as the paper's text says."""
    index_bits = (_LARGEST_FILE_BYTES // PAGE_BYTES - 1).bit_length() // _DEPTH
    segments = working_set_bytes // PAGE_BYTES
    heights = (_DEPTH - level - 1 + is_corrected for level in range(_DEPTH))
    nodes = sum(max(1, segments >> index_bits * height) for height in heights)
    return (nodes << index_bits) * _POINTER_BYTES + segments * _WORD_BYTES


def measure_memory(bench: Bench) -> Table:
    table = Table("Lock memory for a file of up to 1.5 TiB", "KiB", "working set, MiB")
    sizes_mib = [4**power for power in range(bench.choose(6, 8))]
    for step, kind in enumerate(LOCK_KINDS):
        bench.progress(table.title, step, len(LOCK_KINDS))
        with open_bare_lock(kind, _LARGEST_FILE_BYTES) as lock:
            touched = range(0)
            for mib in sizes_mib:
                touched = range(touched.stop, (mib << 20) // PAGE_BYTES)
                _lock_each_page(lock, [touched])
                table.add(mib, {kind: [lock.allocated_bytes]}, 1 / 1024)
                if kind == "srl-array":  # which takes memory only where it is touched
                    table.add(mib, {f"{kind}, resident": [lock.resident_bytes]}, 1 / 1024)
    for mib in sizes_mib:
        formulas = {
            "equation 3, as printed": [evaluate_equation_3(mib << 20)],
            "equation 3, with d - l": [evaluate_equation_3(mib << 20, is_corrected=True)],
        }
        table.add(mib, formulas, 1 / 1024)
    return table


def measure_segment_sizes(bench: Bench) -> Iterator[Table]:
    """All threads range over one file, so larger segments mean fewer words and more conflicts."""
    count = bench.thread_counts[-1]
    file_bytes, seconds = bench.choose((2 << 20, 0.002), (32 << 20, 0.015))
    tables = {
        kib << 10: Table(f"Random {kib} KiB writes by {count} threads", "GB/s", "segment, KiB")
        for kib in bench.choose((4,), (4, 256))
    }
    for kind in LOCK_KINDS:
        with contextlib.ExitStack() as stack:
            files = {
                str(kib): stack.enter_context(
                    fixtures.create_engine_file(
                        bench, file_bytes, lock=kind, segment_size=kib << 10
                    )
                )
                for kib in _SEGMENT_KIB
            }
            for size, table in tables.items():
                variants = {
                    kib: partial(
                        threads.measure_rate,
                        [Loop(file, range(file_bytes // size), size)] * count,
                        seconds,
                    )
                    for kib, file in files.items()
                }
                for kib, rates in bench.interleave(f"{table.title}, {kind}", variants).items():
                    table.add(kib, {kind: rates}, size / 1e9)
    yield from tables.values()


def measure_long_write(bench: Bench) -> Iterator[Result]:
    """Times one long write. One file gets each lock in turn, so all write the same pages."""
    size_bytes, name = bench.choose((32 << 20, "32 MiB"), (1 << 30, "1 GiB"))
    # The pool holds the old pages and the new, and the buffer is as large again.
    capacity.require_space(bench.directory, 2 * size_bytes + _SPARE_BYTES)
    capacity.require_memory(3 * size_bytes + _SPARE_BYTES)
    table, data = Table(f"A single write of {name}", "ms"), b"\x5a" * size_bytes
    with fixtures.create_engine_file(bench, size_bytes) as file:

        def time_write(kind: str) -> float:
            file.swap_lock(kind)
            started = time.perf_counter()
            file.engine.write(file.handle, data, 0)
            return time.perf_counter() - started

        variants = {kind: partial(time_write, kind) for kind in LOCK_KINDS}
        bench.interleave("Warming the pool", variants, 1)
        seconds = bench.interleave(table.title, variants, bench.choose_rounds(8, 20))
    table.add("time", seconds, 1e3)
    yield table
    against_file = compute_ratio(seconds["srl-tree"], seconds["file"])
    title = f"time of a {name} write, srl-tree against --lock file"
    yield Target(title, against_file, 1.03, is_ceiling=True)


def run(bench: Bench) -> Iterator[Result]:
    yield from measure_latency(bench)
    yield measure_memory(bench)
    yield from measure_segment_sizes(bench)
    yield from counts.run(bench)
    yield from measure_long_write(bench)  # last, as it may not fit
