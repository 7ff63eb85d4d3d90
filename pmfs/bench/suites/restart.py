"""The pause of a restart, and what supervision and protection keys cost."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pmfs.bench import fio, fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Note, Result, Target, compute_ratio

_CALL_INTERVAL_SECONDS = 0.001
_WITHOUT_KEYS = ("env", "PMFS_RUN_NO_PROTECTION_KEYS=1", *fixtures.RUN)


def _measure_pause_ms(path: Path, restart: Callable[[], object]) -> float:
    """Returns the longest time that a write to `path` takes while `restart` runs."""
    (thread := threading.Thread(target=restart)).start()
    longest_seconds = 0.0
    with path.open("r+b", buffering=0) as file:
        while thread.is_alive():
            started = time.perf_counter()
            os.pwrite(file.fileno(), b"data", 0)
            longest_seconds = max(longest_seconds, time.perf_counter() - started)
            thread.join(_CALL_INTERVAL_SECONDS)
    return longest_seconds * 1e3


def _kill_daemon(mount_path: Path) -> None:
    """Returns once the next daemon serves."""
    os.kill(pid := fixtures.get_daemon_pid(mount_path), signal.SIGKILL)
    while fixtures.get_daemon_pid(mount_path) == pid:
        time.sleep(_CALL_INTERVAL_SECONDS)


def _measure_pauses(bench: Bench) -> Iterator[Result]:
    file_count = bench.choose(1000, 100_000)
    with fixtures.create_pool(bench, (32 << 20) + file_count * 6000) as pool_path:
        bench.progress("making files", 0, 1)
        fixtures.add_small_files(pool_path, file_count)
        with fixtures.mount_pool(bench, pool_path) as mount:
            (path := mount.path / "written").touch()
            hand_over = partial(fixtures.run_command, [*fixtures.PMFS, "restart", mount.path])
            variants = {
                "a crash": partial(_measure_pause_ms, path, partial(_kill_daemon, mount.path)),
                "pmfs restart": partial(_measure_pause_ms, path, hand_over),
            }
            pauses = bench.interleave("restarting", variants, bench.choose_rounds(1, 7))
    for cause, goal_ms in ("a crash", 1000), ("pmfs restart", 100):
        title = f"ms of the pause after {cause}, with {file_count:,} files"
        yield Target(title, Measurement.from_samples(pauses[cause]), goal_ms, is_ceiling=True)


def _measure_costs(bench: Bench) -> Iterator[Result]:
    file_bytes, seconds = bench.choose((8 << 20, 0.02), (256 << 20, 0.4))
    job = partial(fio.measure_iops, jobs=2, seconds=seconds)
    with contextlib.ExitStack() as stack:
        mounts = [
            stack.enter_context(fixtures.mount_new_pool(bench, 2 * file_bytes, *options))
            for options in ((), ("--no-restart",))
        ]
        path, unsupervised_path = (fio.create_test_file(mount.path, file_bytes) for mount in mounts)
        comparisons = {
            "a mount against --no-restart": (
                partial(job, path),
                partial(job, unsupervised_path),
                0.97,
            ),
            "pmfs run with protection keys against without": (
                partial(job, path, prefix=fixtures.RUN),
                partial(job, path, prefix=_WITHOUT_KEYS),
                0.93,
            ),
        }
        for title, (default_job, other_job, goal) in comparisons.items():
            for calls, pattern in ("writes", "randwrite"), ("reads", "randread"):
                variants = {
                    "default": partial(default_job, pattern=pattern),
                    "other": partial(other_job, pattern=pattern),
                }
                rates = bench.interleave(title, variants, bench.choose_rounds(1, 15))
                yield Target(f"4 KiB {calls}, {title}", compute_ratio(*rates.values()), goal)


def run(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing("fio", fuse=True):
        yield Note(f"left out restarts: {missing}")
        return
    yield from _measure_pauses(bench)
    yield from _measure_costs(bench)
