"""Reads, validates and updates the two superblocks, in the first and last pages of a pool."""

import errno
import struct
from dataclasses import dataclass

from pmfs.engine import ffi, lib
from pmfs.engine.inode import EMPTY_LOG, LogRoot
from pmfs.engine.media import PAGE_BYTES, Media, crc32c, seal_word
from pmfs.errors import PoolError

MAGIC = b"pmfspool"
MIN_POOL_BYTES = 1 << 20
MAX_POOL_BYTES = (2**32 - 1) * PAGE_BYTES

_CHECKSUM_FEATURES: int = lib.FEATURE_DATA_CHECKSUMS | lib.FEATURE_CHECKSUM_FILE
_IDENTITY = struct.Struct("<8sII16sq20x")
SUPERBLOCK_BYTES: int = ffi.sizeof("struct superblock")
_SEALED_START: int = ffi.offsetof("struct superblock", "page_count")
_READ_ONLY_FEATURES_OFFSET: int = ffi.offsetof("struct superblock", "read_only_features")
_INCOMPATIBLE_FEATURES_OFFSET: int = ffi.offsetof("struct superblock", "incompatible_features")
_STATE_OFFSET: int = ffi.offsetof("struct superblock", "state")
_SAVED_ROOT_OFFSET: int = ffi.offsetof("struct superblock", "saved_head_page")


@dataclass
class Superblock:
    uuid: bytes
    created_ns: int
    page_count: int
    compatible_features: int = 0
    read_only_features: int = 0
    incompatible_features: int = 0
    is_clean: bool = False
    saved: LogRoot = EMPTY_LOG
    # The offset of a copy that is unusable, if there is one.
    bad_copy: int | None = None

    @property
    def data_checksums(self) -> bool:
        return bool(self.read_only_features & _CHECKSUM_FEATURES)

    @property
    def has_checksum_file(self) -> bool:
        return bool(self.read_only_features & lib.FEATURE_CHECKSUM_FILE)

    @property
    def is_format_2(self) -> bool:
        return bool(self.incompatible_features & lib.FEATURE_FORMAT_2)

    @property
    def offsets(self) -> tuple[int, int]:
        return 0, (self.page_count - 1) * PAGE_BYTES

    def encode(self, offset: int) -> bytes:
        """Returns the bytes of the copy at `offset`. The check bits of each word depend on its
        offset."""
        identity = _IDENTITY.pack(MAGIC, lib.FORMAT_VERSION, PAGE_BYTES, self.uuid, self.created_ns)
        values = [
            self.page_count,
            self.compatible_features,
            self.read_only_features,
            self.incompatible_features,
            lib.POOL_CLEAN if self.is_clean else lib.POOL_IN_USE,
            *self.saved,
        ]
        word_offsets = range(offset + _SEALED_START, offset + SUPERBLOCK_BYTES, 8)
        values += [0] * (len(word_offsets) - len(values))
        words = struct.pack(
            f"<{len(word_offsets)}Q", *map(seal_word, word_offsets, values, strict=True)
        )
        return identity + struct.pack("<I", crc32c(identity)) + words


def _decode_copy(media: Media, offset: int, name: str) -> Superblock | None:
    """Returns the superblock at `offset`, or None if it is invalid. Raises ENOTSUP for a newer
    format version."""
    raw = media.read(offset, SUPERBLOCK_BYTES)
    magic, version, page_bytes, uuid, created_ns = _IDENTITY.unpack_from(raw)
    (checksum,) = struct.unpack_from("<I", raw, _IDENTITY.size)
    if magic != MAGIC or checksum != crc32c(raw[: _IDENTITY.size]):
        return None
    if version > lib.FORMAT_VERSION:
        raise PoolError(
            errno.ENOTSUP,
            f"{name} has format version {version}, newer than the {lib.FORMAT_VERSION} "
            "that this pmfs knows; upgrade pmfs",
        )
    word_offsets = range(offset + _SEALED_START, offset + SUPERBLOCK_BYTES, 8)
    words = struct.unpack_from(f"<{len(word_offsets)}Q", raw, _SEALED_START)
    values = [word & 0xFFFFFFFF for word in words]
    page_count, compatible, read_only, incompatible, state, head, log_id, position = values[:8]
    if (
        tuple(map(seal_word, word_offsets, values, strict=True)) != words
        or (version, page_bytes) != (lib.FORMAT_VERSION, PAGE_BYTES)
        or page_count * PAGE_BYTES < MIN_POOL_BYTES
        or offset not in (0, (page_count - 1) * PAGE_BYTES)
    ):
        return None
    features = (compatible, read_only, incompatible)
    is_clean = state == lib.POOL_CLEAN
    return Superblock(uuid, created_ns, page_count, *features, is_clean, (head, log_id, position))


def _decode_last_page(media: Media, name: str) -> Superblock | None:
    return _decode_copy(media, (media.size_bytes // PAGE_BYTES - 1) * PAGE_BYTES, name)


def find_superblock(media: Media, name: str) -> Superblock | None:
    """Returns either valid superblock, whether or not the pool can be opened, or None."""
    if media.size_bytes < PAGE_BYTES:
        return None
    return _decode_copy(media, 0, name) or _decode_last_page(media, name)


def _read_backup(media: Media, name: str) -> Superblock:
    second = _decode_last_page(media, name)
    # Data that has replaced a pool may have left its last page, so the table root must be valid
    # too.
    root = lib.TABLE_ROOT_PAGE * PAGE_BYTES
    word = int.from_bytes(media.read(root, 8), "little")
    if second and word == seal_word(root, word & 0xFFFFFFFF):
        second.is_clean, second.bad_copy = False, 0
        return second
    if second or media.read(0, len(MAGIC)) == MAGIC:
        raise PoolError(errno.EIO, f"{name} has a damaged superblock; run pmfs fsck")
    raise create_not_a_pool_error(name)


def create_not_a_pool_error(name: str) -> PoolError:
    return PoolError(errno.EINVAL, f"{name} is not a pmfs pool; make one with pmfs mkfs")


def read_superblock(media: Media, name: str, *, read_only: bool) -> Superblock:
    """Returns the superblock with which the pool opens. `name` is for messages.

    Raises EINVAL if `media` is no pool or is truncated, EIO if no copy is usable, and ENOTSUP if
    the pool has unknown features. With `read_only`, unknown read-only features are accepted.
    """
    first = _decode_copy(media, 0, name) if media.size_bytes >= SUPERBLOCK_BYTES else None
    if first is None and media.size_bytes < MIN_POOL_BYTES:
        raise create_not_a_pool_error(name)
    superblock = first or _read_backup(media, name)
    if (size_bytes := superblock.page_count * PAGE_BYTES) > media.size_bytes:
        raise PoolError(
            errno.EINVAL,
            f"{name} is truncated: it has {media.size_bytes} of {size_bytes} bytes; "
            "restore the whole file, or keep what is left with pmfs fsck -y",
        )
    if superblock.incompatible_features & ~(lib.FEATURE_LOST_RANGES | lib.FEATURE_FORMAT_2):
        raise PoolError(errno.ENOTSUP, f"{name} uses features of a newer format; upgrade pmfs")
    if superblock.read_only_features & ~_CHECKSUM_FEATURES and not read_only:
        raise PoolError(
            errno.ENOTSUP,
            f"{name} uses features of a newer format; upgrade pmfs or open it read-only",
        )
    if first:
        second = _decode_copy(media, first.offsets[1], name)
        if second is None or _get_stable_fields(second) != _get_stable_fields(first):
            first.bad_copy = first.offsets[1]
        first.is_clean = first.is_clean and second == first
    return superblock


def _get_stable_fields(superblock: Superblock) -> tuple[object, ...]:
    return superblock.uuid, superblock.read_only_features, superblock.incompatible_features


def list_intact_offsets(media: Media, superblock: Superblock) -> list[int]:
    """Returns the offsets of the copies that are neither lost nor truncated away. If there is none
    it returns the first, so that the store to it fails."""
    offsets = [offset for offset in superblock.offsets if offset + PAGE_BYTES <= media.size_bytes]
    return [offset for offset in offsets if not media.probe_page_loss(offset // PAGE_BYTES)] or [0]


def write_copy(media: Media, superblock: Superblock, offset: int) -> None:
    """Durably writes the copy at `offset`, unless its page is unusable."""
    if offset not in list_intact_offsets(media, superblock):
        return
    media.store(offset, superblock.encode(offset), "superblock")
    media.fence("superblock")


def write_state(media: Media, superblock: Superblock, *, is_clean: bool) -> None:
    """Durably marks the pool clean, or in use, in both copies."""
    for offset in list_intact_offsets(media, superblock):
        state = lib.POOL_CLEAN if is_clean else lib.POOL_IN_USE
        media.store_word(
            offset + _STATE_OFFSET, seal_word(offset + _STATE_OFFSET, state), "pool state"
        )
    media.fence("pool state")
    superblock.is_clean = is_clean


def add_incompatible_feature(media: Media, superblock: Superblock, feature: int) -> None:
    """Sets `feature` in both copies, without a fence. The change that uses the feature must follow
    on this thread, and its first fence covers these stores.

    If a crash leaves the copies different, nothing uses the feature yet, so either is valid.
    """
    superblock.incompatible_features |= feature
    for word_offset in (
        offset + _INCOMPATIBLE_FEATURES_OFFSET for offset in list_intact_offsets(media, superblock)
    ):
        media.store_word(
            word_offset, seal_word(word_offset, superblock.incompatible_features), "feature"
        )


def add_checksum_file(media: Media, superblock: Superblock) -> None:
    # This fence makes every checksum durable before a superblock declares them valid.
    media.fence("new checksums")
    superblock.read_only_features |= lib.FEATURE_CHECKSUM_FILE
    for word_offset in (
        offset + _READ_ONLY_FEATURES_OFFSET for offset in list_intact_offsets(media, superblock)
    ):
        media.store_word(
            word_offset, seal_word(word_offset, superblock.read_only_features), "feature"
        )


def write_saved_root(media: Media, superblock: Superblock, root: LogRoot) -> None:
    """Durably records `root`, the log that holds the free space of a clean pool."""
    for offset in list_intact_offsets(media, superblock):
        for index, value in enumerate(root):
            word_offset = offset + _SAVED_ROOT_OFFSET + 8 * index
            media.store_word(word_offset, seal_word(word_offset, value), "saved root")
    # The saved free space and its root must be durable before the pool is marked clean.
    media.fence("saved root")
    superblock.saved = root


def write_page_count(media: Media, superblock: Superblock, page_count: int) -> None:
    """Moves the end of the pool, and the second superblock, to `page_count`. The pool must be
    marked in use."""
    superblock.page_count = page_count
    media.store(
        superblock.offsets[1] + SUPERBLOCK_BYTES,
        media.read(SUPERBLOCK_BYTES, PAGE_BYTES - SUPERBLOCK_BYTES),
        "notes",
    )
    write_copy(media, superblock, superblock.offsets[1])
    media.store_word(_SEALED_START, seal_word(_SEALED_START, page_count), "pool size")
    media.fence("pool size")
