"""One R-tree in the pool. `native/rtree/api.h` documents each call."""

import contextlib
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pmfs.base.boxes import RTREE_ENTRY
from pmfs.engine import ffi, lib
from pmfs.engine.engine import Engine
from pmfs.engine.results import check_result

# The maximum number of entries that one word of type, version and bitmap can describe.
NARROW_WIDTH = 55
NAME_MAX = 255

_PADDING = (0.0,) * 8
_ENTRIES = ffi.typeof("struct rtree_entry[]")
_HITS = ffi.typeof("struct rtree_hits *")
_COUNT = ffi.typeof("uint64_t *")


class Entry(NamedTuple):
    ino: int
    generation: int
    offset: int
    length: int
    box: tuple[float, ...]

    def pack(self) -> bytes:
        return RTREE_ENTRY.pack(*self[:4], *self.box, *_PADDING[len(self.box) :])


class WalkResult(NamedTuple):
    pages: bytes  # packed 32-bit page numbers
    entries: int
    recovered_nodes: int


class Progress:
    """A `struct rtree_progress`, which it borrows."""

    def __init__(self, pointer: Any) -> None:
        self.pointer = pointer

    @property
    def processed_count(self) -> int:
        return int(self.pointer.state >> 32)

    @property
    def changed_count(self) -> int:
        return int(self.pointer.state & 0xFFFFFFFF) >> 1

    @property
    def is_pending(self) -> bool:
        return bool(self.pointer.state & 1)

    def begin_step(self) -> None:
        self.pointer.state |= 1

    def resolve_step(self, *, has_happened: bool) -> None:
        self.pointer.state = (self.pointer.state & ~1) + has_happened * (1 << 32 | 1 << 1)


def check_files(engine: Engine, keys: list[int]) -> list[int]:
    """Returns 0 for each of the file `keys` that exists, and otherwise an errno."""
    codes = ffi.new("uint8_t[]", len(keys))
    packed = ffi.from_buffer("uint64_t[]", array("Q", keys))
    lib.rtree_check_files(engine.pointer, packed, len(keys), codes)
    return list(ffi.buffer(codes)[:])


class RTree:
    """Every call releases the GIL. The tree must not be used after its engine is closed."""

    def __init__(self, engine: Engine, anchor_page: int) -> None:
        anchor, opened = ffi.new("struct rtree_anchor *"), ffi.new("struct rtree **")
        check_result(lib.rtree_open(engine.pointer, anchor_page, anchor, opened))
        self.pointer = ffi.gc(opened[0], lib.rtree_close)
        self.anchor_page = anchor_page
        self.next_page: int = anchor.next_page
        self.dimensions: int = anchor.dimensions
        self.width: int = anchor.width
        self.owner_uid: int = anchor.owner_uid
        self.name: bytes = ffi.buffer(anchor.name, anchor.name_length)[:]
        self.infinite_box = (-float("inf"),) * self.dimensions + (float("inf"),) * self.dimensions

    @classmethod
    def create(
        cls,
        engine: Engine,
        name: bytes,
        dimensions: int,
        *,
        width: int | None = None,
        owner_uid: int = 0,
        next_page: int = 0,
    ) -> RTree:
        """Creates an empty tree to which nothing points yet.

        Each node has `width` entries, and as many pages as those need.
        """
        width = width or min(lib.rtree_get_capacity(dimensions, 1), NARROW_WIDTH)
        sizes = range(1, lib.RTREE_MAX_NODE_PAGES + 1)
        anchor = {
            "dimensions": dimensions,
            "width": width,
            "node_pages": next(
                (
                    page_count
                    for page_count in sizes
                    if lib.rtree_get_capacity(dimensions, page_count) >= width
                ),
                0,
            ),
            "owner_uid": owner_uid,
            "name_length": len(name),
            "name": list(name),
            "next_page": next_page,
        }
        return cls(engine, check_result(lib.rtree_create(engine.pointer, [anchor])))

    def set_style(
        self, *, copies_on_write: bool = False, searches_with_locks: bool = False
    ) -> None:
        lib.rtree_set_style(self.pointer, copies_on_write, searches_with_locks)

    def set_next(self, page: int) -> None:
        check_result(lib.rtree_set_next(self.pointer, page))
        self.next_page = page

    def insert(self, entries: Any) -> None:
        """Inserts the packed `entries`. An OSError has the number inserted in its `done`."""
        self._apply_entries(lib.rtree_insert, entries)

    def delete(self, entries: Any) -> int:
        """Deletes the packed `entries`, and returns how many were present."""
        return self._apply_entries(lib.rtree_delete, entries)

    @contextlib.contextmanager
    def record_progress(self, progress: Progress) -> Iterator[None]:
        """Has the inserts and deletes in the block update `progress`."""
        lib.rtree_set_progress(self.pointer, progress.pointer)
        try:
            yield
        finally:
            lib.rtree_set_progress(self.pointer, ffi.NULL)

    def contains_pending_entry(self, progress: Progress) -> bool:
        """Returns whether the tree has the very entry of `progress`, and not only an equal one."""
        entry = progress.pointer.entry
        hits = self.search(list(entry.box)[: 2 * self.dimensions])
        return any(
            (hit.serial, hit.ino_or_page, hit.offset)
            == (entry.serial, entry.ino_or_page, entry.offset)
            for hit in ffi.from_buffer(_ENTRIES, hits)
        )

    def search(self, box: Sequence[float]) -> bytes:
        """Returns the packed entries that intersect `box`."""
        hits = ffi.new(_HITS)
        try:
            check_result(lib.rtree_search(self.pointer, box, hits))
            return bytes(ffi.buffer(hits.entries, hits.count * RTREE_ENTRY.size))
        finally:
            lib.rtree_hits_free(hits)

    def search_many(self, boxes: bytes) -> tuple[bytes, int]:
        """Searches for the first of `boxes`, which are packed doubles, until it has enough hits.

        Returns the hits, each with the index of its box, and the number of boxes searched.
        """
        hits, coordinates = ffi.new(_HITS), ffi.from_buffer("double[]", boxes)
        try:
            count = len(coordinates) // (2 * self.dimensions)
            done_count = check_result(lib.rtree_search_many(self.pointer, coordinates, count, hits))
            return bytes(ffi.buffer(hits.entries, hits.count * RTREE_ENTRY.size)), done_count
        finally:
            lib.rtree_hits_free(hits)

    def unpack(self, entries: bytes) -> Iterator[Entry]:
        end = 4 + 2 * self.dimensions
        for fields in RTREE_ENTRY.iter_unpack(entries):
            yield Entry(fields[0], fields[1], fields[2], fields[3], fields[4:end])

    def is_empty(self) -> bool:
        return bool(check_result(lib.rtree_is_empty(self.pointer)))

    def walk(self, *, recovers: bool = False, checks_entries: bool = False) -> WalkResult:
        """Returns the tree's pages and counts.

        `recovers` first completes the node updates that a crash interrupted. `checks_entries` also
        verifies the leaves and the anchor.
        """
        result = ffi.new("struct rtree_pages *", {"checks_entries": checks_entries})
        try:
            check_result(lib.rtree_walk(self.pointer, recovers, result))
            pages = bytes(ffi.buffer(result.pages, 4 * result.count))
            return WalkResult(pages, result.entries, result.recovered_nodes)
        finally:
            lib.rtree_pages_free(result)

    def free_pages(self) -> None:
        check_result(lib.rtree_free_pages(self.pointer))

    def _apply_entries(self, function: Callable[..., int], entries: Any) -> int:
        done = ffi.new(_COUNT)
        rows = ffi.from_buffer(_ENTRIES, entries)
        if result := function(self.pointer, rows, len(rows), done):
            try:
                check_result(result)
            except OSError as error:
                ffi.release(rows)  # the traceback would keep the caller's buffer locked
                vars(error)["done"] = done[0]
                raise
        count: int = done[0]
        return count
