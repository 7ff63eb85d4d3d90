"""The interface through which the indexes use a pool, in this process or in a daemon.

Entries are packed as `pmfs.base.boxes.RTREE_ENTRY`. The entries passed to `insert` and `delete`
have no file key, because `path` determines it.
"""

from typing import Protocol

from pmfs.base.boxes import Box


class Backend(Protocol):
    def find(self, box: Box, directory: bytes) -> list[bytes]:
        """Returns the paths, relative to `directory`, whose `user.pmfs.box` intersects `box`."""

    def list_names(self) -> list[bytes]: ...

    def open(self, name: bytes, dimensions: int | None) -> int:
        """Creates the index `name` if it is missing, and returns its number of dimensions."""

    def drop(self, name: bytes) -> None: ...

    def insert(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> None: ...

    def delete(self, name: bytes, dimensions: int, path: bytes, entries: bytes) -> int: ...

    def query(self, name: bytes, box: Box) -> tuple[bytes, dict[int, bytes]]:
        """Returns the entries that intersect `box`, and the path of each of their files by key."""

    def query_many(
        self, name: bytes, dimensions: int, boxes: bytes
    ) -> tuple[bytes, dict[int, bytes], int]:
        """Queries a prefix of `boxes`, which are packed as doubles. Returns the results as `query`
        does, and the number of boxes that were searched.

        The entries are sorted by box, and each starts with the 32-bit index of its box.
        """
