"""fio through a mount, against other FUSE file systems."""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from pmfs.bench import fio, fixtures, peers, round_trip
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Note, Result, Table, Target


def _read_cpu_seconds(pid: int) -> float:
    """Returns the CPU time of `pid` from schedstat, which is finer than the ticks in `stat`."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def _measure_idle_percent(pid: int, seconds: float) -> float:
    before = _read_cpu_seconds(pid)
    time.sleep(seconds)
    return 100 * (_read_cpu_seconds(pid) - before) / seconds


def _compare_writes(
    bench: Bench, files: Mapping[str, Path], jobs: int, seconds: float
) -> Iterator[Table]:
    table = Table(f"fio psync, {jobs} job{'s' * (jobs > 1)} at random in one file", "thousand/s")
    gains = Table(f"{table.title}: the gain", "speed of pmfs against each")
    for name, block_bytes in bench.choose_blocks(4096, 1 << 20).items():
        job = partial(fio.measure_iops, jobs=jobs, seconds=seconds, block_bytes=block_bytes)
        runs = {variant: partial(job, path) for variant, path in files.items()}
        rates = bench.interleave(table.title, runs, bench.choose_rounds(1, 7))
        table.add(f"{name} writes", rates, 1e-3)
        gains.add_gains(f"{name} writes", rates, "pmfs")
    yield from (table, gains)


def run(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing("fio", fuse=True):
        yield Note(f"left out fio through a mount: {missing}")
        return
    yield round_trip.measure_round_trip(bench)
    file_bytes, seconds = bench.choose((16 << 20, 0.1), (256 << 20, 0.5))
    with contextlib.ExitStack() as stack:
        mount = stack.enter_context(fixtures.mount_new_pool(bench, 2 * file_bytes))
        without_workers = stack.enter_context(
            fixtures.mount_new_pool(bench, 2 * file_bytes, "--workers", "0")
        )
        variants = {"pmfs": mount.path, "pmfs --workers 0": without_workers.path}
        yield from peers.mount_peers(stack, bench, variants, peers.BINDFS, peers.PASSTHROUGH)
        files = {name: fio.create_test_file(path, file_bytes) for name, path in variants.items()}

        for jobs in bench.choose_thread_counts(2):
            yield from _compare_writes(bench, files, jobs, seconds)
        os.stat(files["pmfs"])
        idle = Measurement.from_samples([_measure_idle_percent(mount.pid, 3 * seconds)])
        yield Target("an idle mount, % of a core", idle, 1, is_ceiling=True)
