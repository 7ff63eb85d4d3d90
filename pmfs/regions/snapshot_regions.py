"""The `Backend` that executes region queries on a snapshot.

A snapshot has no R-trees. Each index is stored as a flat dump, which is read once and searched with
NumPy. Every call needs the namespace lock.
"""

import errno
import os
import stat
from array import array
from typing import Any

lazy import numpy as np

from pmfs.base.boxes import RTREE_ENTRY, Box, has_intersection
from pmfs.errors import create_os_error
from pmfs.fs.namespace.permissions import Rules
from pmfs.fs.regions.attribute_index import read_box_entry
from pmfs.fs.regions.range_indexes import get_file_key, get_file_keys, require_complete
from pmfs.fs.snapshots.index_dumps import Dump
from pmfs.fs.snapshots.view import SnapshotEngine

_BOX_COLUMN = 4  # in 8-byte words of an entry


class SnapshotRegions:
    def __init__(self, rules: Rules, engine: SnapshotEngine) -> None:
        self._rules, self._engine = rules, engine
        self._dumps: dict[bytes, Dump] = {}
        self._paths: dict[int, bytes] | None = None  # by key

    def find(self, box: Box, directory: bytes) -> list[bytes]:
        resolver = self._rules.create_resolver(self._rules.namespace)
        top_inode = resolver.resolve_inode(
            resolver.resolve_parent(directory, self._rules.start), follow=True
        )
        if not stat.S_ISDIR(top_inode.mode):
            raise create_os_error(errno.ENOTDIR)
        paths = []
        for path, ino in [(b"", top_inode.ino), *self._walk_tree(top_inode.ino)]:
            if not self._rules.can_read(ino):
                continue
            entry = read_box_entry(self._engine, self._engine.read_inode(ino))
            if entry and len(entry.box) == len(box) and has_intersection(entry.box, box):
                paths.append(path)
        return sorted(paths)

    def list_names(self) -> list[bytes]:
        return self._engine.list_index_names()

    def open(self, name: bytes, dimensions: int | None) -> int:
        return self._load_dump(name, dimensions).dimensions

    def drop(self, name: bytes) -> None:
        raise create_os_error(errno.EROFS)

    def insert(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> None:
        raise create_os_error(errno.EROFS)

    def delete(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> int:
        raise create_os_error(errno.EROFS)

    def query(self, name: bytes, box: Box) -> tuple[bytes, dict[int, bytes]]:
        return self.query_many(name, len(box) // 2, array("d", box).tobytes())[:2]

    def query_many(
        self, name: bytes, dimensions: int, boxes: bytes
    ) -> tuple[bytes, dict[int, bytes], int]:
        """Searches only the first of `boxes`, whose index is 0."""
        dump, box = self._load_dump(name, dimensions), np.frombuffer(boxes, "d", 2 * dimensions)
        rows: Any = np.frombuffer(dump.entries, "d").reshape(-1, RTREE_ENTRY.size // 8)
        coordinates = rows[:, _BOX_COLUMN : _BOX_COLUMN + 2 * dimensions]
        intersects = (coordinates[:, :dimensions] <= box[dimensions:]) & (
            coordinates[:, dimensions:] >= box[:dimensions]
        )
        hits = rows[intersects.all(axis=1)].view("Q")
        keys = hits[:, 1].tolist()
        require_complete(name, keys)
        paths = self._load_paths()
        hits = hits[[key in paths for key in keys]]
        hits[:, 0] = 0
        entries = hits.tobytes()
        return entries, {key: paths[key] for key in get_file_keys(entries)}, 1

    def _load_dump(self, name: bytes, dimensions: int | None) -> Dump:
        dump = self._dumps.get(name) or self._engine.read_index(name)
        if dump is None:
            raise OSError(errno.EROFS, f"The snapshot has no index {os.fsdecode(name)!r}")
        if dimensions not in (None, dump.dimensions):
            raise OSError(errno.EINVAL, f"The index has {dump.dimensions} dimensions")
        return self._dumps.setdefault(name, dump)

    def _load_paths(self) -> dict[int, bytes]:
        if self._paths is None:
            # The path that sorts first is assigned last.
            paths_and_inos = sorted(self._walk_tree(self._rules.start), reverse=True)
            self._paths = {
                get_file_key(self._engine.read_inode(ino)): path
                for path, ino in paths_and_inos
                if self._rules.can_read(ino)
            }
        return self._paths

    def _walk_tree(self, top_ino: int) -> list[tuple[bytes, int]]:
        """Returns the path and inode number of each entry below `top_ino` that the caller can
        list."""
        paths_and_inos, pending = [], [(b"", top_ino)]
        while pending:
            prefix, directory = pending.pop()
            if self._rules.can_list(directory):
                for _, name, ino, type_bits in self._engine.list_entries(directory):
                    paths_and_inos.append((prefix + name, ino))
                    pending += [(prefix + name + b"/", ino)] * stat.S_ISDIR(type_bits)
        return paths_and_inos
