"""Compares replacing ten files in a transaction with write, fsync and rename on a mount."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Note, Result, Table, Target, compute_ratio
from pmfs.errors import PoolError
from pmfs.library.pool import Pool

_NAMES = [f"file-{number}" for number in range(10)]
_FILE_BYTES, _POOL_BYTES = 1024, 32 << 20
_TRANSACTION, _RENAME = "one transaction, in the library", "write, fsync and rename, on a mount"


def _commit(pool: Pool, data: bytes) -> None:
    with pool.transaction() as tx:
        for name in _NAMES:
            tx.write_bytes(name, data)


def _read(pool: Pool, name: str) -> bytes:
    with pool.open(name, "rb") as file:
        return file.read()


def _rename_each(directory: Path, data: bytes) -> None:
    for name in _NAMES:
        fd = os.open(f"{directory}/{name}.new", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        try:
            os.write(fd, data)
            os.fsync(fd)
        finally:
            os.close(fd)
        os.rename(f"{directory}/{name}.new", f"{directory}/{name}")


def _time_replacement(
    replace: Callable[[bytes], None], read: Callable[[str], bytes], repetitions: int
) -> float:
    contents = [os.urandom(_FILE_BYTES) for _ in range(repetitions)]
    start_time = time.perf_counter()
    for data in contents:
        replace(data)
    seconds = (time.perf_counter() - start_time) / repetitions
    if any(read(name) != contents[-1] for name in _NAMES):
        raise PoolError(errno.EIO, "a file does not hold what was written to it")
    return seconds


def compare(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing(fuse=True):
        yield Note(f"transactions of files were left out: {missing}")
        return
    table, repetitions = Table("Replacing ten files of 1 KiB", "ms"), bench.choose(2, 10)
    with (
        fixtures.create_pool(bench, _POOL_BYTES) as path,
        Pool.open(path) as pool,
        fixtures.mount_new_pool(bench, _POOL_BYTES) as mount,
    ):
        variants = {
            _TRANSACTION: partial(
                _time_replacement, partial(_commit, pool), partial(_read, pool), repetitions
            ),
            _RENAME: partial(
                _time_replacement,
                partial(_rename_each, mount.path),
                lambda name: (mount.path / name).read_bytes(),
                repetitions,
            ),
        }
        samples = bench.interleave(table.title, variants)
    table.add("all ten", samples, 1e3)
    yield table
    gain = compute_ratio(samples[_RENAME], samples[_TRANSACTION])
    yield Target("ten small files: a transaction's speed against fsync and rename", gain, 2)
