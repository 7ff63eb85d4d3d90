"""The index of the attribute `user.pmfs.box`."""

import itertools
import operator
from collections.abc import Iterator, Mapping

from pmfs.base.boxes import BOX_XATTR, Box, has_intersection, parse_stored_box
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.rtree import Entry, RTree
from pmfs.errors import create_damage_error
from pmfs.fs.namespace.xattr_log import read_xattrs
from pmfs.fs.regions.catalog import CLEANUP_BATCH_SIZE, Catalog
from pmfs.fs.regions.read_view import ReadView


def read_box_entry(engine: Engine, inode: Inode) -> Entry | None:
    """Returns the index entry that `inode` requires, or None if it has no box."""
    return create_box_entry(inode, read_xattrs(engine, inode))


def create_box_entry(inode: Inode, xattrs: Mapping[bytes, bytes]) -> Entry | None:
    """Returns the index entry for `inode` with `xattrs`, or None if they include no box."""
    value = xattrs.get(BOX_XATTR)
    try:
        return (
            None
            if value is None
            else Entry(inode.ino, inode.generation, 0, 0, parse_stored_box(value))
        )
    except ValueError:
        raise create_damage_error() from None


def find_removed_entries(view: ReadView, box: Box) -> Iterator[Entry]:
    """Yields the entries that intersect `box` and that commits after `view` may have removed."""
    old = view.collect_old_values()
    for ino, xattrs in list(old.xattrs.items()):
        inode = old.inodes[ino]
        if isinstance(inode, Inode) and isinstance(xattrs, dict):
            entry = create_box_entry(inode, xattrs)
            if entry and has_intersection(entry.box, box):
                yield entry


def _search(tree: RTree, box: Box) -> list[Entry]:
    return list(dict.fromkeys(tree.unpack(tree.search(box))))


class AttributeIndex:
    def __init__(self, engine: Engine, catalog: Catalog) -> None:
        self._engine = engine
        self._catalog = catalog
        self._is_cleanup_pending = False

    def add(self, entry: Entry) -> None:
        dimensions = len(entry.box) // 2
        tree = self._catalog.find_attribute_tree(dimensions) or self._catalog.add(b"", dimensions)
        if self._is_cleanup_pending:  # the cleanup would take a stale copy for the new entry
            while tree.delete(entry.pack()):
                pass
        tree.insert(entry.pack())

    def remove(self, entry: Entry) -> None:
        """Removes `entry`, and drops its tree if that becomes empty."""
        if tree := self._catalog.find_attribute_tree(len(entry.box) // 2):
            tree.delete(entry.pack())
            if tree.is_empty():
                self._catalog.drop(tree)

    def find(self, box: Box) -> list[Entry]:
        """Returns the valid entries that intersect `box`. The caller holds the namespace lock."""
        tree = self._catalog.find_attribute_tree(len(box) // 2)
        return list(filter(self.validate_entry, _search(tree, box))) if tree else []

    def search_candidates(self, box: Box) -> list[Entry]:
        """Returns the valid and stale entries that intersect `box`. It requires no lock.

        Only entries with the same number of dimensions as `box` are searched.
        """
        return self._catalog.search(b"", len(box) // 2, _search, box) or []

    def begin_cleanup(self) -> Iterator[None]:
        """Reads the entries, and returns the steps that remove the stale ones."""
        trees = [tree for tree in self._catalog.trees if not tree.name]
        entries = [tree.unpack(tree.search(tree.infinite_box)) for tree in trees]
        for tree in trees:
            if tree.is_empty():
                self._catalog.drop(tree)
        self._is_cleanup_pending = True
        return self._remove_stale_entries(itertools.chain.from_iterable(entries))

    def _remove_stale_entries(self, entries: Iterator[Entry]) -> Iterator[None]:
        valid_entries: set[Entry] = set()
        for batch in itertools.batched(entries, CLEANUP_BATCH_SIZE, strict=False):
            for entry in batch:
                if not self.validate_entry(entry):
                    self.remove(entry)
                elif entry in valid_entries:  # its inode was given the same box again
                    self._remove_copies(entry, kept_count=1)
                else:
                    valid_entries.add(entry)
            yield
        self._is_cleanup_pending = False

    def _remove_copies(self, entry: Entry, kept_count: int) -> None:
        if tree := self._catalog.find_attribute_tree(len(entry.box) // 2):
            count = operator.countOf(tree.unpack(tree.search(entry.box)), entry)
            tree.delete(entry.pack() * (count - kept_count))

    def validate_entry(self, entry: Entry) -> bool:
        """Reads the inode of `entry`, and returns whether it still has that box."""
        try:
            return read_box_entry(self._engine, self._engine.read_inode(entry.ino)) == entry
        except FileNotFoundError:
            return False
