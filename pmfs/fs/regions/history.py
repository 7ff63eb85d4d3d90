"""The old values that let a query see the pool at one instant while commits continue.

Before a commit changes anything that queries read, it appends the old values to a list of versions.
A `ReadView` reads the current value and then searches the list. An old value there overrides what
it read, which may be new, torn or an error. Only views keep old versions alive.

The pool stores no reference from an inode to its names. The first query therefore reads every
directory, and each commit then updates the links.
"""

import errno
import stat
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.rtree import Entry
from pmfs.errors import is_interruption
from pmfs.fs.namespace.xattr_log import read_xattrs

Link = tuple[int, bytes]  # a directory and a name in it


class OldValues(NamedTuple):
    """Values that a commit overwrites. An OSError stands for a read that would have failed."""

    links: dict[int, tuple[Link, ...]]
    names: dict[Link, int]
    inodes: dict[int, Inode | OSError | None]
    xattrs: dict[int, dict[bytes, bytes] | OSError]
    targets: dict[int, bytes | OSError]


class Version:
    """The state of the pool after one commit."""

    __slots__ = ("next", "overwritten", "paths", "valid_entries")

    def __init__(
        self, overwritten: OldValues, paths: dict[int, bytes], entries: set[Entry]
    ) -> None:
        self.overwritten = overwritten
        self.next: Version | None = None
        # Caches of queries: paths from the root by file key, and validated entries.
        self.paths = paths
        self.valid_entries = entries


def capture_result[T](read: Callable[..., T], *arguments: Any) -> T | OSError:
    """Returns the result of `read(*arguments)`, or the OSError that it raises."""
    try:
        return read(*arguments)
    except OSError as error:
        if is_interruption(error):
            raise
        return OSError(*error.args)  # without the traceback, which would keep frames alive


class History:
    """The links of every inode and the list of versions. Changes require the namespace lock."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.links: dict[int, tuple[Link, ...]] = {}
        self.unreadable: list[int] = []  # directories whose entries are missing from `links`
        # Each name that the current commit changes, with its old and new inode numbers.
        self._renames: list[tuple[Link, int, int]] = []
        self.current = self._newest = Version(OldValues({}, {}, {}, {}, {}), {}, set())
        self._read_directories()

    def _read_directories(self) -> None:
        pending = [lib.ROOT_INODE]
        while pending:
            parent = pending.pop()
            try:
                entries = self.engine.list_entries(parent)
            except OSError as error:
                if error.errno not in (errno.EIO, errno.ENOENT, errno.ENOTDIR):
                    raise
                self.unreadable.append(parent)
                continue
            for _, name, ino, type_bits in entries:
                links = self.links.get(ino, ())
                self.links[ino] = (*links, (parent, name))
                if stat.S_ISDIR(type_bits) and not links and ino != lib.ROOT_INODE:
                    pending.append(ino)

    def before_commit(
        self,
        written: Mapping[int, Inode],
        edits: Mapping[int, Mapping[bytes, Inode | None]],
        new: Container[int],
    ) -> None:
        """Appends a version with the values that `written` and `edits` will overwrite.

        `new` holds the numbers of the inodes that the commit creates.
        """
        engine, old, renames = self.engine, OldValues({}, {}, {}, {}, {}), []
        for parent, names in edits.items():
            for name, target in names.items():
                old_ino = old.names[parent, name] = (
                    0 if parent in new else engine.find_ino(parent, name)
                )
                new_ino = target.ino if target else 0
                renames.append(((parent, name), old_ino, new_ino))
                old.links[old_ino] = self.links.get(old_ino, ())
                old.links[new_ino] = self.links.get(new_ino, ())
        for ino, inode in written.items():
            old_inode = old.inodes[ino] = (
                None if ino in new else capture_result(engine.read_inode, ino)
            )
            if isinstance(old_inode, Inode):
                if old_inode.attributes != inode.attributes:
                    old.xattrs[ino] = capture_result(read_xattrs, engine, old_inode)
                if stat.S_ISLNK(old_inode.mode) and not inode.mode:
                    old.targets[ino] = capture_result(engine.readlink, ino)
        last = self.current = self._newest  # they differ after a failed commit
        # Naming a new inode changes no cached path.
        keeps_paths = all(not old_ino and new_ino in new for _, old_ino, new_ino in renames)
        keeps_boxes = not old.xattrs and not any(
            written[i].attributes[0] for i in written if i in new
        )
        version = Version(
            old, last.paths if keeps_paths else {}, last.valid_entries if keeps_boxes else set()
        )
        self._renames, self._newest, last.next = renames, version, version

    def after_commit(self) -> None:
        """Applies the commit's name changes to `links`, and publishes its version."""
        for link, old_ino, new_ino in self._renames:
            if other_links := tuple(
                other for other in self.links.pop(old_ino, ()) if other != link
            ):
                self.links[old_ino] = other_links
            if new_ino:
                self.links[new_ino] = (*self.links.get(new_ino, ()), link)
        self.current = self._newest
