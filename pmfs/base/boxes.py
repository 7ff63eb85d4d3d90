"""Parsing and validation of bounding boxes. A box lists all its minima, then all its maxima."""

import codecs
import contextlib
import itertools
import math
import operator
import re
import struct
from array import array
from collections.abc import Iterable, Sized
from typing import Any, SupportsFloat

from pmfs.base.sizes import MAX_FILE_BYTES

Box = tuple[float, ...]
# A flat sequence of coordinates, a pair of corners (minima and maxima), or text.
BoxArgument = Iterable[SupportsFloat] | Iterable[Iterable[SupportsFloat]] | str | bytes

BOX_XATTR = b"user.pmfs.box"
MAX_DIMENSIONS = 4
DEFAULT_DIMENSIONS = 3
# Followed by a number, it names the index that fsck adds for indexes whose names may be lost.
PLACEHOLDER_INDEX_PREFIX = b"lost+found#"

# `struct rtree_entry`: inode, generation, offset, length, and the box padded with zeros.
RTREE_ENTRY = struct.Struct("<8xIIQQ8d")
LENGTH_TO_EOF = 2**64 - 1  # the length of a range that extends to the end of the file

_SEQUENCE_TYPES = (tuple, list)
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.ASCII | re.I)
_SEPARATOR = re.compile(r"\s*,\s*|\s+", re.ASCII)
_WITH_DECIMAL_COMMA = re.compile(r"[^.,]+(,\d+(e[+-]?\d+)?)?", re.ASCII | re.I)
_WORD_SEPARATOR = re.compile(r"\s*,\s+|\s+,|\s+", re.ASCII)
_CORNER = r"([\[(][^][()]*[])])"
_CORNERS = re.compile(rf"{_CORNER}\s*(?:,\s*)?{_CORNER}", re.ASCII)
_BRACKETS = ("[]", "()")
# Maps Unicode hyphens, dashes, minus signs and the no-break space to ASCII.
_ASCII_TRANSLATION = str.maketrans("\u2010\u2011\u2012\u2013\u2212\ufe63\uff0d\xa0", "------- ")


def validate_box(numbers: Iterable[SupportsFloat], dimensions: int | None = None) -> Box:
    """Returns `numbers` as a box. Raises ValueError if they form none of `dimensions` axes."""
    box = tuple(map(float, numbers))
    count = len(box) // 2
    if len(box) % 2 or not 1 <= count <= MAX_DIMENSIONS or count != (dimensions or count):
        expected = 2 * dimensions if dimensions else "2, 4, 6 or 8"
        raise ValueError(
            f"a box is {expected} numbers, all the minima and then all the maxima, not {len(box)}"
        )
    for axis in range(count):
        low, high = box[axis], box[count + axis]
        if not low <= high:
            if math.isnan(low) or math.isnan(high):
                raise ValueError("a box cannot hold NaN")
            raise ValueError(
                f"on axis {axis + 1} the minimum {low!r} is above the maximum {high!r}; "
                "give all the minima and then all the maxima"
            )
    return box


def has_intersection(first: Box, second: Box) -> bool:
    """Returns whether two boxes have the same dimensions and a point in common."""
    count = len(first) // 2
    return len(first) == len(second) and all(
        first[axis] <= second[count + axis] and second[axis] <= first[count + axis]
        for axis in range(count)
    )


def parse_box(text: str | bytes, dimensions: int | None = None) -> Box:
    """Parses numbers that are separated by commas or spaces, with optional brackets.

    Raises ValueError if `text` is not a valid box, or if its commas may be decimal separators.
    """
    text = _decode_text(text)
    row, parts = _remove_brackets(text), _split_corners(text)
    words = _WORD_SEPARATOR.split(" ".join(parts))
    is_pair = len(parts) == len(words) == 2  # `(1,5), (2,5)` is how programs write two corners
    if not is_pair and "," in "".join(words) and all(map(_WITH_DECIMAL_COMMA.fullmatch, words)):
        try:
            _parse_row(" ".join(words).replace(",", "."), dimensions)
        except ValueError:
            pass
        else:
            raise ValueError(
                f"{text[:40]!r} is ambiguous, as its commas may be decimal ones; "
                "write decimals with a point, and separate all the numbers in the same way"
            )
    return _parse_row(row, dimensions)


def parse_stored_box(value: bytes) -> Box:
    """Parses the attribute `value`. Commas always separate: pools may hold ambiguous values."""
    return _parse_row(_remove_brackets(_decode_text(value)))


def convert_to_format_1(value: bytes) -> bytes:
    """Returns the valid box `value` in the syntax of format 1: ASCII without brackets."""
    row = _remove_brackets(_decode_text(value)).encode()
    return value if row == value.removesuffix(b"\0").strip() else row


def _decode_text(text: str | bytes) -> str:
    """Returns `text` as a stripped string, without a byte order mark or a terminating NUL."""
    if isinstance(text, bytes) and text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16", errors="replace")
    elif isinstance(text, bytes):
        text = text.removesuffix(b"\0").decode(errors="replace")
    return (
        text if text.isascii() else text.removeprefix("\ufeff").translate(_ASCII_TRANSLATION)
    ).strip()


def _split_corners(text: str) -> list[str]:
    """Returns the two corners in `text`, or else all of it, without the brackets around each."""
    corners = _CORNERS.fullmatch(text) or _CORNERS.fullmatch(text := _strip_outer_brackets(text))
    return list(map(_strip_outer_brackets, corners.groups())) if corners else [text]


def _remove_brackets(text: str) -> str:
    parts = _split_corners(text)
    if len(parts) == 1:
        return parts[0]
    low, high = map(_SEPARATOR.split, parts)
    _require_equal_dimensions(low, high)
    return ", ".join([*low, *high])


def _strip_outer_brackets(text: str) -> str:
    if text[:1] + text[-1:] not in _BRACKETS:
        return text
    return text[1:-1].strip().removesuffix(",").rstrip()


def _parse_row(row: str, dimensions: int | None = None) -> Box:
    words = _SEPARATOR.split(row) if row else []
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise ValueError(f"{word[:40]!r} is not a number")
    return validate_box(map(float, words), dimensions)


def _require_equal_dimensions(low: Sized, high: Sized) -> None:
    if len(low) != len(high):
        raise ValueError(f"a box cannot have {len(low)} minima and {len(high)} maxima")


def convert_to_box(value: Any, dimensions: int | None = None) -> Box:
    """Converts any `BoxArgument` to a validated box."""
    if (
        type(value) in _SEQUENCE_TYPES and len(value) != 2
    ):  # the usual case, and not a pair of corners
        return validate_box(value, dimensions)
    if isinstance(value, str | bytes):
        return parse_box(value, dimensions)
    numbers = list(value.tolist() if hasattr(value, "tolist") else value)
    if len(numbers) == 2 and hasattr(numbers[0], "__len__"):
        low, high = numbers
        _require_equal_dimensions(low, high)
        numbers = [*low, *high]
    return validate_box(numbers, dimensions)


def pack_boxes(boxes: list[Any], dimensions: int) -> bytes:
    """Validates `boxes`, and returns their coordinates as an array of doubles.

    Flat sequences are validated by column, which executes no bytecode for each box.
    """
    width = 2 * dimensions
    if set(map(type, boxes)).issubset(_SEQUENCE_TYPES) and set(map(len, boxes)) == {width}:
        with contextlib.suppress(struct.error):
            numbers = itertools.chain.from_iterable(boxes)
            packed = struct.pack(f"{width * len(boxes)}d", *numbers)
            coordinates = memoryview(packed).cast("d")
            axes = (
                (coordinates[a::width], coordinates[dimensions + a :: width])
                for a in range(dimensions)
            )
            if all(all(map(operator.le, low, high, strict=True)) for low, high in axes):
                return packed
    return array(
        "d", [coordinate for box in boxes for coordinate in convert_to_box(box, dimensions)]
    ).tobytes()


def validate_range(offset: int, length: int | None) -> None:
    """Raises ValueError unless an entry can have this range. None is a length up to the end."""
    if not (0 <= offset <= MAX_FILE_BYTES and 0 <= (length or 0) <= MAX_FILE_BYTES):
        raise ValueError(
            f"offset {offset} and length {length} must each be in the range 0 to 2**44"
        )
