"""MPI ranks write one checkpoint file and read it back, as HACC-IO does."""

import importlib.util
import json
import os
import re
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from pmfs.bench import applications, fixtures, hacc
from pmfs.bench.applications import Variant
from pmfs.bench.bench import Bench
from pmfs.bench.results import Note, Result, Table

_GET_OPEN_MPI = "install Open MPI (Debian: openmpi-bin)"


def _get_open_mpi_version() -> int | None:
    if fixtures.describe_missing("mpirun"):
        return None
    match = re.search(r"\(Open MPI\) (\d+)", fixtures.run_command(["mpirun", "--version"]))
    return int(match[1]) if match else None


def _create_launcher(version: int) -> list[str]:
    """Returns the mpirun command for local ranks that communicate through shared memory."""
    settings = {"pml": "ob1", "btl": "self,vader" if version < 5 else "self,sm"}
    if version < 5:  # this launcher requires an interface, and would otherwise look for ssh
        settings |= {"oob_tcp_if_include": "lo", "plm": "isolated"}
    command = ["mpirun", "--quiet", "--oversubscribe", "--bind-to", "none"]
    if os.geteuid() == 0:
        command.append("--allow-run-as-root")
    return command + [word for setting in settings.items() for word in ("--mca", *setting)]


def _create_command(launcher: list[str], ranks: int, file_bytes: int, directory: Path) -> list[str]:
    particles = file_bytes // hacc.PARTICLE_BYTES // ranks
    rank = [sys.executable, hacc.__file__, str(directory / "checkpoint"), str(particles)]
    return [*launcher, "-n", str(ranks), *rank]


def _measure(
    launcher: list[str], ranks: int, file_bytes: int, variant: Variant
) -> dict[str, float]:
    with fixtures.create_directory(variant.directory) as directory:
        output = fixtures.run_command(
            [*variant.prefix, *_create_command(launcher, ranks, file_bytes, directory)]
        )
    outcome: dict[str, float] = json.loads(output.splitlines()[-1])
    return outcome


def run(bench: Bench) -> Iterator[Result]:
    version = _get_open_mpi_version()
    missing = [
        fixtures.describe_missing(fuse=True),
        None if version else _GET_OPEN_MPI,
        None if importlib.util.find_spec("mpi4py") else "pip install 'pmfs[mpi]'",
    ]
    if not version or any(missing):
        yield Note(f"left out the MPI checkpoint: {'; '.join(filter(None, missing))}")
        return
    launcher = _create_launcher(version)
    file_bytes, rounds = bench.choose(16 << 20, 256 << 20), bench.choose_rounds(1, 3)
    tables = {
        "checkpoint": Table("HACC-style checkpoint to one file", "GB/s", "ranks"),
        "restart": Table("HACC-style restart from one file", "GB/s", "ranks"),
    }
    with applications.open_variants(bench, file_bytes) as variants:
        counted = partial(_create_command, launcher, bench.thread_counts[-1], file_bytes)
        routes = applications.count_routes("Checkpoint", variants, {"pread and pwrite": counted})
        for ranks in applications.get_worker_counts(bench):
            measure = partial(_measure, launcher, ranks, file_bytes)
            runs = {name: partial(measure, variant) for name, variant in variants.items()}
            outcomes = bench.interleave(f"checkpoint, {ranks} ranks", runs, rounds)
            for phase, table in tables.items():
                rates = {
                    name: [outcome["bytes"] / outcome[phase] for outcome in outcomes[name]]
                    for name in variants
                }
                table.add(ranks, rates, 1e-9)
    yield from tables.values()
    yield routes
