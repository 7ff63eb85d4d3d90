"""Arithmetic on ranges of bytes or pages. Every range has a step of 1, and may be empty."""

import struct
from collections.abc import Iterable, Iterator

_EXTENT = struct.Struct("<II")


def intersect_ranges(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def has_overlap(first: range, second: range) -> bool:
    return bool(intersect_ranges(first, second))


def merge_ranges(ranges: Iterable[range]) -> list[range]:
    """Returns the union of `ranges` as non-empty, non-adjacent ranges in ascending order."""
    merged: list[range] = []
    for span in sorted(filter(None, ranges), key=lambda span: span.start):
        if merged and span.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, span.stop))
        else:
            merged.append(span)
    return merged


def group_into_ranges(numbers: Iterable[int]) -> list[range]:
    """Returns the runs of consecutive integers in `numbers`, in ascending order."""
    return merge_ranges(range(number, number + 1) for number in numbers)


def find_gaps(ranges: Iterable[range], bounds: range) -> Iterator[range]:
    """Yields, in ascending order, the parts of `bounds` that none of `ranges` covers."""
    start = bounds.start
    for span in merge_ranges(intersect_ranges(span, bounds) for span in ranges):
        if start < span.start:
            yield range(start, span.start)
        start = span.stop
    if start < bounds.stop:
        yield range(start, bounds.stop)


def align_range(span: range, alignment: int) -> range:
    """Rounds the start of `span` down, and its end up, to multiples of `alignment`."""
    return range(span.start - span.start % alignment, span.stop + -span.stop % alignment)


def get_covering_blocks(span: range, block_size: int) -> range:
    """Returns the indexes of the blocks of `block_size` that `span` touches."""
    return range(span.start // block_size, -(-span.stop // block_size))


def unpack_extents(packed: bytes) -> list[range]:
    """Decodes pairs of a first page and a page count, each a little-endian 32-bit integer."""
    return [range(first, first + count) for first, count in _EXTENT.iter_unpack(packed)]
