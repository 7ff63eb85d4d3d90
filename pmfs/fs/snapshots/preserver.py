"""Copies what the newest snapshot sees, before it is changed.

Each copy is a separate commit, and is valid whether or not the change follows.
"""

import stat
from collections.abc import Iterable

from pmfs.engine.inode import Inode
from pmfs.engine.rtree import RTree
from pmfs.fs.namespace.hidden import ABSENT, HIDDEN
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.snapshots.index_dumps import Dump, get_index_key
from pmfs.fs.snapshots.maps import Map, Maps, find_first_entry, get_inode_key


class Preserver:
    def __init__(self, namespace: Namespace, maps: Maps) -> None:
        self._namespace, self._engine, self._maps = namespace, namespace.engine, maps
        self._newest: list[Map] = []  # the newest active map and any deleted ones after it
        self._epoch = 0

    def sync_with_maps(self) -> None:
        """Applies the current list of maps. A new snapshot takes effect here, also for writes."""
        active, inodes = self._maps.active, self._namespace.inodes
        self._newest = self._maps.list_since(active[-1]) if active else []
        inodes.preserve = self.preserve_inodes if active else None
        inodes.indexes.ranges.preserve = self.preserve_index if active else None
        self._epoch = max(self._epoch, active[-1].number if active else 0)
        self._engine.set_snapshot_epoch(self._epoch if active else 0)

    def preserve_inodes(self, changed: Iterable[Inode]) -> None:
        """Copies each of `changed` that has no copy yet. `changed` holds the inodes' new states."""
        unpreserved = [
            new for new in changed if not self._search_newest_maps(get_inode_key(new.ino))
        ]
        if not unpreserved:
            return
        with self._maps.begin_change() as change:
            for new in unpreserved:
                old = self._read_linked_inode(new.ino)
                if old and not old.flags & HIDDEN:
                    copy = change.add(change.stage_copy(old))
                    change.add_name(self._newest[0].ino, get_inode_key(new.ino), copy)
                elif new.link_count and not old:
                    change.add_name(self._newest[0].ino, get_inode_key(new.ino), ABSENT)

    def preserve_file(self, handle: int) -> None:
        """Copies the file `handle` before a change of its contents. Acquires the namespace lock."""
        with self._namespace.lock:
            if self._newest:
                self.preserve_inodes([Inode(self._engine.get_ino(handle))])
            self._engine.mark_preserved(handle)

    def preserve_index(self, name: bytes, tree: RTree | None) -> None:
        """Copies the index `name` unless it has a copy. A `tree` of None records it as absent."""
        key = get_index_key(name)
        if self._search_newest_maps(key):
            return
        if tree is None:
            with self._maps.begin_change() as change:
                change.add_name(self._newest[0].ino, key, ABSENT)
            return
        namespace = self._namespace
        with self._maps.begin_change() as change:
            file = change.add_empty(stat.S_IFREG, 0)
            file.link_count, file.flags = 0, 0  # an orphan until it is complete
        namespace.inodes.orphans.add(file.ino)
        handle = namespace.open(file.ino)
        try:
            self._engine.write(handle, Dump.from_tree(tree).pack(), 0)
            with self._maps.begin_change() as change:
                file = change.edit(file.ino)
                file.link_count, file.flags = 1, HIDDEN
                change.add_name(self._newest[0].ino, key, file)
            namespace.inodes.orphans.discard(file.ino)
        finally:
            namespace.close(file.ino, handle)

    def _search_newest_maps(self, key: bytes) -> bool:
        return bool(find_first_entry(self._engine, self._newest, key))

    def _read_linked_inode(self, ino: int) -> Inode | None:
        try:
            inode = self._engine.read_inode(ino)
        except FileNotFoundError:
            return None
        return inode if inode.link_count else None
