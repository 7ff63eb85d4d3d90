"""The records in the pages of the superblocks: shutdown counts, mirror label and bad pages."""

from collections.abc import Iterator, Sequence
from struct import Struct
from typing import NamedTuple

from crc32c import crc32c

from pmfs.base.ranges import group_into_ranges
from pmfs.check.format import layout
from pmfs.check.format.image import Image, PoolImage
from pmfs.check.format.superblock import Superblock
from pmfs.check.problems import Patch, Run
from pmfs.pool.shutdown_count import ShutdownCount


class SuperblockRecord(NamedTuple):
    start: int  # the offset in the page
    struct: Struct


SHUTDOWN_COUNTS = SuperblockRecord(200, Struct("<II16sQ16sQ"))
MIRROR_LABEL = SuperblockRecord(256, Struct("<II16sQQII16s1024s"))
BAD_PAGES = SuperblockRecord(1344, Struct("<IIQ2720s"))
MAX_BAD_RUNS = 340
DEGRADED_FLAG_OFFSET = 192


class MirrorLabel(NamedTuple):
    pair: bytes
    events: int
    repairs: int
    opening: int
    state: int
    paths: list[bytes]


def read_record(image: Image, superblock: Superblock, record: SuperblockRecord) -> bytes | None:
    """Returns the valid copy of `record` with the highest sequence number, or None. A crash may
    have torn the other copy."""
    seed = crc32c(superblock.uuid)
    valid = [
        raw
        for _, raw in _read_copies(image, superblock, record)
        if layout.has_valid_checksum(raw, seed)
    ]
    return max(valid, key=lambda raw: layout.PAIR.unpack_from(raw)[1], default=None)


def read_shutdown_counts(image: Image, superblock: Superblock) -> list[ShutdownCount]:
    if (raw := read_record(image, superblock, SHUTDOWN_COUNTS)) is None:
        return []
    _, _, *fields = SHUTDOWN_COUNTS.struct.unpack(raw)
    return [ShutdownCount(*fields[:2]), ShutdownCount(*fields[2:])]


def read_mirror_label(image: Image, superblock: Superblock) -> MirrorLabel | None:
    if (raw := read_record(image, superblock, MIRROR_LABEL)) is None:
        return None
    _, _, *fields, _, paths = MIRROR_LABEL.struct.unpack(raw)
    label = MirrorLabel._make([*fields, paths.split(b"\0")[:2]])
    if not label.state and image[DEGRADED_FLAG_OFFSET : DEGRADED_FLAG_OFFSET + 8] == layout.seal(
        1, DEGRADED_FLAG_OFFSET
    ):
        label = label._replace(state=1)
    return label if any(label.pair) else None


def read_bad_pages(image: Image, superblock: Superblock) -> Sequence[Run]:
    """Returns the recorded pages that are unreadable, or hold zeros that no checksum covers."""
    bad_pages = []
    for first, count in _read_recorded_pages(image, superblock):
        for page in range(first, first + count):
            data = image[page * layout.PAGE_BYTES : (page + 1) * layout.PAGE_BYTES]
            is_unreadable = isinstance(image, PoolImage) and page in image.unreadable
            if is_unreadable or not (superblock.has_data_checksums or any(data)):
                bad_pages.append(page)
    return [(run.start, len(run)) for run in group_into_ranges(bad_pages)]


def _read_recorded_pages(image: Image, superblock: Superblock) -> Sequence[Run]:
    first, last = (offset + BAD_PAGES.start for offset in superblock.offsets)
    if image[first : first + 16] == image[last : last + 16] == bytes(16):
        return ()  # the common case: no page was ever recorded
    if (raw := read_record(image, superblock, BAD_PAGES)) is None:
        return ()
    _, _, run_count, runs = BAD_PAGES.struct.unpack(raw)
    end = superblock.page_count
    return sorted(
        (first, min(count, end - first))
        for first, count in layout.PAIR.iter_unpack(runs[: run_count * layout.PAIR.size])
        if count and first < end
    )


def build_bad_page_patches(image: Image, superblock: Superblock, runs: list[Run]) -> list[Patch]:
    """Returns the patches that record `runs` as the bad pages, or an empty list if they do not fit.
    The patches must be made durable one at a time."""
    if len(runs) > MAX_BAD_RUNS:
        return []
    old = read_record(image, superblock, BAD_PAGES)
    sequence = min(layout.PAIR.unpack_from(old)[1] + 1, layout.MASK32) if old else 1
    pairs = b"".join(layout.PAIR.pack(*run) for run in runs)
    raw = BAD_PAGES.struct.pack(0, sequence, len(runs), pairs)
    return _build_patches(
        image, superblock, BAD_PAGES, layout.add_checksum(raw, crc32c(superblock.uuid))
    )


def build_record_patches(image: Image, superblock: Superblock) -> Iterator[Patch]:
    """Yields the patches that restore the records in the page of a damaged superblock."""
    for record in SHUTDOWN_COUNTS, MIRROR_LABEL, BAD_PAGES:
        if raw := read_record(image, superblock, record):
            yield from _build_patches(image, superblock, record, raw)


def _build_patches(
    image: Image, superblock: Superblock, record: SuperblockRecord, raw: bytes
) -> list[Patch]:
    """Returns the patches that store `raw` as `record`. The current copy is last, because a crash
    may tear the copy that is being stored."""
    copies = dict(_read_copies(image, superblock, record))
    current = read_record(image, superblock, record)
    return [
        (offset, raw)
        for offset in sorted(copies, key=lambda offset: copies[offset] == current)
        if copies[offset] != raw
    ]


def _read_copies(image: Image, superblock: Superblock, record: SuperblockRecord) -> Iterator[Patch]:
    for offset in superblock.offsets:
        raw = bytes(image[offset + record.start : offset + record.start + record.struct.size])
        if len(raw) == record.struct.size:
            yield offset + record.start, raw
