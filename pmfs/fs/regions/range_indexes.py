"""The named indexes, whose entries are byte ranges of files.

A tree is ordered by box, so finding the entries of one file takes a scan of the whole index. The
entries of deleted files are therefore only filtered out at first. They are removed once an eighth
of the index's files have been deleted, or when the pool is closed.
"""

import contextlib
import errno
import itertools
import math
import os
import struct
from array import array
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from typing import Any

from pmfs.base.boxes import PLACEHOLDER_INDEX_PREFIX, RTREE_ENTRY
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.rtree import NAME_MAX, Entry, RTree
from pmfs.errors import create_damage_error, create_os_error
from pmfs.fs.regions.catalog import CLEANUP_BATCH_SIZE, Catalog

# The key of the entry with which fsck marks an index that has lost entries. Its box is infinite, so
# every search finds it, and snapshots and rollbacks keep it like any other entry.
LOSS_MARKER_KEY = 0

_PURGE_DIVISOR = 8
_KEYED_HEAD = struct.Struct("<8xQ")


def get_file_key(inode: Inode) -> int:
    """Returns the generation and number of `inode` as one integer, as entries store them."""
    return inode.generation << 32 | inode.ino


def get_file_keys(entries: Any) -> memoryview:
    """Returns a view of the file key of each of the packed `entries`."""
    return memoryview(entries).cast("Q")[1 :: RTREE_ENTRY.size // 8]


def replace_file_key(entries: bytes, key: int) -> bytes | bytearray:
    """Returns a copy of the packed `entries` in which every file key is `key`."""
    if len(entries) == RTREE_ENTRY.size:
        return _KEYED_HEAD.pack(key) + entries[16:]
    if len(entries) % RTREE_ENTRY.size:
        raise create_os_error(errno.EINVAL)
    copies = bytearray(entries)
    if copies:
        get_file_keys(copies)[:] = array("Q", [key]) * (len(copies) // RTREE_ENTRY.size)
    return copies


def require_complete(name: bytes, keys: Container[int]) -> None:
    """Raises EIO if `keys`, from a search of the index `name`, include the loss marker."""
    if LOSS_MARKER_KEY in keys:
        raise OSError(
            errno.EIO,
            f"The index {os.fsdecode(name)!r} has lost entries; drop it and insert them again, "
            "or accept those that are left with pmfs fsck -y --accept-data",
        )


def probe_loss_marker(tree: RTree) -> bool:
    """Returns whether `tree` has the loss marker, or False if damage prevents the search.

    It reads only the nodes whose boxes are infinite.
    """
    try:
        return LOSS_MARKER_KEY in get_file_keys(tree.search((math.inf,) * 2 * tree.dimensions))
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return False


class RangeIndexes:
    def __init__(self, engine: Engine, catalog: Catalog) -> None:
        self._engine = engine
        self._catalog = catalog
        # By index name, loaded on demand: the files that may have entries, and the deleted ones.
        self._files: dict[bytes, set[int]] = {}
        self._deleted: dict[bytes, set[int]] = {}
        # Set while snapshots exist. It is called with the name and tree of an index that is about
        # to change. The tree is None if the index is about to be created.
        self.preserve: Callable[[bytes, RTree | None], None] | None = None

    @property
    def trees(self) -> list[RTree]:
        return [tree for tree in self._catalog.trees if tree.name]

    @property
    def readable_trees(self) -> list[RTree]:
        return [tree for tree in self._catalog.read() if tree.name]

    @property
    def has_deleted_files(self) -> bool:
        return any(self._deleted.values())

    def get(self, name: bytes) -> RTree | None:
        if not 0 < len(name) <= NAME_MAX:
            raise create_os_error(errno.ENAMETOOLONG if name else errno.EINVAL)
        return self._catalog.find(name)

    def require_no_placeholder(self, name: bytes) -> None:
        """Raises EIO if the missing index `name` may be one that a repair has lost."""
        for tree in self.trees:
            if tree.name.startswith(PLACEHOLDER_INDEX_PREFIX) and probe_loss_marker(tree):
                raise OSError(
                    errno.EIO,
                    f"The index {os.fsdecode(name)!r} is missing, and may be one that pmfs fsck "
                    f"found destroyed; drop the index {os.fsdecode(tree.name)!r} to create it",
                )

    def create(
        self, name: bytes, dimensions: int, owner_uid: int, width: int | None = None
    ) -> RTree:
        if self.get(name):
            raise create_os_error(errno.EEXIST)
        self._engine.require_writable()
        if self.preserve:
            self.preserve(name, None)
        return self._catalog.add(name, dimensions, owner_uid, width)

    def drop(self, tree: RTree) -> None:
        self._engine.require_writable()
        if self.preserve:
            self.preserve(tree.name, tree)
        self._files.pop(tree.name, None)
        self._deleted.pop(tree.name, None)
        self._catalog.drop(tree)

    def insert(self, tree: RTree, entries: Any) -> None:
        """Inserts the packed `entries`, whose files must exist."""
        self._engine.require_writable()
        if self.preserve:
            self.preserve(tree.name, tree)
        if tree.name in self._files:
            self._files[tree.name].update(get_file_keys(entries))
        tree.insert(entries)

    def delete(self, tree: RTree, entries: Any) -> int:
        """Deletes the packed `entries`, and returns how many were present."""
        if self.preserve and entries:
            self.preserve(tree.name, tree)
        return tree.delete(entries)

    def delete_loss_marker(self, name: bytes) -> None:
        if tree := self.get(name):
            self.delete(tree, Entry(0, 0, 0, 0, tree.infinite_box).pack())

    def probe_file(self, key: int) -> bool:
        """Reads the inode of the file key `key`, and returns whether that file still exists."""
        try:
            return get_file_key(self._engine.read_inode(key & 0xFFFFFFFF)) == key
        except FileNotFoundError:
            return False

    def copy_entries(
        self, key_pairs: Sequence[tuple[int, int]], on_abort: Callable[[Callable[[], None]], None]
    ) -> None:
        """Copies the entries of each source key in `key_pairs` to its target key, in every index.

        The pairs are applied in order. An index that has entries of a source is scanned once.
        Raises EIO if damage may hide such entries, since a repair may restore the index without
        marking it as incomplete.
        """
        for tree in self.trees:
            try:
                entries_by_key = self._read_entries(tree, {source for source, _ in key_pairs})
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                if probe_loss_marker(tree):
                    continue  # its queries fail, with or without the copies
                raise create_damage_error(f"index {os.fsdecode(tree.name)!r}") from None
            for source_key, target_key in key_pairs:
                if entries := entries_by_key.get(source_key):
                    entries_by_key[target_key] = copies = replace_file_key(
                        bytes(entries), target_key
                    )
                    on_abort(partial(self._delete_copies, tree, copies))
                    self.insert(tree, copies)

    def record_freed(self, tree: RTree, inode: Inode) -> None:
        """Records that `inode` was freed, and purges `tree` if enough of its files are deleted."""
        files, deleted = self._load_file_keys(tree), self._deleted.setdefault(tree.name, set())
        if get_file_key(inode) in files:
            deleted.add(get_file_key(inode))
            if _PURGE_DIVISOR * len(deleted) >= len(files):
                self._purge(tree)

    def purge_deleted(self, tree: RTree) -> None:
        if self._deleted.get(tree.name):
            self._purge(tree)

    def begin_cleanup(self) -> Iterator[None]:
        """Reads the entries, and returns the steps that remove those of deleted files."""
        return self._purge_in_steps(
            {tree.name: list(self._load_file_keys(tree)) for tree in self.trees}
        )

    def _purge_in_steps(self, keys_by_name: dict[bytes, list[int]]) -> Iterator[None]:
        for name, keys in keys_by_name.items():
            for batch in itertools.batched(keys, CLEANUP_BATCH_SIZE, strict=False):
                if not all(map(self._probe_file_or_damage, batch)):
                    if tree := self.get(name):
                        self._purge(tree)
                    break
                yield

    def _load_file_keys(self, tree: RTree) -> set[int]:
        if tree.name not in self._files:
            self._files[tree.name] = set(get_file_keys(tree.search(tree.infinite_box)))
        return self._files[tree.name]

    def _read_entries(self, tree: RTree, keys: set[int]) -> dict[int, bytes | bytearray]:
        """Returns the packed entries of each of `keys` that has any."""
        entries_by_key: dict[int, bytes | bytearray] = {}
        if not keys.isdisjoint(self._load_file_keys(tree)):
            entries = tree.search(tree.infinite_box)
            for index, key in enumerate(get_file_keys(entries)):
                if key in keys:
                    entries_by_key.setdefault(key, bytearray())
                    entries_by_key[key] += entries[
                        index * RTREE_ENTRY.size : (index + 1) * RTREE_ENTRY.size
                    ]
        return entries_by_key

    def _delete_copies(self, tree: RTree, entries: bytes | bytearray) -> None:
        with contextlib.suppress(OSError):  # freeing their file also removes them
            self.delete(tree, entries)

    def _probe_file_or_damage(self, key: int) -> bool:
        try:
            return key == LOSS_MARKER_KEY or self.probe_file(key)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return True

    def _purge(self, tree: RTree) -> None:
        entries = tree.search(tree.infinite_box)
        keys, size = get_file_keys(entries), RTREE_ENTRY.size
        existing = set(filter(self._probe_file_or_damage, set(keys)))
        stale_offsets = (index * size for index, key in enumerate(keys) if key not in existing)
        self.delete(tree, b"".join(entries[start : start + size] for start in stale_offsets))
        self._files[tree.name], self._deleted[tree.name] = existing, set()
