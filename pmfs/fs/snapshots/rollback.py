"""Restores an otherwise unused pool to a snapshot, in one commit.

A rollback is an ordinary change, so every snapshot is unaffected, including the newer ones.
"""

import stat
from collections import Counter
from collections.abc import Mapping

from pmfs.base.boxes import RTREE_ENTRY
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.rtree import RTree
from pmfs.fs.namespace.hidden import HIDDEN, HiddenChange
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.regions.attribute_index import read_box_entry
from pmfs.fs.regions.range_indexes import LOSS_MARKER_KEY, get_file_key, get_file_keys
from pmfs.fs.snapshots.index_dumps import KEY_PREFIX, Dump
from pmfs.fs.snapshots.maps import Map, Maps
from pmfs.fs.snapshots.preserver import Preserver
from pmfs.fs.snapshots.view import SnapshotEngine


def roll_back(maps: Maps, preserver: Preserver, snapshot: Map) -> bool:
    """Restores the pool to `snapshot`. The caller must then close it, as its caches are stale.

    Returns False if the result needs fsck, because a repair removed names from the snapshot.
    """
    engine, view = maps.engine, SnapshotEngine(maps, snapshot)
    copy_inos: dict[int, int] = {}
    for newer_map in reversed(maps.list_since(snapshot)):
        copy_inos |= {
            int(key): ino
            for key, ino in maps.list_entries(newer_map)
            if not key.startswith(KEY_PREFIX)
        }
    current = {ino: _read_visible_inode(maps, ino) for ino in copy_inos}
    copy_inos = {
        ino: copy_ino for ino, copy_ino in copy_inos.items() if copy_ino != ROOT or current[ino]
    }
    old_trees = list(maps.inodes.indexes.catalog.trees)
    dumps = [dump for dump in map(view.read_index, view.list_index_names()) if dump]
    copies = {
        ino: engine.read_inode(copy_ino) for ino, copy_ino in copy_inos.items() if copy_ino != ROOT
    }
    is_consistent = _count_link_errors(engine, copies) == _count_link_errors(engine, current)

    preserver.preserve_inodes([Inode(ino, link_count=1) for ino in copy_inos])
    named = {tree.name: tree for tree in old_trees if tree.name}
    for name in {*named, *(dump.name for dump in dumps)}:
        preserver.preserve_index(name, named.get(name))

    with maps.begin_change() as change:
        root = engine.read_inode(ROOT)
        restored = []
        for ino in copy_inos:
            inode = change.stage_copy(copies[ino]) if ino in copies else Inode(ino)
            inode.ino, inode.flags = ino, inode.flags & ~HIDDEN
            change.replace(current[ino], inode)
            restored.append(inode)
        if ROOT not in copy_inos:
            change.replace(root, change.stage_copy(root))
        dumps = [_filter_existing_files(view, dump) for dump in dumps]
        anchor = _build_trees(change, [*_dump_attribute_trees(maps, old_trees, restored), *dumps])
        new_root = change.edit(ROOT)
        new_root.system_directory_ino = root.system_directory_ino
        new_root.first_anchor_page = anchor
    for tree in old_trees:
        tree.free_pages()
    return is_consistent


def _count_link_errors(engine: Engine, inodes: Mapping[int, Inode | None]) -> Counter[int]:
    """Returns, by inode number, the link counts of `inodes` minus the links of their entries.

    For two consistent trees the results are equal, because the inodes that they have in common
    contribute the same difference to both.
    """
    counts: Counter[int] = Counter()
    for ino, inode in inodes.items():
        if inode is None:
            continue
        counts[ino] += inode.link_count
        if stat.S_ISDIR(inode.mode):
            counts[ino] -= 1  # the entry "."
            for _, _, child, type_bits in engine.list_entries(inode.ino):
                counts[child] -= 1
                counts[ino] -= stat.S_ISDIR(type_bits)
    return counts


def _read_visible_inode(maps: Maps, ino: int) -> Inode | None:
    try:
        inode = maps.engine.read_inode(ino)
    except FileNotFoundError:
        return None
    return None if inode.flags & HIDDEN else inode


def _filter_existing_files(view: SnapshotEngine, dump: Dump) -> Dump:
    def probe_file(key: int) -> bool:
        try:
            return key == LOSS_MARKER_KEY or get_file_key(view.read_inode(key & 0xFFFFFFFF)) == key
        except FileNotFoundError:
            return False

    keys, size = get_file_keys(dump.entries), RTREE_ENTRY.size
    existing = set(filter(probe_file, set(keys)))
    starts = (index * size for index, key in enumerate(keys) if key in existing)
    return dump._replace(entries=b"".join(dump.entries[start : start + size] for start in starts))


def _dump_attribute_trees(maps: Maps, trees: list[RTree], restored: list[Inode]) -> list[Dump]:
    """Returns the contents that the trees of the attribute index have after the rollback."""
    changed = {inode.ino for inode in restored}
    entries = [read_box_entry(maps.engine, inode) for inode in restored]
    for tree in trees:
        if not tree.name:
            entries += [
                entry
                for entry in tree.unpack(tree.search(tree.infinite_box))
                if entry.ino not in changed
            ]
    by_dimensions: dict[int, list[bytes]] = {}
    for entry in filter(None, entries):
        by_dimensions.setdefault(len(entry.box) // 2, []).append(entry.pack())
    return [Dump(b"", count, 0, 0, b"".join(packed)) for count, packed in by_dimensions.items()]


def _build_trees(change: HiddenChange, dumps: list[Dump]) -> int:
    """Builds an unreferenced list of trees from `dumps`, and returns its first anchor page."""
    anchor = 0
    for name, dimensions, width, owner_uid, entries in dumps:
        tree = RTree.create(
            change.engine, name, dimensions, width=width, owner_uid=owner_uid, next_page=anchor
        )
        change.free_on_abort(tree.free_pages)
        tree.insert(entries)
        anchor = tree.anchor_page
    return anchor
