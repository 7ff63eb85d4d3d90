"""Create, stat, rename and unlink through a mount, against other FUSE file systems."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pmfs.bench import fixtures, peers
from pmfs.bench.bench import Bench
from pmfs.bench.results import Note, Result, Table


def _measure_rates(parent: Path, count: int) -> dict[str, float]:
    """Returns the rate of each call. The loop's own time is small beside a round trip."""
    names = [b"file-%d" % index for index in range(count)]
    with fixtures.create_directory(parent) as directory, contextlib.ExitStack() as stack:
        fd = os.open(directory, os.O_PATH)
        stack.callback(os.close, fd)
        actions: dict[str, Callable[[bytes], object]] = {
            "create": lambda name: os.close(os.open(name, os.O_CREAT | os.O_WRONLY, dir_fd=fd)),
            "stat": lambda name: os.stat(name, dir_fd=fd),
            "rename": lambda name: os.rename(name, name + b"~", src_dir_fd=fd, dst_dir_fd=fd),
            "unlink": lambda name: os.unlink(name + b"~", dir_fd=fd),
        }
        seconds = {}
        for title, action in actions.items():
            started = time.perf_counter()
            for name in names:
                action(name)
            seconds[title] = time.perf_counter() - started
    return {title: count / elapsed for title, elapsed in seconds.items()}


def run(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing(fuse=True):
        yield Note(f"left out names through a mount: {missing}")
        return
    table, count = Table("Empty files in one directory", "thousand/s"), bench.choose(100, 1000)
    with contextlib.ExitStack() as stack:
        variants = {"pmfs": stack.enter_context(fixtures.mount_new_pool(bench, 32 << 20)).path}
        yield from peers.mount_peers(stack, bench, variants, peers.PASSTHROUGH, peers.FUSE2FS)
        rounds = bench.interleave(
            table.title,
            {name: partial(_measure_rates, path, count) for name, path in variants.items()},
        )
    gains = Table(f"{table.title}: the gain", "speed of pmfs against each")
    for title in rounds["pmfs"][0]:
        rates = {name: [sample[title] for sample in rounds[name]] for name in rounds}
        table.add(title, rates, 1e-3)
        gains.add_gains(title, rates, "pmfs")
    yield from (table, gains)
