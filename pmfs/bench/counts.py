"""Counts the atomic instructions and shared cache lines of one I/O, which predict scaling."""

import errno
import os
import random
import statistics
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from pmfs.base.tuning import LOCK_KINDS
from pmfs.bench import fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.native import trace
from pmfs.bench.native.loop import EngineFile, Loop
from pmfs.bench.results import Note, Result, Table
from pmfs.engine.media import PAGE_BYTES

FILE_BYTES = 16 << 20
_PARTS = threads.partition_blocks(FILE_BYTES // PAGE_BYTES, 2)
_READS = 2  # reads are identical, whereas writes occasionally refill or drain a queue


def _run_on_core[Value](core: int, job: Callable[[], Value]) -> Value:
    with ThreadPoolExecutor(1, initializer=os.sched_setaffinity, initargs=(0, [core])) as thread:
        return thread.submit(job).result()


def _trace_operations[Value](
    traced: Callable[[EngineFile, int, bool], Value],
    file: EngineFile,
    part: range,
    writes: bool,
    count: int,
) -> list[Value]:
    Loop(file, part, max_operations=1).run(0, 60)  # allocates the thread-local variables
    pages = random.Random(part.start).choices(part, k=count)
    return [traced(file, page, writes) for page in pages]


def count_shared_lines(first: Sequence[set[int]], second: Sequence[set[int]]) -> float:
    """Returns the mean number of an operation's written cache lines that both CPUs write."""
    shared = set().union(*first) & set().union(*second)
    return statistics.fmean(len(lines & shared) for lines in (*first, *second))


def count_operation(
    file: EngineFile, cores: Sequence[int], writes: bool, stepped: int, watched: int
) -> dict[str, float]:
    """Returns mean counts over random pages. `cores` run in turn, each on its half of `file`.

    `stepped` operations are single-stepped, and the written lines of `watched` are recorded.
    """
    # Tracing is so slow that every write would otherwise store a new mtime.
    file.engine.set_clock(file.engine.get_time_ns())
    assignments = list(zip(cores, _PARTS, strict=False))
    for core, part in assignments:
        warm_up = Loop(file, part, is_random=False, max_operations=len(part))
        _run_on_core(core, partial(warm_up.run, 0, 60))
    steps = _run_on_core(
        cores[0], partial(_trace_operations, trace.count_steps, file, _PARTS[0], writes, stepped)
    )
    lines = [
        _run_on_core(
            core, partial(_trace_operations, trace.find_written_lines, file, part, writes, watched)
        )
        for core, part in assignments
    ]
    counts = {
        "instructions": statistics.fmean(step.instructions for step in steps),
        "atomic": statistics.fmean(step.atomics for step in steps),
        "lines written": statistics.fmean(
            len(written) for core_lines in lines for written in core_lines
        ),
    }
    if len(lines) > 1:
        counts["shared lines written"] = count_shared_lines(*lines)
    return counts


def run(bench: Bench) -> Iterator[Result]:
    cores = sorted(os.sched_getaffinity(0))[:2]
    reads, writes = (Table(f"Counted in one 4 KiB {kind}", "mean") for kind in ("read", "write"))
    sizes = bench.choose((4, 32), (32, 256))
    for step, lock in enumerate(LOCK_KINDS):
        bench.progress("Counting instructions and cache lines", step, len(LOCK_KINDS))
        with fixtures.create_engine_file(bench, FILE_BYTES, lock=lock) as file:
            for table, (stepped, watched) in ((reads, (_READS, _READS)), (writes, sizes)):
                try:
                    counts = count_operation(file, cores, table is writes, stepped, watched)
                except OSError as error:
                    if error.errno != errno.ENOTSUP:
                        raise
                    yield Note("left out the counts of each I/O: they need x86-64's trap flag")
                    return
                for column, value in counts.items():
                    table.add(column, {lock: [value]})
    yield from (reads, writes)
    if len(cores) < 2:
        yield Note("left out the shared lines: they need two cores")
