"""The structures of docs/format.md, declared independently of the engine so that each
implementation verifies the other."""

import stat
from struct import Struct
from typing import NamedTuple

from crc32c import crc32c

MAGIC = b"pmfspool"
FORMAT_VERSION = 1
PAGE_BYTES = 4096
MIN_POOL_PAGES = 256

FIRST_CHECKSUM_PAGE = 1
TABLE_ROOT_PAGE = 2
FIRST_TX_LOG_PAGE = 3
FIRST_FREE_PAGE = 11

CHECKSUMS_PER_PAGE = 1024
POINTERS_PER_PAGE = 512
CELLS_PER_PAGE = 16
SLOTS_PER_PAGE = 63
TABLE_LEVELS = 3

ROOT_INODE = 1
TX_LOG_COUNT = 128
TX_INLINE_VERSIONS = 28
CLOCK_BITS = 56
EXTENT_MAX_PAGES = 1024
MAP_ENTRY_PAGES = 12
INLINE_PAGES = 4
RECORD_SLOT_BYTES = 52
LOG_PAGE_MAGIC = 0x676F6C70
DEEP_SEQUENCE = 8
NAME_MAX_BYTES = 255
FILE_MAX_PAGES = 1 << 32
FILE_MAX_BYTES = FILE_MAX_PAGES * PAGE_BYTES

POOL_CLEAN, POOL_IN_USE = 1, 2
LOST_MAX_PAGES = 1 << 20  # a file may map this many pages more than the pool has
FEATURE_DATA_CHECKSUMS, FEATURE_CHECKSUM_FILE = 1, 2
FEATURE_LOST_RANGES, FEATURE_FORMAT_2 = 1, 2
INODE_UNLOGGED_LOSS, INODE_INLINE, INODE_SHARES, INODE_HIDDEN = 1, 2, 4, 8
INODE_IMMUTABLE, INODE_APPEND_ONLY, INODE_MAPPED_WRITABLE = 16, 32, 64
ENTRY_WRITE, ENTRY_HOLE, ENTRY_MAP, ENTRY_RECORD, ENTRY_LOST = 1, 2, 3, 4, 5
ENTRY_UNWRITTEN, ENTRY_SETS_SIZE, ENTRY_FIRST, ENTRY_LAST, ENTRY_PINNED = 1, 2, 4, 8, 16

CHECKSUMS_NAME, SNAPSHOTS_NAME = b"checksums", b"snapshots"  # in the system directory

MASK32 = 0xFFFFFFFF
WORD_BYTES = 8
SLOT_BYTES = 64
VERSION_BYTES = 128
CELL_BYTES = 256
TX_LOG_BYTES = 256
BLANK_WORD = (0xB1A4C0DEB1A4C0DE).to_bytes(WORD_BYTES, "little")
BLANK_SLOT = BLANK_WORD * 8

U32 = Struct("<I")
U64 = Struct("<Q")
PAIR = Struct("<II")
TRIPLE = Struct("<III")
IDENTITY = Struct("<8sII16sq20sI")
VERSION_HEAD = Struct("<IIQ")
INODE_RECORD = Struct("<2H5IQ3q4I16s16sII")
LOG_ROOT = Struct("<IIQ")
INLINE = Struct(f"<{INLINE_PAGES}I")
TX_LOG = Struct("<IIQ16s224s")
LOG_HEADER = Struct("<4I40s")  # the sealed next_page follows
EXTENT_ENTRY = Struct("<IBBHI3IQQq16s")
MAP_ENTRY = Struct("<IBBHII48s")
RECORD_ENTRY = Struct("<IBBHI52s")
NAME_HEAD = Struct("<IIB")


class LogRoot(NamedTuple):
    head_page: int = 0
    id: int = 0
    position: int = 0


NO_LOG = LogRoot()


class InodeRecord(NamedTuple):
    mode: int = 0
    flags: int = 0
    link_count: int = 0
    uid: int = 0
    gid: int = 0
    generation: int = 0
    parent_or_device: int = 0
    size_bytes: int = 0
    atime_s: int = 0
    mtime_s: int = 0
    ctime_s: int = 0
    atime_ns: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0
    data_pages: int = 0
    log: LogRoot = NO_LOG
    attributes: LogRoot = NO_LOG
    first_anchor: int = 0
    reserved: int = 0

    @property
    def is_inline(self) -> bool:
        return bool(self.flags & INODE_INLINE)

    @property
    def is_hidden(self) -> bool:
        return bool(self.flags & INODE_HIDDEN)

    @property
    def shares(self) -> bool:
        return bool(self.flags & INODE_SHARES)

    def make_name(self, ino: int) -> Name:
        """Returns the directory entry that must refer to this record as inode `ino`."""
        return Name(ino, self.generation, self.mode >> 12)

    @property
    def birth_ns(self) -> int:
        """The creation time, which every inode but the root stores in its last two fields."""
        return self.reserved << 32 | self.first_anchor

    @property
    def system_ino(self) -> int:
        """The inode number of the system directory, or 0. Only the root stores it."""
        return self.reserved

    def with_system_ino(self, ino: int) -> InodeRecord:
        return self._replace(reserved=ino)

    @property
    def snapshot_number(self) -> int:
        """In a map, its snapshot's number. In the directory of maps, the last number assigned."""
        return self.gid

    def with_snapshot_number(self, number: int) -> InodeRecord:
        return self._replace(gid=number)

    @property
    def inline_pages(self) -> tuple[int, ...]:
        return INLINE.unpack(LOG_ROOT.pack(*self.log))


class Version(NamedTuple):
    offset: int
    sequence: int
    timestamp: int
    record: InodeRecord


class Name(NamedTuple):
    """The fields of a directory entry that identify its inode."""

    ino: int
    generation: int
    type_bits: int

    @property
    def is_directory(self) -> bool:
        return self.type_bits == stat.S_IFDIR >> 12


ABSENT = Name(ROOT_INODE, 0, 0)  # in a snapshot's map: the inode or index did not exist


def get_offset_seed(offset: int) -> int:
    """Returns the checksum seed that binds a structure to the pool offset `offset`."""
    return (offset >> 3) & MASK32


def get_entry_seed(log_id: int, position: int) -> int:
    return (log_id + position) & MASK32


def has_valid_checksum(block: bytes, seed: int) -> bool:
    """Returns whether the checksum in the first four bytes of `block` matches the other bytes."""
    return crc32c(block[4:], seed) == int.from_bytes(block[:4], "little")


def add_checksum(block: bytes, seed: int) -> bytes:
    """Returns `block` with its checksum stored in the first four bytes."""
    return U32.pack(crc32c(block[4:], seed)) + block[4:]


def seal(value: int, offset: int) -> bytes:
    """Returns the sealed word that stores `value` at the pool offset `offset`."""
    return PAIR.pack(value, crc32c(U32.pack(value), get_offset_seed(offset)))


def unseal(word: bytes, offset: int) -> int | None:
    """Returns the value of the sealed `word` at the pool offset `offset`, or None if its checksum
    fails."""
    value, checksum = PAIR.unpack(word)
    return value if crc32c(word[:4], get_offset_seed(offset)) == checksum else None


def unpack_root(raw: bytes) -> LogRoot:
    return LogRoot._make(LOG_ROOT.unpack(raw))


def unpack_version(block: bytes, offset: int) -> Version:
    _, sequence, timestamp = VERSION_HEAD.unpack_from(block)
    fields = INODE_RECORD.unpack_from(block, VERSION_HEAD.size)
    record = InodeRecord._make([*fields[:-4], *map(unpack_root, fields[-4:-2]), *fields[-2:]])
    return Version(offset, sequence, timestamp, record)


def pack_version(version: Version) -> bytes:
    record = version.record
    roots = LOG_ROOT.pack(*record.log), LOG_ROOT.pack(*record.attributes)
    block = VERSION_HEAD.pack(0, version.sequence & MASK32, version.timestamp)
    block += INODE_RECORD.pack(*record[:-4], *roots, *record[-2:])
    return add_checksum(block, get_offset_seed(version.offset))


def make_sibling(version: Version, step: int) -> Version:
    """Returns a copy of `version` for the other version slot of its cell, with `step` added to its
    sequence number."""
    sequence = (version.sequence + step) & MASK32
    return version._replace(offset=version.offset ^ VERSION_BYTES, sequence=sequence)


def pack_log_header(page: int, log_id: int, sequence: int) -> bytes:
    header = LOG_HEADER.pack(0, LOG_PAGE_MAGIC, log_id, sequence, b"")
    return add_checksum(header, get_offset_seed(page * PAGE_BYTES))


def get_tx_log_offset(number: int) -> int:
    return FIRST_TX_LOG_PAGE * PAGE_BYTES + number * TX_LOG_BYTES


def get_data_checksum_offset(page: int) -> int:
    index = page % CHECKSUMS_PER_PAGE
    return max(page - index, FIRST_CHECKSUM_PAGE) * PAGE_BYTES + index * U32.size


def count_pages(count: int, per_page: int = PAGE_BYTES) -> int:
    """Returns the number of pages that `count` items need, at `per_page` items each."""
    return -(-count // per_page)
