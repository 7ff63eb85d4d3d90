"""The results that the passes of a check share with each other and with repair.

For a damaged pool, the state holds what can be recovered, which is what a repair writes.
"""

import os
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pmfs.base.boxes import Box
from pmfs.check.format import layout
from pmfs.check.format.correction import correct_leading, correct_trailing
from pmfs.check.format.image import Image, MaskedImage, PoolImage
from pmfs.check.format.layout import PAGE_BYTES, InodeRecord, Name, Version
from pmfs.check.format.rtree_layout import Anchor
from pmfs.check.format.superblock import read_superblock
from pmfs.check.format.superblock_records import read_bad_pages
from pmfs.check.problems import Kind, Patch, Problem, Run
from pmfs.check.share_counts import Share
lazy from pmfs.check.bulk.simple_files import SimpleFiles

type Progress = Callable[[str, int, int], None]  # the step's name, the amount done, and the total

FREE, METADATA = 0, 1  # page states; the ownership pass defines those for data pages
EVERY_POSITION = 1 << 64
_PATH_MAX_NAMES = 256


class Extent(NamedTuple):
    file_page: int
    page_count: int
    first_page: int  # 0 for a hole
    is_unwritten: bool  # with a `first_page` of 0, the pages are lost
    position: int  # the log position of its entry
    is_pinned: bool = False

    @property
    def has_stable_data(self) -> bool:
        """Whether the pages are written and not pinned. Only such pages have a checksum, can be
        shared, and must lie within the file's size."""
        return not (self.is_unwritten or self.is_pinned)

    @property
    def is_lost(self) -> bool:
        return self.is_unwritten and not self.first_page

    @property
    def end_page(self) -> int:
        return self.file_page + self.page_count

    def slice_pages(self, skipped: int, page_count: int) -> Extent:
        """Returns the `page_count` pages of the extent that follow its first `skipped` pages."""
        first_page = self.first_page and self.first_page + skipped
        return Extent(self.file_page + skipped, page_count, first_page, *self[3:])


@dataclass(slots=True)
class Node:
    """An inode in use."""

    ino: int
    version: Version
    record: InodeRecord  # from `version`, with the log replayed and wrong fields corrected
    has_valid_sibling: bool = True
    # The lost version may have had another log.
    is_log_unverified: bool = False
    # The lost version may have granted less access.
    is_access_unverified: bool = False
    # The log positions of missing entries, which may have superseded earlier ones.
    missing_positions: Sequence[range] = ()
    extents: Sequence[Extent] = ()
    holes: Sequence[Extent] = ()  # the holes that an entry created
    lost: Sequence[Extent] = ()  # the lost ranges in its log, which do not count as damage
    discarded_runs: Sequence[Run] = ()  # the file pages lost to damage that this check found
    names: Mapping[bytes, Name] | None = None  # None unless it is a directory
    unverified_names: Collection[bytes] = ()  # a lost record may have removed or replaced them
    has_lost_records: bool = False  # its directory log has lost records
    target: bytes = b""
    attributes: Sequence[bytes] = ()
    box: Box = ()  # the value of its attribute user.pmfs.box
    log_pages: Sequence[int] = ()
    log_sequences: Sequence[int] = ()  # the sequence numbers of `log_pages`, for a regular file
    attribute_pages: Sequence[int] = ()
    is_log_damaged: bool = False
    are_attributes_damaged: bool = False
    link: tuple[int, bytes] | None = None  # the parent's inode number, and the name there
    counts: dict[str, int] | None = None  # the correct values of fields that contradict the tree

    @property
    def log(self) -> layout.LogRoot:
        return layout.NO_LOG if self.record.is_inline else self.record.log

    @property
    def name(self) -> Name:
        return self.record.make_name(self.ino)

    @property
    def parent(self) -> int:
        """The corrected parent inode number of a directory."""
        return (self.counts or {}).get("parent_or_device", self.record.parent_or_device)

    @property
    def first_verified_position(self) -> int:
        """The log position after the last lost entry. Pages that earlier entries mapped may have
        been freed since."""
        return max((lost.stop for lost in self.missing_positions), default=0)

    def discard_extents(self, extents: Sequence[Extent]) -> None:
        """Records the loss of `extents`, which the caller has removed from `self.extents`."""
        if extents:
            self.discarded_runs = [*self.discarded_runs, *(extent[:2] for extent in extents)]
            self.is_log_damaged = True


class Leaf(NamedTuple):
    page: int
    entries: bytes  # the valid entries, concatenated
    box: Box  # the bounding box of `entries`
    is_intact: bool  # it has no invalid entry, and needs no recovery


@dataclass(slots=True)
class Index:
    """An R-tree, and the page of its anchor."""

    page: int
    anchor: Anchor
    root_page: int = 0  # 0 if the root is lost
    levels: int = 0
    node_count: int = 0
    leaves: list[Leaf] = field(default_factory=list)
    is_damaged: bool = False
    has_lost_entries: bool = False  # because of damage that this check found
    has_loss_marker: bool = False  # from an earlier repair
    is_unverified: bool = False  # a search found its anchor, which may be that of a dropped index
    # Its name (or, without one, its dimensions) is invalid or a duplicate.
    is_misnamed: bool = False

    @property
    def entry_count(self) -> int:
        size = sum(len(leaf.entries) for leaf in self.leaves)
        return size // self.anchor.entry_bytes - self.has_loss_marker

    @property
    def is_incomplete(self) -> bool:
        return self.has_loss_marker or self.has_lost_entries or self.is_unverified


@dataclass(slots=True)
class Snapshot:
    name: bytes
    map: Node
    copies: dict[int, Node | None] = field(default_factory=dict)  # None if the inode did not exist
    index_dumps: list[Node] = field(default_factory=list)  # only the valid dumps

    @property
    def number(self) -> int:
        return self.map.record.snapshot_number

    @property
    def is_deleted(self) -> bool:
        return self.name.startswith(b".")

    def __str__(self) -> str:
        return f"snapshot '{os.fsdecode(self.name)}'"


class SnapshotEdit(NamedTuple):
    """A repair that gives `snapshot` its own copy of `directory`, without the `dropped` names."""

    snapshot: Snapshot
    ino: int
    directory: Node
    dropped: Collection[bytes]


class RecordLoss(NamedTuple):
    """The damage to one record log."""

    slot_count: int
    earlier_records: list[bytes]  # the records before the first lost slot


class SavedSpace(NamedTuple):
    free_pages: list[Run]
    inodes: list[Run]
    deep_pages: int
    own_pages: Sequence[int]
    shares: list[Share]


class CheckState:
    """The image of a pool, and everything that the passes have found out about it."""

    def __init__(self, image: Image, progress: Progress | None = None) -> None:
        self.image = image
        self.progress = progress
        self.superblock, self.problems = read_superblock(image)
        self.page_count = self.superblock.page_count
        self.intact_pages = self.superblock.intact_pages
        self.is_truncated = self.intact_pages < self.page_count
        self.is_clean = self.superblock.is_clean
        self.are_logs_complete = self.superblock.saved_space_root is not None
        # Only an interrupted in-place append leaves bytes past the end of a file, and pools with
        # data checksums never append in place.
        self.are_tails_zeroed = self.are_logs_complete or self.superblock.has_data_checksums

        self.unreadable: Collection[int] = image.unreadable if isinstance(image, PoolImage) else ()
        self.bad_pages = read_bad_pages(image, self.superblock)
        if self.bad_pages:
            pages = (
                page for first, count in self.bad_pages for page in range(first, first + count)
            )
            self.image = MaskedImage(image, filter(self.is_allocatable, pages))

        self.page_states = bytearray(self.page_count)
        self.page_states[: layout.FIRST_FREE_PAGE] = [METADATA] * layout.FIRST_FREE_PAGE
        self.page_states[-1] = METADATA
        if self.superblock.has_checksum_pages:
            for page in range(0, self.page_count, layout.CHECKSUMS_PER_PAGE):
                self.page_states[page] = METADATA
        self.saved_space: SavedSpace | None = None

        self.clocks: Sequence[int] = ()  # each transaction log's timestamp
        self.live_logs: list[int] = []
        self.uncommitted: dict[int, int] = {}  # version offset -> the live log that lists it
        self.rollback: list[Patch] = []

        self.cell_pages: dict[int, int] = {}  # by inode number // 16
        self.pointer_pages: dict[tuple[int, int], int] = {}  # by (levels below, first index)
        self.is_table_damaged = False
        self.destroyed_inos: set[int] = set()  # inodes whose cells are unreadable
        self.nodes: dict[int, Node] = {}
        # Holds most files of a large pool, in place of `nodes`.
        self.simple_files: SimpleFiles | None = None
        # Files whose repair depends on the other owners of a page, which any other repair may
        # change.
        self.conflicting_inos: set[int] = set()

        self.shares: list[Share] = []
        self.pinned_files: list[Node] = []  # files with pinned pages

        self.system: Node | None = None
        self.checksums: Node | None = None
        self.snapshots_directory: Node | None = None
        self.snapshots: list[Snapshot] = []  # oldest first, excluding lost snapshots
        self.hidden_orphans: list[Node] = []  # hidden inodes without a name
        self.snapshot_edits: list[SnapshotEdit] = []  # newest first

        self.indexes: list[Index] = []
        self.damaged_anchor_page = 0  # the page, not a valid anchor, at which the chain ends
        self.unindexed: list[Node] = []  # inodes whose box has no index entry

        self.record_losses: dict[layout.LogRoot, RecordLoss] = {}
        self.deep_pages = 0
        self.shared_log_page_count = 0
        self.log_index: dict[int, list[tuple[int, int]]] | None = None

    def read(self, offset: int, size: int) -> bytes:
        """Returns `size` bytes at `offset`. Bytes past the end of a truncated pool read as zeros,
        which are never valid metadata."""
        return bytes(self.image[offset : offset + size]).ljust(size, b"\0")

    def read_page(self, page: int) -> bytes:
        return self.read(page * PAGE_BYTES, PAGE_BYTES)

    def probe_bad_page(self, page: int) -> bool:
        """Reads `page`, and returns whether it is recorded as bad or is unreadable."""
        if not isinstance(self.image, PoolImage):
            return False
        return not self.image.try_read_page(page) or page in self.unreadable

    def is_listed_free(self, page: int) -> bool:
        """Returns whether the pool has a saved free space, and that has `page`."""
        runs = self.saved_space.free_pages if self.saved_space else ()
        return any(first <= page < first + count for first, count in runs)

    @property
    def readable_pages(self) -> range:
        """The pages that a search for lost metadata must examine."""
        end = min(layout.count_pages(len(self.image)), self.page_count - 1)
        return range(layout.FIRST_FREE_PAGE, end)

    def is_allocatable(self, first_page: int, count: int = 1) -> bool:
        """Returns whether the allocator could have allocated `count` pages from `first_page`."""
        last = first_page + count - 1
        if first_page < layout.FIRST_FREE_PAGE or last >= self.page_count - 1:
            return False
        return not self.superblock.has_checksum_pages or last % layout.CHECKSUMS_PER_PAGE >= count

    def get_live_node(self, ino: int) -> Node | None:
        """Returns the node `ino`, or None if it does not exist or is hidden."""
        node = self.nodes.get(ino)
        return node if node and not node.record.flags & layout.INODE_HIDDEN else None

    def get_live_name(self, ino: int) -> Name | None:
        """Returns the directory entry that must refer to the live inode `ino`, or None. Unlike
        `get_live_node`, this does not convert a simple file to a node."""
        if self.simple_files and (name := self.simple_files.get_name(ino)):
            return name
        node = self.get_live_node(ino)
        return node.name if node else None

    def get_copied_inos(self) -> set[int]:
        """Returns the inode numbers for which a snapshot's map has a copy."""
        return {ino for snapshot in self.snapshots for ino, copy in snapshot.copies.items() if copy}

    def iter_simple_file_runs(self) -> Iterator[Run]:
        """Yields the data pages of the simple files, which have no node."""
        if self.simple_files:
            yield from self.simple_files.iter_runs(shares=False)
            yield from self.simple_files.iter_runs(shares=True)

    def find_checksum_offset(self, page: int) -> int | None:
        """Returns the pool offset of the checksum of the data page `page`, or None if the pool has
        no data checksums or has lost that one."""
        if self.superblock.has_checksum_pages:
            return layout.get_data_checksum_offset(page)
        if not (self.superblock.has_checksum_file and self.checksums):
            return None
        file_page, word = divmod(page, layout.CHECKSUMS_PER_PAGE)
        extents = self.checksums.extents
        index = bisect_right(extents, file_page, key=lambda extent: extent.end_page)
        if index == len(extents) or (extent := extents[index]).file_page > file_page:
            return None
        checksum_page = extent.first_page + file_page - extent.file_page
        if extent.is_unwritten or not extent.is_pinned or self.probe_bad_page(checksum_page):
            return None
        return checksum_page * PAGE_BYTES + word * layout.U32.size

    def report(
        self, kind: Kind, detail: str, ino: int = 0, *patches: Patch, name: bytes | None = None
    ) -> None:
        self.problems.append(Problem(kind, detail, ino, name, patches))

    def correct(
        self, block: bytes, offset: int, seed: int, description: str, ino: int
    ) -> bytes | None:
        """Returns `block`, whose checksum fails, with one wrong byte corrected, and reports that.
        Returns None if no single byte explains the mismatch."""
        correct = correct_trailing if len(block) == layout.WORD_BYTES else correct_leading
        corrected = correct(block, seed)
        if corrected:
            self.report(
                Kind.FLIPPED_BYTE, f"{description} at offset {offset}", ino, (offset, corrected)
            )
        return corrected

    def unseal(self, word: bytes, offset: int, description: str, ino: int = 0) -> int | None:
        """Returns the value of the sealed `word`, after correcting one wrong byte if needed, or
        None."""
        value = layout.unseal(word, offset)
        if value is None and (
            corrected := self.correct(
                word, offset, layout.get_offset_seed(offset), description, ino
            )
        ):
            return layout.unseal(corrected, offset)
        return value

    def get_path(self, ino: int, name: bytes | None = None) -> str | None:
        """Returns a path of inode `ino`, or of `name` in that directory. If the inode is not
        reachable from the root, returns the known suffix, or None."""
        names = [] if name is None else [name]
        visited = set()
        while ino != layout.ROOT_INODE:
            node = self.nodes.get(ino)
            if (
                node
                and node.record.is_hidden
                and (prefix := self._get_hidden_prefix(node, bool(names)))
            ):
                return os.fsdecode(b"/".join([prefix, *reversed(names)]))
            if not node or not node.link or ino in visited or len(names) >= _PATH_MAX_NAMES:
                if not names:
                    return None
                return os.fsdecode(b"/".join([b"<inode %d>" % ino, *reversed(names)]))
            visited.add(ino)
            ino, own_name = node.link
            names.append(own_name)
        return os.fsdecode(b"/" + b"/".join(reversed(names)))

    def _get_hidden_prefix(self, node: Node, has_suffix: bool) -> bytes | None:
        if node is self.system:
            return b"<system>"
        if node is self.snapshots_directory:
            return b"/.snapshots"
        maps_directory = self.snapshots_directory
        if has_suffix and maps_directory and node.link and node.link[0] == maps_directory.ino:
            return b"<map of %s>" % node.link[1]
        return None
