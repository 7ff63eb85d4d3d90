"""The `Backend` that executes one caller's region requests on a pool in this process.

`find`, `query` and `query_many` must be called without the namespace lock, and while the pool
cannot be closed. They take the lock only to load missing state. The other methods need the lock.
"""

import errno
import os
import stat
from collections.abc import Callable
from typing import Any

from pmfs.base.boxes import DEFAULT_DIMENSIONS, MAX_DIMENSIONS, RTREE_ENTRY, Box
from pmfs.engine.inode import Inode
from pmfs.engine.rtree import RTree
from pmfs.errors import create_os_error, is_interruption
from pmfs.fs.namespace.paths import Tree
from pmfs.fs.namespace.permissions import Rules
from pmfs.fs.regions.history import History
from pmfs.fs.regions.range_indexes import (
    get_file_key,
    get_file_keys,
    replace_file_key,
    require_complete,
)
from pmfs.fs.regions.read_view import ReadView
from pmfs.regions import packed_entries
from pmfs.regions.visible_paths import VisiblePaths

QUERIES = ("find", "query", "query_many")
MAX_CACHED_ENTRIES = 1 << 16


class LocalRegions:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._namespace = rules.namespace
        self._inodes = rules.namespace.inodes
        self._indexes = rules.namespace.inodes.indexes

    def find(self, box: Box, directory: bytes) -> list[bytes]:
        def probe_tree() -> bool:
            _resolve_directory(self._rules, self._namespace, directory)
            return self._indexes.catalog.find_attribute_tree(len(box) // 2) is not None

        def find_paths(view: ReadView) -> list[bytes]:
            if len(view.valid_entries) > MAX_CACHED_ENTRIES:
                view.valid_entries.clear()
            rules = self._rules.bind_view(view)
            visible_paths = VisiblePaths(view, _resolve_directory(rules, view, directory), rules)
            return visible_paths.find_by_box(self._indexes.attribute.search_candidates(box), box)

        # Avoids reading every directory of a pool that has no boxes.
        if self._inodes.history is None and not self._run_locked(probe_tree):
            return []
        return self._read_consistently(find_paths)

    def list_names(self) -> list[bytes]:
        return sorted(tree.name for tree in self._indexes.ranges.trees)

    def open(self, name: bytes, dimensions: int | None) -> int:
        if dimensions is not None and not 1 <= dimensions <= MAX_DIMENSIONS:
            raise OSError(errno.EINVAL, f"An index has 1 to {MAX_DIMENSIONS} dimensions")
        ranges = self._indexes.ranges
        if ranges.get(name) is None:
            self._rules.check_add(self._namespace.stat(self._rules.start))
            ranges.require_no_placeholder(name)
            ranges.create(name, dimensions or DEFAULT_DIMENSIONS, self._rules.creator.uid)
        return self._get_tree(name, dimensions).dimensions

    def drop(self, name: bytes) -> None:
        tree = self._get_tree(name, None)
        self._rules.check_owner(tree.owner_uid)
        self._indexes.ranges.drop(tree)

    def insert(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> None:
        tree = self._get_tree(name, dimensions)
        self._indexes.ranges.insert(
            tree, replace_file_key(entries, self._resolve_writable_key(path))
        )

    def delete(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> int:
        tree = self._get_tree(name, dimensions)
        key = self._resolve_writable_key(path)
        # The result reveals whether the file has an entry with that box.
        if not self._rules.can_read(key & 0xFFFFFFFF):
            raise create_os_error(errno.EACCES)
        self._namespace.engine.require_writable()
        return self._indexes.ranges.delete(tree, replace_file_key(entries, key))

    def query(self, name: bytes, box: Box) -> tuple[bytes, dict[int, bytes]]:
        return self._filter_visible(
            name, self._search_index(name, len(box) // 2, RTree.search, box)
        )

    def query_many(
        self, name: bytes, dimensions: int, boxes: bytes
    ) -> tuple[bytes, dict[int, bytes], int]:
        entries, searched_count = self._search_index(name, dimensions, RTree.search_many, boxes)
        return *self._filter_visible(name, entries), searched_count

    def _search_index[T](
        self, name: bytes, dimensions: int, search: Callable[[RTree, Any], T], query: object
    ) -> T:
        catalogue = self._indexes.catalog
        while not name or (result := catalogue.search(name, dimensions, search, query)) is None:
            self._run_locked(
                lambda: self._get_tree(name, dimensions)
            )  # loads the catalog, or raises
        return result

    def _filter_visible(self, name: bytes, entries: bytes) -> tuple[bytes, dict[int, bytes]]:
        """Returns the visible `entries`, and the path of each of their files by key. The read view
        is newer than the search, so a file that was removed meanwhile has no entry in the result.
        """
        file_key_set = packed_entries.collect_file_keys(entries)
        require_complete(name, file_key_set)
        paths = self._find_paths(file_key_set) if file_key_set else {}
        if len(paths) < len(file_key_set):
            keys = get_file_keys(entries)
            starts = (index * RTREE_ENTRY.size for index, key in enumerate(keys) if key in paths)
            entries = b"".join(entries[start : start + RTREE_ENTRY.size] for start in starts)
        return entries, paths

    def _find_paths(self, file_key_set: set[int]) -> dict[int, bytes]:
        return self._read_consistently(lambda view: self._find_paths_in_view(view, file_key_set))

    def _find_paths_in_view(self, view: ReadView, file_key_set: set[int]) -> dict[int, bytes]:
        visible_paths = VisiblePaths(view, self._rules.start, self._rules.bind_view(view))
        return visible_paths.find_by_key(list(file_key_set))

    def _read_consistently[T](self, read: Callable[[ReadView], T]) -> T:
        """Returns `read` applied to a consistent view. An interrupted commit resets the history,
        which invalidates the result, so `read` is then repeated."""
        while True:
            history = self._inodes.history or self._run_locked(self._start_history)
            try:
                result = read(ReadView(history))
            except OSError as error:
                if self._inodes.history is history or is_interruption(error):
                    raise
            else:
                if self._inodes.history is history:
                    return result

    def _start_history(self) -> History:
        self._indexes.catalog.read()
        self._inodes.history = self._inodes.history or History(self._namespace.engine)
        return self._inodes.history

    def _run_locked[T](self, function: Callable[[], T]) -> T:
        with self._namespace.lock:
            return function()

    def _get_tree(self, name: bytes, dimensions: int | None) -> RTree:
        tree = self._indexes.ranges.get(name)
        if tree is None:
            raise OSError(errno.ENOENT, f"The index {os.fsdecode(name)!r} has been dropped")
        if dimensions != tree.dimensions and dimensions is not None:
            raise OSError(errno.EINVAL, f"The index has {tree.dimensions} dimensions")
        return tree

    def _resolve_writable_key(self, path: bytes) -> int:
        file = _resolve_inode(self._rules, self._namespace, path)
        if not stat.S_ISREG(file.mode):
            raise create_os_error(errno.EISDIR if stat.S_ISDIR(file.mode) else errno.EINVAL)
        self._rules.check_write(file)
        return get_file_key(file)


def _resolve_inode(rules: Rules, tree: Tree, path: bytes) -> Inode:
    resolver = rules.create_resolver(tree)
    return resolver.resolve_inode(resolver.resolve_parent(path, rules.start), follow=True)


def _resolve_directory(rules: Rules, tree: Tree, path: bytes) -> int:
    inode = _resolve_inode(rules, tree, path)
    if not stat.S_ISDIR(inode.mode):
        raise create_os_error(errno.ENOTDIR)
    return inode.ino
