"""Empties the maps of deleted snapshots, in small commits that each leave the pool consistent.

An entry that the preceding snapshot still needs moves to that snapshot's map. On a full pool the
entry stays in place, where lookups still find it.
"""

import errno
import stat
from collections.abc import Iterator

from pmfs.engine import lib
from pmfs.engine.inode import Inode
from pmfs.errors import create_damage_error
from pmfs.fs.namespace.hidden import ABSENT
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.snapshots.maps import Map, Maps, find_first_entry

# A commit of this many entries and their two maps needs no extra page for its log.
_BATCH_ENTRIES: int = lib.TX_INLINE_VERSIONS - 2


def sweep(maps: Maps) -> Iterator[None]:
    """Empties and removes the deleted maps, and yields after each commit.

    At each yield, other threads may use the namespace and create or delete snapshots.
    """
    for deleted in [snapshot for snapshot in maps.all if snapshot.is_deleted]:
        keys = [key for key, _ in maps.list_entries(deleted)] if deleted in maps.all else []
        # The first pass only frees entries, which provides space for those that move.
        for may_move in (False, True):
            for start in range(0, len(keys), _BATCH_ENTRIES):
                if deleted in maps.all:
                    _remove_entries(maps, deleted, keys[start : start + _BATCH_ENTRIES], may_move)
                    yield
        if deleted in maps.all:
            _remove_if_empty(maps, deleted)
    maps.inodes.allocator.reset_claims()
    if not maps.all:
        maps.engine.recount_shares()


def _remove_entries(maps: Maps, deleted: Map, keys: list[bytes], may_move: bool) -> None:
    engine, dependents = maps.engine, maps.list_dependents(deleted)
    try:
        with maps.begin_change(may_use_reserve=True) as change:
            for key in keys:
                ino = engine.find_ino(deleted.ino, key)
                is_needed = bool(ino and dependents) and not find_first_entry(
                    engine, dependents, key
                )
                if not ino or (is_needed and not may_move):
                    continue
                target = ABSENT if ino == ROOT else _lookup_copy(maps, deleted, key)
                change.remove_name(deleted.ino, key)
                if is_needed:
                    change.add_name(dependents[0].ino, key, target)
                elif target is not ABSENT:
                    change.free(target)
    except OSError as error:
        if error.errno != errno.ENOSPC or not may_move:
            raise


def _lookup_copy(maps: Maps, snapshot: Map, key: bytes) -> Inode:
    if (copy := maps.engine.lookup(snapshot.ino, key)) is None:
        raise create_damage_error()
    return copy


def _remove_if_empty(maps: Maps, deleted: Map) -> None:
    inode = maps.engine.read_inode(deleted.ino)
    if not inode.size_bytes:
        with maps.begin_change(may_use_reserve=True) as change:
            change.remove_name(maps.directory, deleted.name)
            change.free(inode)
        maps.all.remove(deleted)


def count_exclusive_pages(maps: Maps, snapshot: Map) -> int:
    """Returns the number of pages that deleting `snapshot` would free, excluding table pages."""
    engine, dependents = maps.engine, maps.list_dependents(snapshot)
    files, page_count, moved_count = [], 0, 0
    for key, ino in maps.list_entries(snapshot):
        if dependents and not find_first_entry(engine, dependents, key):
            moved_count += 1
        elif ino != ROOT:
            copy = engine.read_inode(ino)
            page_count += copy.pages - copy.data_pages
            files += [ino] * stat.S_ISREG(copy.mode)
    map_pages = engine.read_inode(snapshot.ino).pages - moved_count // lib.SLOTS_PER_PAGE
    return page_count + engine.count_own_pages(files) + max(int(map_pages), 0)
