"""The snapshots of a pool, each with its map from inodes to their copies."""

import errno
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pmfs.engine.engine import Engine
from pmfs.errors import create_damage_error
from pmfs.fs.namespace.hidden import HiddenChange, find_hidden
from pmfs.fs.namespace.inodes import Inodes
from pmfs.fs.namespace.names import ROOT

DIRECTORY_NAME = b"snapshots"


@dataclass(eq=False)
class Map:
    """The hidden directory that maps the keys of changed inodes and indexes to their copies."""

    name: bytes
    ino: int
    number: int
    created_ns: int

    @property
    def is_deleted(self) -> bool:
        return self.name.startswith(b".")


def get_inode_key(ino: int) -> bytes:
    """Returns the key under which a map stores inode `ino`."""
    return b"%d" % ino


def create_no_snapshot_error(name: bytes) -> OSError:
    printable_name = name.decode(errors="backslashreplace")
    return OSError(errno.ENOENT, f"There is no snapshot named {printable_name!r}")


def find_first_entry(engine: Engine, maps: Iterable[Map], key: bytes) -> int:
    """Returns the first entry for `key` in `maps`.

    The result is the inode number of a copy, ROOT if the object did not exist, or 0 if it is
    unchanged since the first of `maps`.
    """
    for snapshot in maps:
        if ino := engine.find_ino(snapshot.ino, key):
            return ino
    return 0


class Maps:
    def __init__(self, inodes: Inodes) -> None:
        self.inodes, self.engine = inodes, inodes.engine
        self.directory = 0
        self.all: list[Map] = []  # oldest first, including deleted snapshots

    def read(self) -> None:
        """Loads the list of maps from the pool."""
        loaded = {
            snapshot.number: snapshot for snapshot in self.all
        }  # open views refer to these objects
        directory = find_hidden(self.engine, DIRECTORY_NAME)
        self.directory, maps = directory.ino if directory else 0, []
        for _, name, _, _ in self.engine.list_entries(self.directory) if directory else ():
            if (inode := self.engine.lookup(self.directory, name)) is None:
                raise create_damage_error()
            number = inode.snapshot_number
            snapshot = loaded.pop(number, None) or Map(name, inode.ino, number, inode.birth_ns)
            snapshot.name = name
            maps.append(snapshot)
        self.all = sorted(maps, key=lambda snapshot: snapshot.number)

    @property
    def active(self) -> list[Map]:
        return [snapshot for snapshot in self.all if not snapshot.is_deleted]

    def get_by_name(self, name: bytes) -> Map:
        """Returns the map of the snapshot `name`. Raises ENOENT if there is none."""
        for snapshot in self.all:
            if snapshot.name == name and not snapshot.is_deleted:
                return snapshot
        raise create_no_snapshot_error(name)

    def list_since(self, first: Map) -> list[Map]:
        """Returns `first` and all newer maps."""
        return self.all[self.all.index(first) :]

    def list_dependents(self, snapshot: Map) -> list[Map]:
        """Returns the maps from the last active snapshot before `snapshot` up to, but excluding,
        it.

        The list is empty if no active snapshot precedes `snapshot`.
        """
        end = start = self.all.index(snapshot)
        while start and self.all[start - 1].is_deleted:
            start -= 1
        return self.all[start - 1 : end] if start else []

    def list_entries(self, snapshot: Map) -> Iterator[tuple[bytes, int]]:
        """Yields the key and inode number of each entry of `snapshot`."""
        return ((key, ino) for _, key, ino, _ in self.engine.list_entries(snapshot.ino))

    def begin_change(self, *, may_use_reserve: bool = False) -> HiddenChange:
        return HiddenChange(self.inodes, self._search_copies, may_use_reserve=may_use_reserve)

    def _search_copies(self, ino: int) -> bool:
        """Returns whether a map has a copy of `ino`, whose number a rollback would then need."""
        key = get_inode_key(ino)
        return any(
            self.engine.find_ino(snapshot.ino, key) > ROOT for snapshot in reversed(self.all)
        )
