"""A lock-free view of names and inodes as of the last commit before a query."""

import errno

from pmfs.engine.inode import Inode
from pmfs.engine.rtree import check_files
from pmfs.errors import create_os_error
from pmfs.fs.namespace.xattr_log import read_xattrs
from pmfs.fs.regions.history import History, Link, OldValues, capture_result
from pmfs.fs.regions.range_indexes import get_file_key


def _unwrap[T](result: T | OSError | None) -> T:
    if isinstance(result, OSError):
        raise OSError(*result.args)
    if result is None:
        raise create_os_error(errno.ENOENT)
    return result


class ReadView:
    """Each method reads the current value first and the old values second. Not thread-safe."""

    def __init__(self, history: History) -> None:
        self._engine, self._links = history.engine, history.links
        self._version = history.current
        self._old = OldValues({}, {}, {}, {}, {})
        self.paths, self.valid_entries = self._version.paths, self._version.valid_entries
        self.unreadable = history.unreadable

    def collect_old_values(self) -> OldValues:
        """Returns the values that later commits have overwritten or are overwriting."""
        while version := self._version.next:
            for merged, values in zip(self._old, version.overwritten, strict=True):
                for key, value in values.items():  # type: ignore[attr-defined]
                    merged.setdefault(key, value)  # type: ignore[attr-defined]
            self._version = version
        return self._old

    def get_links(self, ino: int) -> tuple[Link, ...]:
        current = self._links.get(ino, ())
        return self.collect_old_values().links.get(ino, current)

    def stat(self, ino: int) -> Inode:
        current = capture_result(self._engine.read_inode, ino)
        return _unwrap(self.collect_old_values().inodes.get(ino, current))

    def read_xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        current = capture_result(read_xattrs, self._engine, inode)
        return _unwrap(self.collect_old_values().xattrs.get(inode.ino, current))

    def readlink(self, ino: int) -> bytes:
        current = capture_result(self._engine.readlink, ino)
        return _unwrap(self.collect_old_values().targets.get(ino, current))

    def lookup(self, parent: int, name: bytes) -> Inode:
        if name in (b".", b".."):
            directory = self.stat(parent)
            if name == b".":
                return directory
            return self.stat(_unwrap(directory.parent_or_device if directory.link_count else None))
        current = capture_result(self._engine.lookup, parent, name)
        old = self.collect_old_values()
        if (parent, name) in old.names:
            return self.stat(_unwrap(old.names[parent, name] or None))
        if isinstance(current, NotADirectoryError) and parent in old.inodes:
            raise create_os_error(errno.ENOENT)  # the directory was removed and never had `name`
        return self.stat(_unwrap(current).ino)

    def check_files(self, keys: list[int]) -> list[int]:
        """Returns 0 for each of the file `keys` that exists in the view, and otherwise an errno."""
        codes, old = check_files(self._engine, keys), self.collect_old_values().inodes
        for index, key in enumerate(keys if old else ()):
            if key & 0xFFFFFFFF in old:
                old_inode = old[key & 0xFFFFFFFF]
                if isinstance(old_inode, OSError):
                    codes[index] = old_inode.errno or errno.EIO
                else:
                    codes[index] = (
                        0 if old_inode and get_file_key(old_inode) == key else errno.ENOENT
                    )
        return codes
