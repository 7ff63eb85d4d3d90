"""`pmfs.SpatialIndex`, the public interface of a named index."""

import bisect
import itertools
import operator
import os
import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pmfs.base.arguments import PATH_ENCODING, PATH_ERRORS, PathArgument, encode_path
from pmfs.base.boxes import (
    LENGTH_TO_EOF,
    RTREE_ENTRY,
    Box,
    BoxArgument,
    convert_to_box,
    pack_boxes,
    validate_range,
)
from pmfs.regions import packed_entries
from pmfs.regions.backend import Backend

# The maximum number of entries in one change, which bounds how long it holds the namespace lock.
_BATCH_ENTRY_COUNT = 4096
_BATCH_BOX_COUNT = 1024
_ENTRY_WORDS = RTREE_ENTRY.size // 8


class Hit(NamedTuple):
    """A byte range of a file. `length` is None if the range extends to the end of the file."""

    path: str
    offset: int
    length: int | None
    box: Box


class SpatialIndex:
    """An index from boxes to byte ranges of files. A box lists its minima and then its maxima.

    `pool.spatial_index` and `pmfs.spatial_index` return one. Each insert and delete is atomic, and
    is durable when it returns. Entries follow their file through renames, and are removed with it.
    """

    def __init__(self, backend: Backend, name: str | bytes, dimensions: int | None) -> None:
        self._backend = backend
        self._name = encode_path(name)
        self.name = os.fsdecode(name)
        self.dimensions = backend.open(
            self._name, None if dimensions is None else operator.index(dimensions)
        )
        box_format = f"{2 * self.dimensions}d{RTREE_ENTRY.size - 32 - 16 * self.dimensions}x"
        self._range_and_box_struct = struct.Struct(f"<16xQQ{box_format}")

    def __repr__(self) -> str:
        return f"<pmfs.SpatialIndex {self.name!r} dimensions={self.dimensions}>"

    def insert(
        self, box: BoxArgument, path: PathArgument, offset: int = 0, length: int | None = None
    ) -> None:
        """Adds an entry with `box` for `length` bytes at `offset` of the regular file at `path`."""
        self._change_entries(self._backend.insert, path, self._pack_entry(box, offset, length))

    def delete(
        self, box: BoxArgument, path: PathArgument, offset: int = 0, length: int | None = None
    ) -> bool:
        """Removes one entry that was inserted with these arguments. Returns whether one existed."""
        return bool(
            self._change_entries(self._backend.delete, path, self._pack_entry(box, offset, length))
        )

    def query(self, box: BoxArgument) -> list[Hit]:
        """Returns the entries that intersect `box`, in no particular order."""
        entries, paths = self._backend.query(self._name, convert_to_box(box, self.dimensions))
        return packed_entries.decode_hits(Hit, entries, paths, self.dimensions)

    def insert_many(
        self,
        boxes: Iterable[BoxArgument],
        paths: PathArgument | Iterable[PathArgument],
        offsets: int | Iterable[int] = 0,
        lengths: int | Iterable[int | None] | None = None,
    ) -> None:
        """Inserts an entry for each of `boxes`, which is a NumPy array or a sequence. Each other
        argument is a single value or one value per box.

        An invalid box or range raises before any change. Each entry is atomic, but the call is not.
        """
        for path, entries in self._pack_batches(boxes, paths, offsets, lengths):
            self._change_entries(self._backend.insert, path, entries)

    def delete_many(
        self,
        boxes: Iterable[BoxArgument],
        paths: PathArgument | Iterable[PathArgument],
        offsets: int | Iterable[int] = 0,
        lengths: int | Iterable[int | None] | None = None,
    ) -> int:
        """Deletes entries, with the arguments of `insert_many`. Returns how many were removed."""
        batches = self._pack_batches(boxes, paths, offsets, lengths)
        return sum(self._change_entries(self._backend.delete, *batch) for batch in batches)

    def query_many(self, boxes: Iterable[BoxArgument]) -> list[list[Hit]]:
        """Returns the hits for each of `boxes`. Threads overlap far more here than in `query`."""
        packed, box_bytes = (
            pack_boxes(_convert_to_list(boxes), self.dimensions),
            16 * self.dimensions,
        )
        results: list[list[Hit]] = []
        while batch := packed[
            box_bytes * len(results) : box_bytes * (len(results) + _BATCH_BOX_COUNT)
        ]:
            entries, paths, searched_count = self._backend.query_many(
                self._name, self.dimensions, batch
            )
            hits = packed_entries.decode_hits(Hit, entries, paths, self.dimensions)
            box_indexes = memoryview(entries).cast("I")[:: 2 * _ENTRY_WORDS].tolist()
            ends = list(map(bisect.bisect, itertools.repeat(box_indexes), range(searched_count)))
            results += map(hits.__getitem__, map(slice, [0, *ends], ends, strict=False))
        return results

    def drop(self) -> None:
        """Removes the index and all its entries. No file is removed."""
        self._backend.drop(self._name)

    def _change_entries(self, method: Any, path: PathArgument, entries: bytes) -> Any:
        if type(path) is str and "\0" not in path:
            encoded = path.encode(PATH_ENCODING, PATH_ERRORS)
        else:
            encoded = encode_path(path)
        try:
            return method(self._name, self.dimensions, encoded, entries)
        except OSError as error:
            error.filename = os.fspath(path)
            raise

    def _pack_entry(self, box: BoxArgument, offset: int, length: int | None) -> bytes:
        validate_range(offset, length)
        stored_length = LENGTH_TO_EOF if length is None else operator.index(length)
        coordinates = convert_to_box(box, self.dimensions)
        return self._range_and_box_struct.pack(operator.index(offset), stored_length, *coordinates)

    def _pack_batches(
        self, boxes: Any, paths: Any, offsets: Any, lengths: Any
    ) -> list[tuple[PathArgument, bytes]]:
        boxes = _convert_to_list(boxes)
        columns = {"paths": paths, "offsets": offsets, "lengths": lengths}
        paths, offsets, lengths = (
            _broadcast_column(*column, len(boxes)) for column in columns.items()
        )
        packed = zip(
            paths, map(self._pack_entry, boxes, offsets, lengths, strict=True), strict=True
        )
        return [
            (path, b"".join(batch))
            for path, rows in itertools.groupby(packed, operator.itemgetter(0))
            for batch in _split_batches(entry for _, entry in rows)
        ]


def _convert_to_list(values: Any) -> list[Any]:
    """Converts `values` to a list. An array's `tolist` is far faster than iterating over it."""
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _broadcast_column(parameter_name: str, values: Any, count: int) -> list[Any]:
    is_single = isinstance(values, str | bytes) or not isinstance(values, Iterable)
    if is_single or getattr(values, "ndim", 1) == 0:
        return [values] * count
    column = _convert_to_list(values)
    if len(column) != count:
        raise ValueError(f"there are {count} boxes but {len(column)} {parameter_name}")
    return column


def _split_batches(entries: Iterator[bytes]) -> Iterator[list[bytes]]:
    while batch := list(itertools.islice(entries, _BATCH_ENTRY_COUNT)):
        yield batch
