"""Pools in which each block is labelled with its inode, index and version, and a model of their
contents."""

import errno
import functools
import random
import stat
import struct
import tempfile
from pathlib import Path
from typing import NamedTuple

from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from tests.check.samples import KEEP_SIZE, PAGE, PUNCH_HOLE, Builder
from tests.support import machine

POOL_BYTES = 12 * 1024**2
_LABEL = struct.Struct("<4sIII")
ZEROS = bytes(PAGE)


class File:
    """An open file, with the expected label of each block. `first` and `count` are in blocks."""

    def __init__(self, builder, path):
        self.builder, self.engine, self.path = builder, builder.engine, path
        self.ino = builder.create_inode(path, stat.S_IFREG)
        self.handle = builder.namespace.open(self.ino)
        self.labels = []  # one per block; None for a hole
        self.version = 0

    def write(self, first, count=1):
        self.version += 1
        labels = [_LABEL.pack(b"data", self.ino, first + i, self.version) for i in range(count)]
        self.engine.write(self.handle, b"".join(map(expand_label, labels)), first * PAGE)
        self.labels += [None] * (first - len(self.labels))
        self.labels[first : first + count] = labels

    def truncate(self, count):
        self.engine.truncate(self.handle, count * PAGE)
        self.labels = (self.labels + [None] * count)[:count]

    def punch(self, first, count):
        self.engine.allocate(self.handle, PUNCH_HOLE | KEEP_SIZE, first * PAGE, count * PAGE)
        self.labels[first : first + count] = [None] * len(self.labels[first : first + count])

    def reserve(self, first, count):
        self.engine.allocate(self.handle, KEEP_SIZE, first * PAGE, count * PAGE)

    def close(self):
        self.builder.namespace.close(self.ino, self.handle)

    def reopen(self):
        self.close()
        self.handle = self.builder.namespace.open(self.ino)

    def remove(self):
        self.close()
        self.builder.namespace.unlink(*self.builder.resolve_parent(self.path))


def expand_label(label):
    return label * (PAGE // _LABEL.size) if label else ZEROS


def run_churn_workload(builder, rng):
    """Returns files whose writes reuse each other's freed pages and those of a temporary file."""
    files = [File(builder, f"/{name}") for name in ("table", "journal", "mixed", "hot", "cleaned")]
    table, journal, mixed, hot, cleaned = files
    table.write(0, 1000)
    hot.write(0, 60)
    for index in rng.sample(range(900), 900):
        cleaned.write(index)
    for _ in range(900):
        cleaned.write(rng.randrange(900))
    cleaned.reopen()
    for step in range(200):
        table.write(rng.randrange(998), rng.choice([1, 1, 1, 3]))
        journal.write(step)
        for _ in range(16):
            hot.write(rng.randrange(4) if step % 40 else rng.randrange(60))
        if step % 2:
            cleaned.write(rng.randrange(900))
        first, count = rng.randrange(300), rng.randint(1, 8)
        change = rng.choices([mixed.write, mixed.punch, mixed.reserve], [6, 1, 1])[0]
        change(first, count)
        if step % 45 == 44:
            mixed.truncate(rng.randrange(200, 330))
        if step % 9 == 0:
            scratch = File(builder, "/scratch")
            scratch.write(0, rng.randint(1, 6))
            scratch.remove()
        if step == 100:
            table.reopen()
    return files


class BlockPool(NamedTuple):
    image: bytes
    labels: dict  # by path


def build_pool(workload, *, crashed=False, data_checksums=False):
    """Builds a pool by calling `workload` with a Builder. `workload` returns the Files to model."""
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as directory:
        path = Path(directory, "pool")
        make_pool(path, POOL_BYTES, data_checksums=data_checksums)
        with Volume.open(path) as volume:
            labels = {file.path: file.labels for file in workload(Builder(volume))}
            image = path.read_bytes()
        return BlockPool(image if crashed else path.read_bytes(), labels)


@functools.lru_cache(maxsize=2)
def build_churned_pool(seed, crashed, data_checksums):
    workload = functools.partial(run_churn_workload, rng=random.Random(seed))
    return build_pool(workload, crashed=crashed, data_checksums=data_checksums)


def read_block(engine, handle, offset):
    try:
        return engine.read(handle, PAGE, offset)
    except OSError as error:
        assert error.errno == errno.EIO
        return None


def read_files(path, names):
    """Returns the blocks of each file in `names` that can be opened. A block that gives EIO is
    None."""
    contents = {}
    with Volume.open(path, read_only=True) as volume:
        for name in names:
            try:
                handle = volume.namespace.open(Builder(volume).resolve_path(name))
                offsets = range(0, volume.engine.get_size(handle), PAGE)
                contents[name] = [read_block(volume.engine, handle, offset) for offset in offsets]
            except OSError as error:
                assert error.errno in (errno.EIO, errno.ENOENT)
    return contents


def verify_blocks(pool, contents, problems):
    """Asserts that each block in `contents` matches `pool`, or is reported in `problems` and gives
    EIO. Returns the count of reported blocks by path."""
    lost = {}
    for name, blocks in contents.items():
        file_problems = [problem for problem in problems if problem.path == name]
        reported = {
            index
            for problem in file_problems
            for offset, length in problem.ranges
            for index in range(offset // PAGE, (offset + length) // PAGE)
        }
        labels = pool.labels[name]
        if len(blocks) != len(labels):
            assert blocks[-1] is None, f"{name} has a wrong size and no error at its end"
            assert any("size" in problem.detail for problem in file_problems), name
        for index, block in enumerate(blocks):
            expected = None if index in reported else expand_label(labels[index])
            if block != expected:
                block_labels = [data and _LABEL.unpack_from(data) for data in (block, expected)]
                raise AssertionError(f"{name}[{index}]: {block_labels[0]}, not {block_labels[1]}")
        lost[name] = len(reported)
    return lost
