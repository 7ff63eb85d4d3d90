"""The library's operations on names, against the same calls from Python on tmpfs."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from functools import partial

from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Result, Table, Target, compute_ratio
from pmfs.library.pool import Pool

_LIBRARY, _TMPFS = "pmfs, in the library", "tmpfs"
_OPERATIONS = ("create and close", "stat", "rename", "unlink")
_GOAL = 0.8


def _time_operations(count: int, *calls: Callable[[str, str], object]) -> dict[str, float]:
    """Returns the seconds per call of each operation. `calls` take a name and its new name."""
    names = [(f"file-{index}", f"renamed-{index}") for index in range(count)]
    seconds = {}
    for operation, call in zip(_OPERATIONS, calls, strict=True):
        start_time = time.perf_counter()
        for name, new_name in names:
            call(name, new_name)
        seconds[operation] = (time.perf_counter() - start_time) / count
    return seconds


def _time_library(bench: Bench, count: int) -> dict[str, float]:
    with fixtures.create_pool(bench, 32 << 20) as path, Pool.open(path) as pool:
        return _time_operations(
            count,
            lambda name, _: pool.open(name, "xb").close(),
            lambda name, _: pool.stat(name),
            lambda name, new_name: pool.rename(name, new_name),
            lambda _, new_name: pool.unlink(new_name),
        )


def _time_tmpfs(bench: Bench, count: int) -> dict[str, float]:
    """Uses the cheapest form of each call: relative to a descriptor, and with no file object."""
    flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY
    with fixtures.create_directory(bench.tmpfs) as directory, contextlib.ExitStack() as stack:
        fd = os.open(directory, os.O_PATH)
        stack.callback(os.close, fd)
        return _time_operations(
            count,
            lambda name, _: os.close(os.open(name, flags, dir_fd=fd)),
            lambda name, _: os.stat(name, dir_fd=fd),
            lambda name, new_name: os.rename(name, new_name, src_dir_fd=fd, dst_dir_fd=fd),
            lambda _, new_name: os.unlink(new_name, dir_fd=fd),
        )


def compare_with_tmpfs(bench: Bench) -> Iterator[Result]:
    table, count = Table("Empty files from Python", "µs"), bench.choose(200, 4000)
    variants = {
        _LIBRARY: partial(_time_library, bench, count),
        _TMPFS: partial(_time_tmpfs, bench, count),
    }
    rounds, targets = bench.interleave(table.title, variants), []
    for operation in _OPERATIONS:
        seconds = {name: [sample[operation] for sample in rounds[name]] for name in rounds}
        table.add(operation, seconds, 1e6)
        speed = compute_ratio(seconds[_TMPFS], seconds[_LIBRARY])
        targets.append(Target(f"{operation} in the library: speed against tmpfs", speed, _GOAL))
    yield table
    yield from targets
