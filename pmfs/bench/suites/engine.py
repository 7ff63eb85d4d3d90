"""The engine's reads and overwrites, against the bare protocol, a lock for the file, and tmpfs."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from functools import partial

from pmfs.base.sizes import format_size
from pmfs.bench import fio, fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.native.loop import EngineFile, Loop
from pmfs.bench.results import Result, Table, Target, compute_ratio
from pmfs.engine.media import Media

_BYTES_PER_THREAD = 8 << 20  # as in FxMark
_LIMIT, _FILE_LOCK = "the limit", "pmfs --lock file"


def _create_loops(
    target: EngineFile | int | Media, blocks: int, block_bytes: int, count: int, writes: bool
) -> list[Loop]:
    """Returns `count` loops over the whole file. On scratch media each has its own blocks."""
    loop = Loop(target, range(blocks), block_bytes, writes_in_four=4 * writes)
    if not isinstance(target, Media):
        return [loop] * count
    parts = threads.partition_blocks(2 * blocks, 2 * count)[::2]
    return [dataclasses.replace(loop, blocks=part) for part in parts]


def run(bench: Bench) -> Iterator[Result]:
    file_bytes = max(bench.choose(32 << 20, 256 << 20), bench.thread_counts[-1] * _BYTES_PER_THREAD)
    seconds, blocks = bench.choose(0.02, 0.25), file_bytes // bench.block_bytes
    with contextlib.ExitStack() as stack:
        targets: dict[str, EngineFile | int | Media] = {
            "pmfs": stack.enter_context(fixtures.create_engine_file(bench, file_bytes)),
            _FILE_LOCK: stack.enter_context(
                fixtures.create_engine_file(bench, file_bytes, lock="file")
            ),
            _LIMIT: stack.enter_context(fixtures.map_scratch_media(bench, 2 * file_bytes)),
        }
        for name, directory in stack.enter_context(fixtures.create_peer_directories(bench)).items():
            targets[name] = fd = os.open(fio.create_test_file(directory, file_bytes), os.O_RDWR)
            stack.callback(os.close, fd)
        rates = {}
        for kind in ("writes", "reads"):
            title = f"Engine, random {format_size(bench.block_bytes)} {kind} in one file"
            table = Table(title, "million/s", "threads")
            variants = {
                f"{name}/{count}": partial(
                    threads.measure_rate,
                    _create_loops(target, blocks, bench.block_bytes, count, kind == "writes"),
                    seconds,
                )
                for count in bench.thread_counts
                for name, target in targets.items()
                if kind == "writes" or name != _LIMIT
            }
            rates[kind] = bench.interleave(table.title, variants)
            for variant, samples in rates[kind].items():
                name, _, count = variant.rpartition("/")
                table.add(count, {name: samples}, 1e-6)
            yield table
    writes, reads = rates.values()
    for title, sampled, top, bottom, goal in (
        ("one writer, against the limit", writes, "pmfs/1", f"{_LIMIT}/1", 0.6),
        ("one writer, against tmpfs", writes, "pmfs/1", "tmpfs/1", 1.5),
        ("two writers, against one", writes, "pmfs/2", "pmfs/1", 1.76),
        ("two readers, against one", reads, "pmfs/2", "pmfs/1", 1.76),
        ("two writers, against --lock file", writes, "pmfs/2", f"{_FILE_LOCK}/2", 1.7),
        ("two writers, against tmpfs", writes, "pmfs/2", "tmpfs/2", 3),
    ):
        if bench.has_default_block and top in sampled and bottom in sampled:
            yield Target(f"engine, {title}", compute_ratio(sampled[top], sampled[bottom]), goal)
