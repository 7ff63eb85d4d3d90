"""Path resolution as Linux does it, with the pool's root as both root and working directory."""

import contextlib
import errno
import os
import stat
from collections.abc import Collection
from typing import Protocol

from pmfs.engine.inode import Inode
from pmfs.errors import create_os_error
from pmfs.fs.namespace.directory_cache import DirectoryCache
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace

_PATH_MAX = 4096
_SYMLINKS_MAX = 40
_SLASH = ord("/")


def check_length(path: bytes) -> None:
    """Raises ENOENT if `path` is empty, and ENAMETOOLONG if it exceeds PATH_MAX."""
    if not path:
        raise create_os_error(errno.ENOENT)
    if len(path) >= _PATH_MAX:
        raise create_os_error(errno.ENAMETOOLONG)


class Location:
    """The last component of a path and its directory. The entry need not exist.

    The root's `name` is empty.
    """

    def __init__(self, directory: int, name: bytes, trailing_slash: bool) -> None:
        self.directory, self.name, self.trailing_slash = directory, name, trailing_slash
        # Whether `name` can be created or removed, which excludes the root, `.` and `..`.
        self.is_entry = len(name) > 2 or name not in (b"", b".", b"..")

    @property
    def entry(self) -> tuple[int, bytes]:
        return self.directory, self.name


class Tree(Protocol):
    """The namespace, or a transaction's view of it."""

    def lookup(self, parent: int, name: bytes) -> Inode: ...

    def readlink(self, ino: int) -> bytes: ...


class Resolver:
    """Resolves one path, and counts the symbolic links that it follows."""

    def __init__(self, namespace: Tree, cache: DirectoryCache | None = None) -> None:
        self._namespace = namespace
        self._cache = cache
        self._symlink_count = 0

    def resolve_parent(self, path: bytes, start: int = ROOT) -> Location:
        """Resolves all but the last component of `path`, relative to the directory `start`."""
        check_length(path)
        name_end = len(path)
        while name_end and path[name_end - 1] == _SLASH:
            name_end -= 1
        name_start = name_end
        while name_start and path[name_start - 1] != _SLASH:
            name_start -= 1
        directory = ROOT if path[0] == _SLASH else start
        if name_start:
            directory = self._resolve_directory(path[:name_start], directory)
        return Location(directory, path[name_start:name_end], name_end < len(path))

    def _resolve_directory(self, path: bytes, start: int) -> int:
        cache = self._cache if start == ROOT else None
        if cache is not None and (directory := cache.get_ino(path)):
            return directory
        directory, entries, symlink_count = start, [], self._symlink_count
        for name in path.split(b"/"):
            if name:
                entries.append((directory, name))
                directory = self.resolve_inode(Location(directory, name, True), follow=True).ino
        if cache is not None and self._symlink_count == symlink_count:
            cache.add_path(path, entries, directory)
        return directory

    def resolve_inode(self, location: Location, *, follow: bool) -> Inode:
        """Returns the inode at `location`. With `follow`, a final symbolic link is followed.

        A trailing slash implies `follow`, and requires a directory.
        """
        inode = lookup_existing(self._namespace, location)
        if stat.S_ISLNK(inode.mode) and (follow or location.trailing_slash):
            inode = self.resolve_inode(self.follow_link(location, inode), follow=True)
        if location.trailing_slash and not stat.S_ISDIR(inode.mode):
            raise create_os_error(errno.ENOTDIR)
        return inode

    def follow_link(self, location: Location, link: Inode) -> Location:
        """Returns the location of the target of `link`, which is at `location`."""
        self._symlink_count += 1
        if self._symlink_count > _SYMLINKS_MAX:
            raise create_os_error(errno.ELOOP)
        return self.resolve_parent(self._namespace.readlink(link.ino), location.directory)


def create_resolver(namespace: Namespace) -> Resolver:
    """Returns a resolver that checks no permissions. The caller must hold the namespace lock."""
    return Resolver(namespace, namespace.inodes.directory_cache)


def locate(namespace: Namespace, path: bytes) -> Location:
    return create_resolver(namespace).resolve_parent(path)


def resolve(namespace: Namespace, path: bytes, follow: bool = True) -> Inode:
    resolver = create_resolver(namespace)
    return resolver.resolve_inode(resolver.resolve_parent(path), follow=follow)


def lookup_existing(namespace: Tree, location: Location) -> Inode:
    """Returns the inode at `location` without following a link. Raises ENOENT if absent."""
    return namespace.lookup(location.directory, location.name or b".")


def find_existing(namespace: Namespace, location: Location) -> Inode | None:
    """Returns the inode at `location` without following a link, or None if absent."""
    if location.is_entry:
        return namespace.engine.lookup(location.directory, location.name)
    try:
        return lookup_existing(namespace, location)
    except FileNotFoundError:
        return None


def find_paths(namespace: Namespace, inos: Collection[int]) -> dict[int, str]:
    """Returns one path for each of `inos` that has any. It may read every directory."""
    paths = {ROOT: "/"} if ROOT in inos else {}
    pending, visited = [(b"", ROOT)], {ROOT}
    while pending and len(paths) < len(inos):
        path, directory = pending.pop()
        with contextlib.suppress(OSError):
            for _, name, child, type_bits in namespace.list_entries(directory):
                if child in inos:
                    paths.setdefault(child, os.fsdecode(path + b"/" + name))
                if stat.S_ISDIR(type_bits) and child not in visited:
                    visited.add(child)
                    pending.append((path + b"/" + name, child))
    return paths


def describe_inode(namespace: Namespace, ino: int) -> str:
    """Returns a quoted path of inode `ino`, or else its number, for an error message."""
    path = find_paths(namespace, [ino]).get(ino)
    return f"inode {ino}" if path is None else repr(path)
