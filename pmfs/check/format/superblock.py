"""Reads the two copies of the superblock and reconciles them."""

import errno
from functools import lru_cache
from typing import NamedTuple

from crc32c import crc32c

from pmfs.check.format import layout
from pmfs.check.format.correction import correct_trailing
from pmfs.check.format.image import Image
from pmfs.check.format.layout import IDENTITY, PAGE_BYTES, WORD_BYTES, LogRoot
from pmfs.check.problems import Kind, Patch, Problem
from pmfs.errors import PoolError

WORDS = (
    "page_count",
    "compatible_features",
    "read_only_features",
    "incompatible_features",
    "state",
    "saved_head_page",
    "saved_id",
    "saved_position",
    *["spare"] * 8,
)
SUPERBLOCK_BYTES = IDENTITY.size + len(WORDS) * WORD_BYTES
_READ_ONLY = WORDS.index("read_only_features")
_INCOMPATIBLE = WORDS.index("incompatible_features")
_STATE = WORDS.index("state")
_SPARE = WORDS.index("spare")
_KNOWN_FEATURES = layout.FEATURE_LOST_RANGES | layout.FEATURE_FORMAT_2
CHECKSUM_FEATURES = layout.FEATURE_DATA_CHECKSUMS | layout.FEATURE_CHECKSUM_FILE
# While a truncated pool is being repaired, this word records the page count of the truncated file.
TRUNCATION_OFFSET = PAGE_BYTES - WORD_BYTES
TRUNCATION_REMEDY = "restore the whole file, or keep what is left with pmfs fsck -y"


class UncheckableError(PoolError):
    """An image cannot be checked. A caller that knows the pool's path prefixes it to `reason`."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(code, f"the image {reason}")
        self.reason = reason


class Superblock(NamedTuple):
    uuid: bytes
    created_ns: int
    page_count: int
    compatible_features: int
    read_only_features: int
    is_clean: bool
    # The log of the saved free space, if a copy of the superblock is marked as clean.
    saved_space_root: LogRoot | None
    intact_pages: int  # less than `page_count` if the file is truncated
    incompatible_features: int

    @property
    def has_lost_ranges(self) -> bool:
        return bool(self.incompatible_features & layout.FEATURE_LOST_RANGES)

    @property
    def is_format_2(self) -> bool:
        return bool(self.incompatible_features & layout.FEATURE_FORMAT_2)

    @property
    def has_checksum_pages(self) -> bool:
        return bool(self.read_only_features & layout.FEATURE_DATA_CHECKSUMS)

    @property
    def has_checksum_file(self) -> bool:
        return self.read_only_features & CHECKSUM_FEATURES == layout.FEATURE_CHECKSUM_FILE

    @property
    def has_data_checksums(self) -> bool:
        return bool(self.read_only_features & CHECKSUM_FEATURES)

    @property
    def offsets(self) -> tuple[int, int]:
        return 0, (self.page_count - 1) * PAGE_BYTES


class _Copy(NamedTuple):
    """One copy of the superblock. A field that cannot be corrected is None."""

    offset: int
    raw: bytes
    identity: bytes | None
    words: tuple[int | None, ...]


def get_word_offset(copy_offset: int, index: int) -> int:
    return copy_offset + IDENTITY.size + index * WORD_BYTES


def build_in_use_patch(copy_offset: int) -> Patch:
    """Returns the patch that marks the copy at `copy_offset` as in use."""
    offset = get_word_offset(copy_offset, _STATE)
    return offset, layout.seal(layout.POOL_IN_USE, offset)


def build_feature_patches(superblock: Superblock, features: int) -> list[Patch]:
    """Returns the patches that add the incompatible `features` to each copy that exists."""
    copies = superblock.offsets[: 1 if superblock.intact_pages < superblock.page_count else 2]
    offsets = [get_word_offset(copy, _INCOMPATIBLE) for copy in copies]
    return [
        (offset, layout.seal(superblock.incompatible_features | features, offset))
        for offset in offsets
    ]


def read_superblock(image: Image) -> tuple[Superblock, list[Problem]]:
    """Returns the superblock of `image` and the problems of its copies. Raises PoolError if `image`
    cannot be checked as a pool of a known format."""
    file_pages = len(image) // PAGE_BYTES
    if len(image) < SUPERBLOCK_BYTES:
        raise _make_not_a_pool_error()
    first = _read_copy(image, 0)
    last = _read_copy(image, max(file_pages - 1, 0) * PAGE_BYTES)
    stored_page_count = first.words[0] or 0
    if layout.MIN_POOL_PAGES <= stored_page_count < file_pages:
        inner = _read_copy(image, (stored_page_count - 1) * PAGE_BYTES)
        if inner.identity or not last.identity or last.identity != first.identity:
            last = inner
    elif not stored_page_count and not last.identity:
        last = _search_second_copy(image) or last
    elif stored_page_count > max(file_pages, layout.MIN_POOL_PAGES - 1) and not (
        last.offset and last.identity
    ):
        return _read_truncated(image, first, stored_page_count)
    superblock, patches = _reconcile_copies(first, last)
    problems = [
        Problem(Kind.SUPERBLOCK, f"page {offset // PAGE_BYTES}", patches=((offset, raw),))
        for offset, raw in patches
    ]
    return superblock, problems


def _read_truncated(
    image: Image, first: _Copy, page_count: int
) -> tuple[Superblock, list[Problem]]:
    missing = _parse_copy((page_count - 1) * PAGE_BYTES, bytes(SUPERBLOCK_BYTES))
    superblock, patches = _reconcile_copies(first, missing)
    size_bytes = len(image)
    word = bytes(image[TRUNCATION_OFFSET:PAGE_BYTES]).ljust(WORD_BYTES, b"\0")
    recorded_page_count = layout.PAIR.unpack(word)[1]
    if (
        word == pack_truncation_word(superblock, recorded_page_count)
        and recorded_page_count < size_bytes // PAGE_BYTES
    ):
        size_bytes = recorded_page_count * PAGE_BYTES
    problems = [Problem(Kind.TRUNCATED, f"it has {size_bytes} of {page_count * PAGE_BYTES} bytes")]
    if patches[0][0] == first.offset:
        problems.append(Problem(Kind.SUPERBLOCK, "page 0", patches=patches[:1]))
    return superblock._replace(intact_pages=size_bytes // PAGE_BYTES), problems


def pack_truncation_word(superblock: Superblock, intact_pages: int) -> bytes:
    return layout.add_checksum(layout.PAIR.pack(0, intact_pages), crc32c(superblock.uuid))


def make_truncation_error(size_bytes: int, page_count: int) -> PoolError:
    return UncheckableError(
        errno.EINVAL,
        f"is truncated: it has {size_bytes} of {page_count * PAGE_BYTES} bytes; "
        + TRUNCATION_REMEDY,
    )


def _search_second_copy(image: Image) -> _Copy | None:
    """Searches for the second copy in a file that is longer than its pool."""
    root = layout.TABLE_ROOT_PAGE * PAGE_BYTES
    pages = range(len(image) // PAGE_BYTES - 1, layout.MIN_POOL_PAGES - 2, -1)
    if not pages or layout.unseal(bytes(image[root : root + WORD_BYTES]), root) is None:
        return None
    for page in pages:
        offset = page * PAGE_BYTES
        if image[offset : offset + len(layout.MAGIC)] == layout.MAGIC:
            copy = _read_copy(image, offset)
            if copy.identity and copy.words[0] == page + 1:
                return copy
    return None


def _read_copy(image: Image, offset: int) -> _Copy:
    return _parse_copy(offset, bytes(image[offset : offset + SUPERBLOCK_BYTES]))


@lru_cache(maxsize=64)
def _parse_copy(offset: int, raw: bytes) -> _Copy:
    identity: bytes | None = raw[: IDENTITY.size]
    if crc32c(raw[:60]) != IDENTITY.unpack_from(raw)[-1]:
        identity = correct_trailing(raw[: IDENTITY.size], 0)
    if identity and not identity.startswith(layout.MAGIC):
        identity = None
    words = []
    for index in range(len(WORDS)):
        start = get_word_offset(0, index)
        word, absolute_offset = raw[start : start + WORD_BYTES], offset + start
        value = layout.unseal(word, absolute_offset)
        if value is None and (
            corrected := correct_trailing(word, layout.get_offset_seed(absolute_offset))
        ):
            value = layout.unseal(corrected, absolute_offset)
        words.append(value)
    return _Copy(offset, raw, identity, tuple(words))


@lru_cache(maxsize=64)
def _reconcile_copies(first: _Copy, last: _Copy) -> tuple[Superblock, tuple[Patch, ...]]:
    """Returns the superblock that the two copies describe, and the patches that repair them."""
    identity = _select_identity(first, last)
    page_count = last.offset // PAGE_BYTES + 1
    if page_count not in (first.words[0], last.words[0]) or page_count < layout.MIN_POOL_PAGES:
        raise _make_unrepairable_error()
    features = []
    for own_word, other_word in zip(first.words[1:_STATE], last.words[1:_STATE], strict=True):
        if (value := other_word if own_word is None else own_word) is None:
            raise _make_unrepairable_error()
        features.append(value)
    if last.words[_READ_ONLY] is not None:
        # Enabling checksums that were never maintained would make all data unreadable, so both
        # copies must have the feature.
        features[1] &= (last.words[_READ_ONLY] or 0) | ~CHECKSUM_FEATURES
    compatible, read_only, incompatible = features
    if incompatible & ~_KNOWN_FEATURES:
        raise make_newer_format_error()

    patches, saved, pool_states = [], None, []
    for copy in first, last:
        pool_state, *root = copy.words[_STATE:_SPARE]
        numbers = [number or 0 for number in root]
        if pool_state != layout.POOL_CLEAN or None in root:
            pool_state = layout.POOL_IN_USE
        elif saved is None:
            saved = LogRoot(*numbers)
        pool_states.append(pool_state)
        words = [page_count, *features, pool_state, *numbers, *[0] * (len(WORDS) - _SPARE)]
        own_word = copy.words[_INCOMPATIBLE]
        if (
            pool_state == layout.POOL_IN_USE
            and own_word is not None
            and not own_word & ~_KNOWN_FEATURES
        ):
            words[_INCOMPATIBLE] = own_word  # a crash may have updated only one copy
        if (
            pool_state == layout.POOL_IN_USE
            and copy.words[_READ_ONLY] == layout.FEATURE_CHECKSUM_FILE
        ):
            # A crash may have updated only one copy.
            words[_READ_ONLY] = read_only or layout.FEATURE_CHECKSUM_FILE
        raw = identity + b"".join(
            layout.seal(word, get_word_offset(copy.offset, index))
            for index, word in enumerate(words)
        )
        if raw != copy.raw:
            patches.append((copy.offset, raw))
    is_clean = pool_states == [layout.POOL_CLEAN] * 2
    if is_clean and not patches and first.words != last.words:
        patches.append(build_in_use_patch(last.offset))
    _, _, _, uuid, created_ns, _, _ = IDENTITY.unpack(identity)
    superblock = Superblock(
        uuid,
        created_ns,
        page_count,
        compatible,
        read_only,
        is_clean,
        saved,
        page_count,
        incompatible,
    )
    return superblock, tuple(patches)


def _select_identity(first: _Copy, last: _Copy) -> bytes:
    for identity in filter(None, (first.identity, last.identity)):
        _, version, page_bytes, _, _, reserved, _ = IDENTITY.unpack(identity)
        if version > layout.FORMAT_VERSION:
            raise UncheckableError(
                errno.ENOTSUP, f"has a newer format (version {version}); upgrade pmfs"
            )
        if (version, page_bytes) == (layout.FORMAT_VERSION, PAGE_BYTES) and not any(reserved):
            return identity
    if first.raw.startswith(layout.MAGIC) or last.raw.startswith(layout.MAGIC):
        raise _make_unrepairable_error()
    raise _make_not_a_pool_error()


def _make_unrepairable_error() -> PoolError:
    return UncheckableError(errno.EIO, "has lost both superblocks; restore it from a copy")


def _make_not_a_pool_error() -> PoolError:
    return UncheckableError(errno.EINVAL, "is not a pmfs pool: it has no superblock")


def make_newer_format_error() -> PoolError:
    return UncheckableError(errno.ENOTSUP, "uses features of a newer format; upgrade pmfs")
