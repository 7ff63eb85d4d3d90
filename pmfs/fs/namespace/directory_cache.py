"""Caches the directories to which the library's paths lead, so that depth costs no look-ups."""

from pmfs.engine.inode import Inode

_MAX_NAMES = 4096


class DirectoryCache:
    """Maps paths without symbolic links to inode numbers. The namespace lock protects it.

    Every name on a cached path is recorded, and a change of any of them empties the cache.
    """

    def __init__(self) -> None:
        self._inos: dict[bytes, int] = {}
        self._names: dict[int, set[bytes]] = {}  # by directory
        self._name_count = 0

    def get_ino(self, path: bytes) -> int:
        """Returns the directory at `path`, or 0 if it is not cached."""
        return self._inos.get(path, 0)

    def add_path(self, path: bytes, entries: list[tuple[int, bytes]], ino: int) -> None:
        """Records that `path` leads to `ino` through `entries`, each a directory and a name."""
        if self._name_count >= _MAX_NAMES:
            self.clear()
        self._name_count += len(entries) + 1
        for directory, name in entries:
            self._names.setdefault(directory, set()).add(name)
        self._inos[path] = ino

    def invalidate(self, edits: dict[int, dict[bytes, Inode | None]]) -> None:
        """Must precede the commit of `edits`, the changed names of each directory."""
        for directory, targets in edits.items():
            names = self._names.get(directory)
            if names is not None:
                for name in targets:
                    if name in names:
                        self.clear()
                        return

    def clear(self) -> None:
        self._inos.clear()
        self._names.clear()
        self._name_count = 0
