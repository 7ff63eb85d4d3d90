"""Explores many workloads in parallel, and checks that the explorer detects each omitted flush."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

from pmfs.base.children import exit_with_parent
from pmfs.crash.explorer import Explorer, Failure, WorkloadResult, record_workload
from pmfs.crash.operation import Workload
from pmfs.crash.recording.trace import get_persistence_sites
from pmfs.crash.workloads.catalog import list_targeted_workloads
from pmfs.engine.media import list_native_sites

QUICK_SAMPLES = 2
FULL_SAMPLES = 16

Progress = Callable[[str, int, int], None]


@dataclass
class Summary:
    workloads: int
    states: int
    failures: list[Failure]


def _start_worker(parent_pid: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with_parent(parent_pid)


def _map_in_parallel[Task, Result](
    work: Callable[[Task], Result], tasks: Sequence[Task]
) -> Iterator[Result]:
    # Forked workers inherit the hash seed, so that their image digests are comparable.
    executor = ProcessPoolExecutor(
        min(len(os.sched_getaffinity(0)), len(tasks)),
        multiprocessing.get_context("fork"),
        initializer=_start_worker,
        initargs=(os.getpid(),),
    )
    try:
        yield from executor.map(work, tasks)
    finally:
        executor.shutdown(cancel_futures=True)


def _explore_workload(seed: int, samples: int, workload: Workload) -> WorkloadResult:
    effort = workload.sample_multiplier if samples == FULL_SAMPLES else 1
    return Explorer(workload, seed, samples * effort).run()


def explore_workloads(
    workloads: Sequence[Workload], seed: int, samples: int, progress: Progress
) -> Summary:
    """Explores each of `workloads`, with `samples` random images at each crash point."""
    digests: set[int] = set()
    failures: list[Failure] = []
    for done_count, outcome in enumerate(
        _map_in_parallel(partial(_explore_workload, seed, samples), workloads), 1
    ):
        digests |= outcome.digests
        failures += outcome.failures
        progress(f"{len(digests)} states, {len(failures)} failures", done_count, len(workloads))
    return Summary(len(workloads), len(digests), failures)


def _omit_site(seed: int, task: tuple[str, list[Workload]]) -> Failure | None:
    """Returns the first failure that omitting a site causes in the task's workloads, if any."""
    site, workloads = task
    for samples in (QUICK_SAMPLES, FULL_SAMPLES):
        for workload in workloads:
            failures = Explorer(workload, seed, samples, omitted=site).run().failures
            if failures:
                return failures[0]
    return None


def omit_each_site(seed: int, progress: Progress) -> dict[str, Failure | None]:
    """Maps each flush and fence site to the first failure that omitting it causes, or to None."""
    workloads = list_targeted_workloads()
    workloads_by_site: dict[str, list[Workload]] = {site: [] for site in list_native_sites()}
    for workload in workloads:
        for site in get_persistence_sites(record_workload(workload, seed)[1]):
            workloads_by_site.setdefault(site, []).append(workload)
    # A site that no workload's steps reach is used only by recovery.
    recovery_workloads = [workload for workload in workloads if workload.second_crashes]
    tasks = [
        (site, site_users or recovery_workloads)
        for site, site_users in sorted(workloads_by_site.items())
    ]
    failures = {}
    for (site, _), failure in zip(
        tasks, _map_in_parallel(partial(_omit_site, seed), tasks), strict=True
    ):
        failures[site] = failure
        progress("leaving out flushes and fences", len(failures), len(tasks))
    return failures
