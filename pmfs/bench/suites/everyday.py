"""Everyday jobs of unmodified programs, against ext4 in memory, passthrough_hp and tmpfs."""

import contextlib
import errno
import itertools
import os
import sys
import sysconfig
import tarfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from pmfs.bench import capacity, fixtures, library_names, peers, shell
from pmfs.bench.applications import Variant
from pmfs.bench.bench import Bench
from pmfs.bench.jobs import JOBS, MOUNT, RUN, TMPFS, Job
from pmfs.bench.results import Note, Result, Samples, Table, Target, compute_ratio
from pmfs.errors import PoolError

_MOUNT_GOAL = 0.95  # no job should be slower under `pmfs run` than on the mount


def _create_archive(path: Path, count: int) -> None:
    """Writes a tar file of `count` sources of Python's standard library, repeated if needed."""
    library = Path(sysconfig.get_path("stdlib"))
    sources: list[Path] = []
    for directory, subdirectories, names in os.walk(library):
        subdirectories[:] = sorted(
            name for name in subdirectories if not name.endswith("-packages")
        )
        sources += [Path(directory, name) for name in sorted(names) if name.endswith(".py")]
    sources = list(filter(Path.is_file, sources))
    with tarfile.open(path, "w", dereference=True, format=tarfile.GNU_FORMAT) as archive:
        for number, source in zip(range(count), itertools.cycle(sources)):
            archive.add(source, f"tree/{number // len(sources)}/{source.relative_to(library)}")


def time_job(job: Job, name: str, variant: Variant, variables: Mapping[str, str]) -> float:
    with fixtures.create_directory(variant.directory) as directory:
        try:
            if job.prepare:
                shell.time_command(job.prepare, directory, variables)
            elapsed = shell.time_command(job.command, directory, variables, variant.prefix)
            shell.time_command(job.check, directory, variables)
        except PoolError as error:
            raise PoolError(errno.EIO, f"{job.title}, on {name}: {error.strerror}") from None
    return elapsed


def create_targets(job: Job, seconds: Samples) -> Iterator[Target]:
    """Yields the targets for the speed of `job` under `pmfs run`."""
    for peer, goal in (MOUNT, _MOUNT_GOAL), (TMPFS, job.tmpfs_goal):
        if goal:
            speed = compute_ratio(seconds[peer], seconds[RUN])
            yield Target(f"{job.title}: speed on {RUN} against {peer}", speed, goal)


def _compare_programs(bench: Bench) -> Iterator[Result]:
    size_bytes, rounds = bench.choose(32 << 20, 384 << 20), bench.choose_rounds(1, 3)
    capacity.require_memory(4 * size_bytes)  # the pool, ext4's image, and a peer's files and cache
    capacity.require_space(bench.tmpfs, 2 * size_bytes)
    table = Table("Everyday jobs", "ms")
    targets: list[Target] = []
    with contextlib.ExitStack() as stack:
        mount = stack.enter_context(fixtures.mount_new_pool(bench, size_bytes)).path
        others: dict[str, Path] = {}
        yield from peers.mount_peers(
            stack, bench, others, peers.CACHING_PASSTHROUGH, peers.create_ext4_peer(size_bytes)
        )
        variants = {MOUNT: Variant(mount), RUN: Variant(mount, fixtures.RUN)}
        variants |= {name: Variant(path) for name, path in others.items()}
        tree = stack.enter_context(fixtures.create_directory(bench.tmpfs)) / "tree.tar"
        _create_archive(tree, bench.choose(*JOBS["untar"].counts))
        for job in map(JOBS.__getitem__, bench.jobs or JOBS):
            if missing := fixtures.describe_missing(*job.programs):
                yield Note(f"left out {job.title}: {missing}")
                continue
            count = bench.choose(*job.counts)
            variables = {"COUNT": str(count), "PYTHON": sys.executable, "TREE": str(tree)}
            runs = {
                n: partial(time_job, job, n, variant, variables) for n, variant in variants.items()
            }
            seconds = bench.interleave(job.title, runs, rounds)
            # A row for each job, since there are more of them than fit across a terminal.
            for name, samples in seconds.items():
                table.add(name, {job.title: samples}, 1e3)
            targets += create_targets(job, seconds)
    if table.rows:
        yield table
    yield from targets


def run(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing(fuse=True):
        yield Note(f"left out everyday programs: {missing}")
    else:
        yield from _compare_programs(bench)
    if not bench.jobs or "names" in bench.jobs:
        yield from library_names.compare_with_tmpfs(bench)
