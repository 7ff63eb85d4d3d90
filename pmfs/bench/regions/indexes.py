"""The public index and its peers, each filled with the same boxes, which are numbered from 0.

The peers have the lighter task: they keep and return only a box's number. pmfs keeps that as the
offset in one of a hundred files, and returns it with the path, the length and the box.
"""

import contextlib
import importlib
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pmfs.base.boxes import Box
from pmfs.bench.regions.datasets import DIMENSIONS
from pmfs.library.pool import Pool

_FILES = 100
_PATHS = [f"run/step-{number:02}.h5" for number in range(_FILES)]
_BOXES_PER_BATCH = 50  # of one file
_POOL_BYTES_PER_BOX = 200
_SPARE_BYTES = 16 << 20
_CACHE_BYTES = 256 << 20  # large enough for a peer's whole tree, as the pool's mapping is for ours


class MissingPeerError(Exception):
    """A peer is not installed. The message says how to install it."""


class Index(NamedTuple):
    insert: Callable[[int, Box], object]
    query: Callable[[Box], list[Any]]
    get_number: Callable[[Any], int]  # returns the box number of a hit
    query_with_boxes: Callable[[Box], list[Any]] | None = None
    query_many: Callable[[Sequence[Box]], list[Any]] | None = None


@contextlib.contextmanager
def open_pmfs_index(directory: Path, boxes: Sequence[Box]) -> Iterator[Index]:
    with Pool.create(directory / "pool", _POOL_BYTES_PER_BOX * len(boxes) + _SPARE_BYTES) as pool:
        pool.mkdir("run")
        for path in _PATHS:
            pool.open(path, "wb").close()
        index = pool.spatial_index("bench", DIMENSIONS)
        for first in range(0, len(boxes), _BOXES_PER_BATCH):
            row = boxes[first : first + _BOXES_PER_BATCH]
            path = _PATHS[first // _BOXES_PER_BATCH % _FILES]
            index.insert_many(row, path, range(first, first + len(row)), 1)
        yield Index(
            lambda number, box: index.insert(box, _PATHS[number % _FILES], number, 1),
            lambda box: index.query(box),  # adds a Python frame, as each peer's query has
            lambda hit: hit.offset,
            query_many=index.query_many,
        )


@contextlib.contextmanager
def open_sqlite_index(directory: Path, boxes: Sequence[Box]) -> Iterator[Index]:
    insert = "INSERT INTO boxes (id, x0, y0, z0, x1, y1, z1) VALUES (?, ?, ?, ?, ?, ?, ?)"
    touching = "x1 >= ? AND y1 >= ? AND z1 >= ? AND x0 <= ? AND y0 <= ? AND z0 <= ?"
    select, select_all = (
        f"SELECT {columns} FROM boxes WHERE {touching}" for columns in ("id", "*")
    )
    # With no isolation level, each statement outside BEGIN is a commit.
    with contextlib.closing(sqlite3.connect(directory / "db", isolation_level=None)) as database:
        cursor = database.cursor()
        try:
            cursor.execute("CREATE VIRTUAL TABLE boxes USING rtree(id, x0, x1, y0, y1, z0, z1)")
        except sqlite3.OperationalError as error:
            if "no such module" not in str(error):
                raise
            raise MissingPeerError("this Python's sqlite3 was built without R*Tree") from None
        cursor.execute(f"PRAGMA cache_size = -{_CACHE_BYTES >> 10}")
        cursor.execute("BEGIN")
        cursor.executemany(insert, ((number, *box) for number, box in enumerate(boxes)))
        cursor.execute("COMMIT")
        cursor.execute("PRAGMA journal_mode = WAL")
        cursor.execute("PRAGMA synchronous = FULL")
        yield Index(
            lambda number, box: cursor.execute(insert, (number, *box)),
            lambda box: cursor.execute(select, box).fetchall(),
            lambda row: row[0],
            lambda box: cursor.execute(select_all, box).fetchall(),
        )


@contextlib.contextmanager
def open_libspatialindex_index(directory: Path, boxes: Sequence[Box]) -> Iterator[Index]:
    """Yields a bulk-loaded index. Its inserts are never flushed, so they are not durable."""
    try:
        rtree, numpy = importlib.import_module("rtree.index"), importlib.import_module("numpy")
    except ImportError:
        raise MissingPeerError("install the extra `bench`") from None
    settings = rtree.Property(dimension=DIMENSIONS, buffering_capacity=_CACHE_BYTES // 4096)
    coordinates = numpy.array(boxes)
    arrays = (numpy.arange(len(boxes)), coordinates[:, :DIMENSIONS], coordinates[:, DIMENSIONS:])
    index = rtree.Index(str(directory / "index"), arrays, properties=settings)
    with contextlib.closing(index):
        yield Index(
            lambda number, box: index.insert(number, box),
            lambda box: list(index.intersection(box)),
            int,
        )
