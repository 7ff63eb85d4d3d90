"""RocksDB's own db_bench, at nine random reads to one random write."""

import errno
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pmfs.bench import applications, fixtures
from pmfs.bench.applications import Variant
from pmfs.bench.bench import Bench
from pmfs.bench.results import Note, Result, Table
from pmfs.errors import PoolError

_VALUE_BYTES = 100
_SPACE_BYTES_PER_KEY = 3 * _VALUE_BYTES  # with its key and a compaction's copy
_WRITE_BUFFER_BYTES = 4 << 20
_CACHE_BYTES_PER_KEY = 8
# RocksDB calls readahead(2) on each table that it opens, and a file in the page cache is read
# through the kernel even under `pmfs run`. With direct reads it makes no such call.
_DIRECT = "pmfs run, direct reads"
_RATE = re.compile(r"^readrandomwriterandom\s*:.*?(\d+) ops/sec", re.MULTILINE)


def _create_command(directory: Path, keys: int, **options: object) -> list[str]:
    options |= {
        "db": directory,
        "num": keys,
        "value_size": _VALUE_BYTES,
        "write_buffer_size": _WRITE_BUFFER_BYTES,
        "cache_size": keys * _CACHE_BYTES_PER_KEY,
        "compression_type": "none",
        "progress_reports": "false",
        "seed": 1,
    }
    return ["db_bench", *(f"--{name}={value}" for name, value in options.items())]


@dataclass(frozen=True)
class _Workload:
    original: Path  # every run gets a fresh copy of this database
    keys: int
    operations: int

    def fill(self) -> None:
        """The flush puts every key in a table file, where reads must find it."""
        options = {"benchmarks": "fillseq,flush", "disable_wal": "true"}
        fixtures.run_command(_create_command(self.original, self.keys, **options))

    def prepare(self, threads: int, directory: Path, direct: bool = False) -> list[str]:
        for file in self.original.iterdir():
            (directory / file.name).write_bytes(file.read_bytes())
        return _create_command(
            directory,
            self.keys,
            benchmarks="readrandomwriterandom",
            readwritepercent=90,
            use_existing_db="true",
            reads=self.operations // threads,
            threads=threads,
            use_direct_reads=str(direct).lower(),
        )

    def measure(self, threads: int, variant: Variant, direct: bool = False) -> float:
        with fixtures.create_directory(variant.directory) as directory:
            command = self.prepare(threads, directory, direct)
            return parse_rate(fixtures.run_command([*variant.prefix, *command]))


def parse_rate(output: str) -> float:
    if not (match := _RATE.search(output)):
        raise PoolError(errno.EIO, "db_bench printed no rate for readrandomwriterandom")
    return float(match[1])


def run(bench: Bench) -> Iterator[Result]:
    no_program = (
        fixtures.describe_missing("db_bench") and "install db_bench (Debian: rocksdb-tools)"
    )
    if missing := no_program or fixtures.describe_missing(fuse=True):
        yield Note(f"left out RocksDB: {missing}")
        return
    keys, operations = bench.choose((10_000, 2_000), (500_000, 30_000))
    rounds = bench.choose_rounds(1, 3)
    table = Table("RocksDB db_bench, 9 reads to 1 write", "thousand/s", "threads")
    with (
        applications.open_variants(
            bench, keys * _SPACE_BYTES_PER_KEY + 4 * _WRITE_BUFFER_BYTES
        ) as variants,
        fixtures.create_directory(bench.tmpfs) as original,
    ):
        workload = _Workload(original, keys, operations)
        workload.fill()
        counted = partial(workload.prepare, bench.thread_counts[-1])
        commands = {"default": counted, "direct reads": partial(counted, direct=True)}
        routes = applications.count_routes("db_bench", variants, commands)
        for threads in applications.get_worker_counts(bench):
            measure = partial(workload.measure, threads)
            runs = {name: partial(measure, variant) for name, variant in variants.items()}
            runs[_DIRECT] = partial(measure, variants[applications.PRELOADED], direct=True)
            table.add(threads, bench.interleave(f"RocksDB, {threads} threads", runs, rounds), 1e-3)
    yield table
    yield routes
