"""The form in which a snapshot stores a named index, as the contents of a hidden file."""

import hashlib
import struct
from typing import NamedTuple

from pmfs.base.boxes import RTREE_ENTRY
from pmfs.engine.engine import Engine
from pmfs.engine.rtree import RTree
from pmfs.errors import create_damage_error

KEY_PREFIX = b"i"
_HEAD = struct.Struct("<HHIQ256s")


def get_index_key(name: bytes) -> bytes:
    """Returns the key under which a snapshot's map stores the index `name`."""
    return KEY_PREFIX + hashlib.sha256(name).hexdigest()[:32].encode()


class Dump(NamedTuple):
    name: bytes
    dimensions: int
    width: int
    owner_uid: int
    entries: bytes

    @classmethod
    def from_tree(cls, tree: RTree) -> Dump:
        entries = tree.search(tree.infinite_box)
        return cls(tree.name, tree.dimensions, tree.width, tree.owner_uid, entries)

    @classmethod
    def read(cls, engine: Engine, ino: int) -> Dump:
        """Reads the dump in the hidden file `ino`. Raises EIO if its size is invalid."""
        handle = engine.acquire_handle(ino)
        try:
            stored = engine.read(handle, engine.get_size(handle), 0)
        finally:
            engine.release_handle(handle)
        if len(stored) < _HEAD.size or (len(stored) - _HEAD.size) % RTREE_ENTRY.size:
            raise create_damage_error()
        dimensions, width, owner_uid, length, name = _HEAD.unpack_from(stored)
        return cls(name[:length], dimensions, width, owner_uid, stored[_HEAD.size :])

    def pack(self) -> bytes:
        fields = (self.dimensions, self.width, self.owner_uid, len(self.name), self.name)
        return _HEAD.pack(*fields) + self.entries
