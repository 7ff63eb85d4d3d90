"""The records that follow each superblock in its page: shutdown counts, a mirror's label, and bad
pages. Each has a checksum and a sequence number, and the latest valid copy counts."""

import enum
import errno
import os
import struct
from collections.abc import Iterable
from pathlib import PurePath
from typing import NamedTuple

from pmfs.engine import lib
from pmfs.engine.media import PAGE_BYTES, Media, crc32c, seal_word
from pmfs.errors import PoolError
from pmfs.pool.shutdown_count import NO_COUNT, ShutdownCount
from pmfs.pool.superblock import Superblock, list_intact_offsets

MAX_BAD_RUNS: int = lib.BAD_PAGES_MAX_RUNS
NO_PAIR = bytes(16)

_HEADER = struct.Struct("<II")  # a checksum and a sequence number
_RUN = struct.Struct("<II")
_PATHS_BYTES = 1024
_PARTED = seal_word(lib.PARTED_OFFSET, 1).to_bytes(8, "little")


class _Record(NamedTuple):
    start: int  # the offset in the page
    body: struct.Struct
    site: str


_SHUTDOWN_COUNTS = _Record(
    lib.SHUTDOWN_COUNTS_OFFSET, struct.Struct("<16sQ16sQ"), "shutdown counts"
)
_LABEL = _Record(lib.MIRROR_LABEL_OFFSET, struct.Struct(f"<16sQQII16x{_PATHS_BYTES}s"), "label")
_BAD_PAGES = _Record(lib.BAD_PAGES_OFFSET, struct.Struct(f"<Q{8 * MAX_BAD_RUNS}s"), "bad pages")


class LabelState(enum.IntEnum):
    WHOLE = 0
    ALONE = 1
    FILLING = 2


class Label(NamedTuple):
    pair: bytes
    paths: tuple[str, ...]
    events: int = 0
    repairs: int = 0
    opening: int = 0
    state: int = LabelState.WHOLE


def create_label(paths: Iterable[str], pair: bytes | None = None) -> Label:
    """Returns a label for the replicas at `paths`, with a random `pair` id unless one is given.
    Raises ENAMETOOLONG if the paths do not fit."""
    label = Label(pair or os.urandom(len(NO_PAIR)), tuple(map(_make_absolute, paths)))
    if len(_join_paths(label.paths)) > _PATHS_BYTES:
        message = f"the two paths of a mirror may have {_PATHS_BYTES - 1} bytes together"
        raise PoolError(errno.ENAMETOOLONG, message)
    return label


def _make_absolute(path: str) -> str:
    """Keeps symbolic links, which may be the stable names of devices, unless `path` has a `..`."""
    return os.path.realpath(path) if os.pardir in PurePath(path).parts else os.path.abspath(path)


def _join_paths(paths: Iterable[str]) -> bytes:
    return b"\0".join(map(os.fsencode, paths))


def read_label(media: Media, superblock: Superblock) -> Label | None:
    """Returns the mirror's label, or None if the pool is not mirrored."""
    if (raw := _read_record(media, superblock, _LABEL)) is None:
        return None
    pair, events, repairs, opening, state, joined = _LABEL.body.unpack_from(raw, _HEADER.size)
    if state == LabelState.WHOLE and media.read(lib.PARTED_OFFSET, len(_PARTED)) == _PARTED:
        state = LabelState.ALONE
    paths = tuple(map(os.fsdecode, (joined + b"\0").split(b"\0")[:2]))
    return None if pair == NO_PAIR else Label(pair, paths, events, repairs, opening, state)


def write_label(media: Media, superblock: Superblock, label: Label) -> None:
    fields = label.pair, label.events, label.repairs, label.opening, label.state
    _write_record(media, superblock, _LABEL, _LABEL.body.pack(*fields, _join_paths(label.paths)))


def replace_label(media: Media, superblock: Superblock, label: Label) -> None:
    """Writes the `label` of another pair, or of none, and clears the word that marks a split."""
    write_label(media, superblock, label)
    for offset in list_intact_offsets(media, superblock):
        media.store_word(offset + lib.PARTED_OFFSET, 0, _LABEL.site)
    media.fence(_LABEL.site)


def read_bad_pages(media: Media, superblock: Superblock) -> list[range]:
    """Returns the recorded ranges of bad pages, clipped to the pool."""
    if (raw := _read_record(media, superblock, _BAD_PAGES)) is None:
        return []
    count, runs = _BAD_PAGES.body.unpack_from(raw, _HEADER.size)
    end = superblock.page_count
    extents = _RUN.iter_unpack(runs[: count * _RUN.size])
    return [range(first, min(first + size, end)) for first, size in extents if size and first < end]


def write_bad_pages(media: Media, superblock: Superblock, runs: list[range]) -> None:
    joined = b"".join(_RUN.pack(run.start, len(run)) for run in runs)
    _write_record(media, superblock, _BAD_PAGES, _BAD_PAGES.body.pack(len(runs), joined))


def read_shutdown_counts(media: Media, superblock: Superblock) -> list[ShutdownCount]:
    """Returns both entries of the record, which are NO_COUNT if it is absent."""
    if (raw := _read_record(media, superblock, _SHUTDOWN_COUNTS)) is None:
        return [NO_COUNT, NO_COUNT]
    fields = _SHUTDOWN_COUNTS.body.unpack_from(raw, _HEADER.size)
    return [ShutdownCount(*fields[:2]), ShutdownCount(*fields[2:])]


def write_shutdown_counts(
    media: Media, superblock: Superblock, counts: list[ShutdownCount]
) -> None:
    _write_record(
        media, superblock, _SHUTDOWN_COUNTS, _SHUTDOWN_COUNTS.body.pack(*counts[0], *counts[1])
    )


def restore_pages(media: Media, superblock: Superblock) -> int:
    """Rewrites each superblock page that differs from `superblock` and the latest records. Returns
    the number of pages that differed. The pool must be marked in use."""
    records = {
        record: _read_record(media, superblock, record)
        for record in (_SHUTDOWN_COUNTS, _LABEL, _BAD_PAGES)
    }
    restored_count = 0
    for offset in _sort_offsets(media, superblock, _LABEL):
        page = bytearray(superblock.encode(offset).ljust(lib.PARTED_OFFSET, b"\0"))
        is_parted = media.read(offset + lib.PARTED_OFFSET, len(_PARTED)) == _PARTED
        page += _PARTED if is_parted else b""
        for record, raw in records.items():
            page = page.ljust(record.start, b"\0") + (raw or bytes(_HEADER.size + record.body.size))
        if mismatch_count := sum(
            media.read(offset, len(page), replica_index) != page
            for replica_index in media.replica_indexes
        ):
            media.store(offset, bytes(page.ljust(PAGE_BYTES, b"\0")), "superblock")
            media.fence("superblock")
            restored_count += mismatch_count
    return restored_count


def _read_copies(
    media: Media, superblock: Superblock, record: _Record
) -> dict[tuple[int, int], bytes]:
    """Returns the valid copies of `record`, by page offset and replica index."""
    size, seed = _HEADER.size + record.body.size, crc32c(superblock.uuid)
    copies = {
        (offset, replica_index): media.read(offset + record.start, size, replica_index)
        for offset in superblock.offsets
        for replica_index in media.replica_indexes
        if offset + PAGE_BYTES <= media.size_bytes
    }
    return {
        location: raw
        for location, raw in copies.items()
        if _HEADER.unpack_from(raw)[0] == crc32c(raw[_HEADER.size // 2 :], seed)
    }


def _get_sequence(raw: bytes | None) -> int:
    return _HEADER.unpack_from(raw)[1] if raw else 0


def _read_record(media: Media, superblock: Superblock, record: _Record) -> bytes | None:
    return max(_read_copies(media, superblock, record).values(), key=_get_sequence, default=None)


def _sort_offsets(media: Media, superblock: Superblock, record: _Record) -> list[int]:
    """Returns the offsets of the superblock pages. The page with the later copy of `record` comes
    last, as a crash may tear the one being written."""
    copies = _read_copies(media, superblock, record)
    return sorted(
        list_intact_offsets(media, superblock),
        key=lambda offset: sorted(
            _get_sequence(copies.get((offset, replica_index)))
            for replica_index in media.replica_indexes
        ),
    )


def _write_record(media: Media, superblock: Superblock, record: _Record, body: bytes) -> None:
    sequence = min(_get_sequence(_read_record(media, superblock, record)) + 1, 2**32 - 1)
    checked_bytes = sequence.to_bytes(4, "little") + body
    raw = crc32c(checked_bytes, crc32c(superblock.uuid)).to_bytes(4, "little") + checked_bytes
    for offset in _sort_offsets(media, superblock, record):
        media.store(offset + record.start, raw, record.site)
        media.fence(record.site)
