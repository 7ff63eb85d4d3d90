"""Runs native loops side by side, each on a core of its own."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from pmfs.bench.native.loop import Loop, LoopResult

_START_NS_PER_THREAD = 1_000_000


def call_together[Result](
    loops: Sequence[Callable[[int, float], Result]], seconds: float
) -> list[Result]:
    """Calls each of `loops` on its own core, with a common start time and with `seconds`."""
    cores = sorted(os.sched_getaffinity(0))
    start_ns = time.monotonic_ns() + _START_NS_PER_THREAD * (len(loops) + 1)

    def run(index: int) -> Result:
        os.sched_setaffinity(0, [cores[index % len(cores)]])
        return loops[index](start_ns, seconds)

    with ThreadPoolExecutor(len(loops)) as threads:
        return list(threads.map(run, range(len(loops))))


def run_together(loops: Sequence[Loop], seconds: float) -> list[LoopResult]:
    return call_together([loop.run for loop in loops], seconds)


def measure_rate(loops: Sequence[Loop], seconds: float) -> float:
    outcomes = run_together(loops, seconds)
    return sum(outcome.operations for outcome in outcomes) / max(
        outcome.seconds for outcome in outcomes
    )


def partition_blocks(blocks: int, threads: int) -> list[range]:
    """Divides `blocks` into one range for each of `threads`, as FxMark does."""
    return [range(i * blocks // threads, (i + 1) * blocks // threads) for i in range(threads)]
