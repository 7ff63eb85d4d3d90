"""A snapshot as a read-only engine, on which an ordinary `Namespace` operates."""

import errno

from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.errors import create_damage_error, create_os_error
from pmfs.fs.namespace.hidden import HIDDEN
from pmfs.fs.namespace.inode_allocator import InodeAllocator
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.snapshots.index_dumps import KEY_PREFIX, Dump, get_index_key
from pmfs.fs.snapshots.maps import Map, Maps, find_first_entry, get_inode_key


class SnapshotEngine(Engine):
    """Reads through the pool's engine. An open file outlives the snapshot's deletion."""

    def __init__(self, maps: Maps, snapshot: Map) -> None:
        live = maps.engine
        self._live, self._maps, self.snapshot = live, maps, snapshot
        self.pointer, self.media = live.pointer, live.media
        self.page_count, self.is_format_2 = live.page_count, live.is_format_2
        self.preserve, self.before_change = live.preserve, live.before_change

    def close(self) -> None:
        self.detach_pointer()

    @property
    def is_writable(self) -> bool:
        return False

    def require_writable(self) -> None:
        raise create_os_error(errno.EROFS)

    def set_inode_count(self, count: int) -> None:
        pass

    def read_inode(self, ino: int) -> Inode:
        stored_ino = self.resolve_ino(ino)
        if stored_ino == ino:
            self._live.wait_for_writes(ino)  # a write that began before the snapshot belongs to it
        inode = self._live.read_inode(stored_ino)
        if stored_ino == ino and (inode.flags & HIDDEN or not inode.link_count):
            raise create_os_error(errno.ENOENT)
        inode.ino, inode.flags = ino, inode.flags & ~HIDDEN
        return inode

    def find_ino(self, directory: int, name: bytes) -> int:
        return self._live.find_ino(self.resolve_ino(directory), name)

    def lookup(self, directory: int, name: bytes) -> Inode | None:
        ino = self.find_ino(directory, name)
        try:
            return self.read_inode(ino) if ino else None
        except FileNotFoundError:
            raise create_damage_error() from None

    def list_entries(self, directory: int) -> list[tuple[int, bytes, int, int]]:
        return self._live.list_entries(self.resolve_ino(directory))

    def readlink(self, ino: int) -> bytes:
        return self._live.readlink(self.resolve_ino(ino))

    def acquire_handle(self, ino: int) -> int:
        handle = self._live.acquire_handle(self.resolve_ino(ino))
        try:
            return self._live.freeze(handle)
        finally:
            self._live.release_handle(handle)

    def read_index(self, name: bytes) -> Dump | None:
        """Returns the named index `name` as the snapshot sees it, or None if it has none."""
        if stored_ino := find_first_entry(self._live, self._list_maps(), get_index_key(name)):
            return None if stored_ino == ROOT else Dump.read(self._live, stored_ino)
        tree = self._maps.inodes.indexes.ranges.get(name)
        return Dump.from_tree(tree) if tree else None

    def list_index_names(self) -> list[bytes]:
        copy_inos: dict[bytes, int] = {}
        for newer_map in reversed(self._list_maps()):
            copy_inos |= {
                key: ino
                for key, ino in self._maps.list_entries(newer_map)
                if key.startswith(KEY_PREFIX)
            }
        live_names = [tree.name for tree in self._maps.inodes.indexes.ranges.trees]
        dumped_names = [
            Dump.read(self._live, ino).name for ino in copy_inos.values() if ino != ROOT
        ]
        return sorted(
            [name for name in live_names if get_index_key(name) not in copy_inos] + dumped_names
        )

    def _list_maps(self) -> list[Map]:
        if self.snapshot.is_deleted:
            raise OSError(errno.ESTALE, "The snapshot has been deleted")
        return self._maps.list_since(self.snapshot)

    def resolve_ino(self, ino: int) -> int:
        """Returns the copy that the snapshot sees as inode `ino`, or `ino` if it is unchanged."""
        stored_ino = find_first_entry(self._live, self._list_maps(), get_inode_key(ino))
        if stored_ino == ROOT:
            raise create_os_error(errno.ENOENT)
        return stored_ino or ino


class SnapshotNamespace(Namespace):
    engine: SnapshotEngine

    def __init__(self, live: Namespace, maps: Maps, snapshot: Map) -> None:
        engine = SnapshotEngine(maps, snapshot)
        super().__init__(engine, InodeAllocator(engine, bytearray()))
        self.lock = live.lock
