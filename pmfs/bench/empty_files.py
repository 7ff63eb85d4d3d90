"""Many files in one engine."""

import contextlib
import stat
from collections.abc import Iterator
from typing import Any

from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume


@contextlib.contextmanager
def create_empty_files(
    bench: Bench, count: int, pool_bytes: int, **options: Any
) -> Iterator[tuple[Volume, range]]:
    """Yields a new pool and the inode numbers of its `count` files. `options` go to
    `Volume.open`."""
    with fixtures.create_pool(bench, pool_bytes) as path, Volume.open(path, **options) as volume:
        inos = [
            volume.namespace.create(ROOT, b"%d" % number, stat.S_IFREG | 0o600, Creator(0, 0)).ino
            for number in range(count)
        ]
        yield volume, range(inos[0], inos[-1] + 1)
