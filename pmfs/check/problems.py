"""Defines every kind of damage: its message, its repair, and whether that repair is safe."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, unique
from typing import Self

from pmfs.base.messages import escape_unprintable

type Patch = tuple[int, bytes]  # bytes to store at a pool offset
type Run = tuple[int, int]  # the first item and the count


class Stage(IntEnum):
    """The stages of a repair. They run in this order, because each depends on the earlier ones."""

    SIZE = 0
    PATCH = 1
    SNAPSHOTS = 2  # before another repair removes the evidence that a map was damaged
    TABLE = 3
    CONTENTS = 4
    HIDDEN = 5
    NAMES = 6
    COUNTS = 7
    VIEWS = 8
    INDEXES = 9
    RECOVERY = 10


SAFE, LOSSY = True, False


@unique
class Kind(Enum):
    """A kind of problem. Its value is the `kind` that `--json` prints, and must not change.

    A repair is safe if it discards no contents and no name of an existing file.
    """

    # fmt: off
    TRUNCATED = ("truncated", Stage.SIZE, LOSSY,
        "the file is truncated", "extend it and keep what is left")
    FIXED_PAGE = ("fixed_page", Stage.SIZE, LOSSY,
        "a page that cannot move is unreadable", "rewrite it")
    REPLICA_DAMAGED = ("half", Stage.SIZE, SAFE,
        "a replica of the mirror is damaged", "heal it from the other")
    UNSAFE_SHUTDOWN = ("unsafe_shutdown", Stage.SIZE, LOSSY,
        "acknowledged writes may be lost", "accept what it holds")
    METADATA = ("metadata", Stage.SIZE, LOSSY,
        "a scrub cannot read its metadata", "run fsck")
    UNREADABLE = ("unreadable", Stage.PATCH, LOSSY,
        "the media cannot be read", "record the bad pages")
    SUPERBLOCK = ("superblock", Stage.PATCH, SAFE,
        "a superblock copy is damaged", "restore it")
    FLIPPED_BYTE = ("flipped_byte", Stage.PATCH, SAFE,
        "a checksum fails by one byte", "correct the byte")
    TRANSACTION = ("transaction", Stage.PATCH, SAFE,
        "a transaction log is wrong", "clear it")
    CLOCK = ("clock", Stage.PATCH, SAFE,
        "a transaction clock is wrong", "set it")
    SPARE_VERSION = ("spare_version", Stage.PATCH, SAFE,
        "an unused inode version is damaged", "rewrite it")
    LOG_HEADER = ("log_header", Stage.PATCH, SAFE,
        "a log page's header is damaged", "rewrite it")
    TABLE_POINTER = ("table_pointer", Stage.TABLE, SAFE,
        "an inode table pointer is bad", "relink the table")
    CELL = ("cell", Stage.TABLE, SAFE,
        "an inode cell is unreadable", "free it")
    INODE_LOST = ("inode_lost", Stage.NAMES, LOSSY,
        "the inode is destroyed", "remove the name")
    ROOT_LOST = ("root_lost", Stage.TABLE, LOSSY,
        "the root directory is destroyed", "make a new one")
    VERSION_LOST = ("version_lost", Stage.CONTENTS, LOSSY,
        "the latest change may be lost", "use the other version")
    UNLOGGED_VERSION = ("stray_version", Stage.PATCH, SAFE,
        "a transaction log omits a change", "keep the change")
    INODE_FIELD = ("inode_field", Stage.CONTENTS, SAFE,
        "an inode field is wrong", "correct it")
    TORN_SLOT = ("torn_slot", Stage.CONTENTS, SAFE,
        "an unused log slot is not blank", "rewrite the log")
    TAIL = ("tail", Stage.CONTENTS, SAFE,
        "bytes past the end are not zero", "zero them")
    LOG_END = ("log_end", Stage.CONTENTS, SAFE,
        "a complete log has a bad link", "rewrite the log")
    LOG_SHARED = ("log_shared", Stage.CONTENTS, LOSSY,
        "a log page is owned twice", "copy the log")
    LOG_BROKEN = ("log_broken", Stage.CONTENTS, LOSSY,
        "a log is broken", "keep what can be read")
    ENTRY = ("entry", Stage.CONTENTS, LOSSY,
        "a log entry is damaged", "keep the others")
    RECORD = ("record", Stage.CONTENTS, LOSSY,
        "a record is malformed", "keep the others")
    TARGET_LOST = ("target_lost", Stage.CONTENTS, LOSSY,
        "the symlink has no valid target", "remove it")
    PAGES_STALE = ("pages_stale", Stage.CONTENTS, LOSSY,
        "some pages are no longer the file's", "mark them as lost")
    PAGES_SHARED = ("pages_shared", Stage.CONTENTS, LOSSY,
        "data pages are owned twice", "take them from both")
    DATA_LOST = ("data_lost", Stage.CONTENTS, LOSSY,
        "data is lost or in doubt", "mark it as lost")
    ACCESS_UNVERIFIED = ("access_in_doubt", Stage.CONTENTS, LOSSY,
        "permissions are in doubt", "allow only the owner")
    NAME_UNVERIFIED = ("name_in_doubt", Stage.CONTENTS, LOSSY,
        "the name may be outdated", "rename it to NAME#INODE")
    BOX_MALFORMED = ("box_malformed", Stage.CONTENTS, LOSSY,
        "user.pmfs.box is not a box", "remove the attribute")
    DANGLING_NAME = ("dangling_name", Stage.NAMES, SAFE,
        "the name leads to no inode", "remove it")
    NAME_TYPE = ("name_type", Stage.NAMES, SAFE,
        "the name has the wrong file type", "correct it")
    SECOND_NAME = ("second_name", Stage.NAMES, SAFE,
        "a directory has a second name", "remove that name")
    DIRECTORY_LOOP = ("directory_loop", Stage.NAMES, SAFE,
        "a directory contains itself", "move it to lost+found")
    ORPHAN = ("orphan", Stage.NAMES, SAFE,
        "the inode has no name", "link it in lost+found")
    LINK_COUNT = ("link_count", Stage.COUNTS, SAFE,
        "the link count is wrong", "correct it")
    PARENT = ("parent", Stage.COUNTS, SAFE,
        "the directory's parent is wrong", "correct it")
    NAME_COUNT = ("name_count", Stage.COUNTS, SAFE,
        "the directory's size is wrong", "correct it")
    SNAPSHOT_LOST = ("snapshot_lost", Stage.SNAPSHOTS, LOSSY,
        "the snapshot is lost", "remove it")
    COPY_LOST = ("copy_lost", Stage.HIDDEN, LOSSY,
        "a snapshot has lost a copy", "leave it out")
    SYSTEM_LOST = ("system_lost", Stage.HIDDEN, LOSSY,
        "any snapshots are lost", "go on without them")
    HIDDEN_ORPHAN = ("hidden_orphan", Stage.HIDDEN, LOSSY,
        "hidden inodes belong to no snapshot", "free them")
    CHECKSUMS_LOST = ("checksums_lost", Stage.VIEWS, LOSSY,
        "data checksums are lost", "leave it to --accept-data")
    DATA_MISMATCH = ("data_mismatch", Stage.VIEWS, LOSSY,
        "data fails its checksum", "accept it as it is")
    SNAPSHOT_NAME = ("snapshot_name", Stage.VIEWS, LOSSY,
        "the snapshot has lost the file", "remove the name")
    INDEX_CHAIN = ("index_chain", Stage.INDEXES, SAFE,
        "the chain of indexes is broken", "link them again")
    INDEX_NAME = ("index_name", Stage.INDEXES, SAFE,
        "an index has a duplicate or invalid name", "rename or merge it")
    INDEX_LOST = ("index_lost", Stage.INDEXES, LOSSY,
        "an index may be destroyed", "add an incomplete one")
    INDEX_UNVERIFIED = ("index_unverified", Stage.INDEXES, LOSSY,
        "an index may be a dropped one", "mark it as incomplete")
    INDEX_TREE = ("index_tree", Stage.INDEXES, SAFE,
        "an index is malformed", "rebuild it")
    INDEX_ENTRIES = ("index_entries", Stage.INDEXES, LOSSY,
        "an index has lost entries", "mark it as incomplete")
    INDEX_INCOMPLETE = ("index_incomplete", Stage.INDEXES, LOSSY,
        "an index is incomplete", "accept it as it is")
    BOX_UNINDEXED = ("box_unindexed", Stage.INDEXES, SAFE,
        "the box is not in the index", "add it")
    RECOVERY_NEEDED = ("unsettled", Stage.RECOVERY, SAFE,
        "a clean pool has unfinished work", "run recovery")
    SAVED_SPACE = ("saved_space", Stage.RECOVERY, SAFE,
        "the saved free space is wrong", "rebuild it")
    # fmt: on

    def __new__(cls, value: str, *_: object) -> Self:
        member = object.__new__(cls)
        member._value_ = value
        return member

    def __init__(self, _: str, stage: Stage, is_safe: bool, message: str, remedy: str) -> None:
        self.stage = stage
        self.is_safe = is_safe
        self.message = message
        self.remedy = remedy


@dataclass(repr=False)
class Problem:
    kind: Kind
    detail: str
    ino: int = 0  # 0 if it concerns the pool as a whole
    name: bytes | None = None  # set if it concerns one name in the directory `ino`
    patches: tuple[Patch, ...] = ()
    path: str | None = None
    ranges: Sequence[Run] = ()  # the byte ranges of the file that the repair discards
    snapshot_paths: Sequence[str] = ()  # the other paths under which snapshots show the problem

    def __str__(self) -> str:
        subject = self.path or (f"inode {self.ino}" if self.ino else "pool")
        return escape_unprintable(f"{subject}: {self.kind.message} ({self.detail})")

    def __repr__(self) -> str:
        return f"<{self.kind.name} {self}>"


@dataclass
class FileRanges:
    ino: int
    path: str | None
    ranges: list[Run]  # offset and length, in bytes
    snapshot_paths: Sequence[str] = ()


@dataclass
class Report:
    """The result of a check. A pool that only needs recovery has no problems."""

    problems: list[Problem]
    needs_recovery: bool
    inodes: int
    used_pages: int
    page_count: int
    lost: Sequence[FileRanges] = ()  # recorded lost ranges, which do not count as damage
    bad_pages: Sequence[Run] = ()
    in_bad_pages: Sequence[FileRanges] = ()
    absence: str | None = None  # why a mirror has only one replica
