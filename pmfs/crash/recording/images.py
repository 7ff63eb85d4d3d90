"""What the media could hold if power failed at each point of a trace.

On DAX a store reaches the media a cache line at a time, in any order, and 8 bytes at a time within
a line. It is safe once a thread has flushed it and then fenced. In msync mode the unit is the page,
as it was after any store, and an msync is a flush of its pages and a fence.
"""

import itertools
import mmap
import os
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pmfs.base import linux
from pmfs.crash.recording.trace import Event, Expectation, Fence, Flush, Store
from pmfs.engine.media import PAGE_BYTES, Persistence

_LINE_BYTES = 64
_MAX_EXHAUSTIVE_FRAGMENTS = 4

_LOST_OR_KEPT = bytes(128) + b"\xff" * 128

# An offset, the data, and for a torn write a mask of the bits that retain their old value.
_Writes = list[tuple[int, bytes, int]]


@dataclass(eq=False)
class _Fragment:
    """The part of a store that lies in one cache line or page, and is not yet durable."""

    store: int
    offset: int
    data: bytes
    flushed_by: set[int] = field(default_factory=set)


class CrashImage(NamedTuple):
    expectation: Expectation
    where: str
    digest: int
    is_sampled: bool  # false for an image that is generated with every seed
    durable_fd: int
    changed_pages: dict[int, bytes]

    def build(self) -> mmap.mmap:
        image = mmap.mmap(self.durable_fd, 0, mmap.MAP_PRIVATE)
        for offset, page in self.changed_pages.items():
            image[offset : offset + PAGE_BYTES] = page
        return image


class ImageGenerator:
    """Generates the crash images of a trace that starts from `image`.

    `samples` is the number of random images at each crash point. The flushes and fences of the site
    `omitted` are ignored.
    """

    def __init__(
        self,
        image: bytes,
        persistence: Persistence,
        rng: random.Random,
        samples: int,
        omitted: str | None = None,
    ) -> None:
        self._is_msync = persistence is Persistence.MSYNC
        self._rng, self._samples, self._omitted = rng, samples, omitted
        # A crash image is a private mapping of this file, so it costs only the pages that it
        # changes.
        self._fd = linux.memfd_create("pmfs-crash")
        os.write(self._fd, image)
        self._durable = mmap.mmap(self._fd, 0)
        self._current = bytearray(image)
        self._pending: list[_Fragment] = []
        # The sum of the hashes of all pages, so that a changed image need not be hashed whole.
        self._hashes = {
            page_offset: hash((page_offset, image[page_offset : page_offset + PAGE_BYTES]))
            for page_offset in range(0, len(image), PAGE_BYTES)
        }
        self._digest = sum(self._hashes.values())

    def __enter__(self) -> ImageGenerator:
        return self

    def __exit__(self, *_: object) -> None:
        self._durable.close()
        os.close(self._fd)

    def generate_images(self, events: list[Event], first_step: int = 0) -> Iterator[CrashImage]:
        """Yields the images of `events` from `first_step` on. Each is valid until the next."""
        expectation = Expectation(-1, "", [], False)
        for index, event in enumerate(events):
            where = None
            if isinstance(event, Store):
                self._apply_store(index, event)
            elif isinstance(event, Flush):
                self._apply_flush(event)
            elif isinstance(event, Fence):
                where = f"{expectation.label}, at {event.site}"
            else:
                expectation = event
                where = event.label if event.is_return else None
            if where and expectation.step >= first_step:
                for is_sampled, writes in self._generate_writes():
                    pages = self._compute_pages(writes)
                    digest = self._compute_digest(pages)
                    yield CrashImage(expectation, where, digest, is_sampled, self._fd, pages)
            if isinstance(event, Fence) and event.site != self._omitted:
                self._apply_fence(event)

    def _apply_store(self, index: int, store: Store) -> None:
        unit = PAGE_BYTES if self._is_msync else _LINE_BYTES
        end = store.offset + len(store.data)
        self._current[store.offset : end] = store.data
        for start in range(store.offset - store.offset % unit, end, unit):
            low, high = start, start + unit
            if not self._is_msync:
                low, high = max(low, store.offset), min(high, end)
            self._pending.append(_Fragment(index, low, bytes(self._current[low:high])))

    def _apply_flush(self, flush: Flush) -> None:
        """Marks the stores in the range of `flush`. Other bytes of their lines stay unflushed."""
        if flush.site == self._omitted:
            return
        for fragment in self._pending:
            if flush.offset <= fragment.offset <= flush.offset + flush.size - len(fragment.data):
                fragment.flushed_by.add(flush.thread)

    def _apply_fence(self, fence: Fence) -> None:
        """Makes durable each pending store that the thread of `fence` has flushed."""
        pending_by_line: dict[int, list[_Fragment]] = {}
        writes, still_pending = [], []
        for fragment in self._pending:
            line = fragment.offset // _LINE_BYTES
            if fence.thread in fragment.flushed_by:
                writes.append((fragment.offset, fragment.data, 0))
                for older in pending_by_line.get(line, ()):
                    _supersede(older, fragment)
            else:
                pending_by_line.setdefault(line, []).append(fragment)
                still_pending.append(fragment)
        self._pending = still_pending
        pages = self._compute_pages(writes)
        self._digest = self._compute_digest(pages)
        for page_offset, page in pages.items():
            self._durable[page_offset : page_offset + PAGE_BYTES], self._hashes[page_offset] = (
                page,
                hash((page_offset, page)),
            )

    def _compute_pages(self, writes: _Writes) -> dict[int, bytes]:
        pages: dict[int, bytearray] = {}
        for offset, data, lost_mask in writes:
            start = offset - offset % PAGE_BYTES
            if start not in pages:
                pages[start] = bytearray(self._durable[start : start + PAGE_BYTES])
            page, byte_range = pages[start], slice(offset - start, offset - start + len(data))
            page[byte_range] = (
                _merge_bytes(page[byte_range], data, lost_mask) if lost_mask else data
            )
        return {page_offset: bytes(page) for page_offset, page in pages.items()}

    def _compute_digest(self, pages: dict[int, bytes]) -> int:
        return self._digest + sum(
            hash((page_offset, page)) - self._hashes[page_offset]
            for page_offset, page in pages.items()
        )

    def _generate_writes(self) -> Iterator[tuple[bool, _Writes]]:
        fragments = [
            fragment
            for fragment in self._pending
            if fragment.data
            != self._durable[fragment.offset : fragment.offset + len(fragment.data)]
        ]
        for subset in self._generate_subsets(fragments):
            yield False, _create_whole_writes(subset)
        for _ in range(self._samples if len(fragments) > _MAX_EXHAUSTIVE_FRAGMENTS else 0):
            probability = self._rng.choice((0.1, 0.5, 0.9))
            yield (
                True,
                _create_whole_writes(
                    fragment for fragment in fragments if self._rng.random() < probability
                ),
            )
        by_store = [list(group) for _, group in itertools.groupby(fragments, lambda p: p.store)]
        for _ in range(self._samples if fragments else 0):
            yield True, self._create_torn_writes(fragments, by_store)

    def _generate_subsets(self, fragments: list[_Fragment]) -> Iterator[list[_Fragment]]:
        if len(fragments) <= _MAX_EXHAUSTIVE_FRAGMENTS:
            for mask in itertools.product((False, True), repeat=len(fragments)):
                yield list(itertools.compress(fragments, mask))
            return
        yield []
        yield fragments
        # A missing fence is most visible when one whole store is early or late.
        stores = sorted({fragment.store for fragment in fragments})
        for store in self._rng.sample(stores, min(len(stores), 2 * self._samples)):
            yield [fragment for fragment in fragments if fragment.store == store]
            yield [fragment for fragment in fragments if fragment.store != store]

    def _create_torn_writes(
        self, fragments: list[_Fragment], by_store: list[list[_Fragment]]
    ) -> _Writes:
        """Tears up to three of `fragments`.

        Each store is equally likely to be chosen, so that long stores do not hide short ones.
        """
        rng = self._rng
        torn = {rng.choice(rng.choice(by_store)) for _ in range(rng.randint(1, 3))}
        probability, writes = rng.choice((0.5, 1.0)), []
        for fragment in fragments:
            if fragment in torn:
                writes.append((fragment.offset, fragment.data, _create_tear_mask(fragment, rng)))
            elif rng.random() < probability:
                writes.append((fragment.offset, fragment.data, 0))
        return writes


def _create_whole_writes(fragments: Iterable[_Fragment]) -> _Writes:
    return [(fragment.offset, fragment.data, 0) for fragment in fragments]


def _create_tear_mask(fragment: _Fragment, rng: random.Random) -> int:
    """Returns a mask that selects each aligned 8-byte word of `fragment` with probability 0.5."""
    start = fragment.offset % 8
    end = start + len(fragment.data)
    words = rng.randbytes(-(-end // 8)).translate(_LOST_OR_KEPT)
    mask = bytearray(8 * len(words))
    for byte in range(8):
        mask[byte::8] = words
    return int.from_bytes(mask[start:end], "little")


def _merge_bytes(old: bytearray, new: bytes, lost_mask: int) -> bytes:
    mixed = int.from_bytes(old, "little") & lost_mask | int.from_bytes(new, "little") & ~lost_mask
    return mixed.to_bytes(len(new), "little")


def _supersede(older: _Fragment, newer: _Fragment) -> None:
    """Copies the durable `newer` into the pending `older` where they overlap, so that `older`
    cannot undo it."""
    low = max(older.offset, newer.offset)
    high = min(older.offset + len(older.data), newer.offset + len(newer.data))
    if low < high:
        data = bytearray(older.data)
        data[low - older.offset : high - older.offset] = newer.data[
            low - newer.offset : high - newer.offset
        ]
        older.data = bytes(data)
