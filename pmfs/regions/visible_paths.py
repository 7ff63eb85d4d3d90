"""Finds the paths that one caller may see below one directory, in one `ReadView`."""

import errno
import stat

from pmfs.base.boxes import Box
from pmfs.engine.rtree import Entry
from pmfs.errors import create_damage_error, create_os_error
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.permissions import Rules
from pmfs.fs.regions.attribute_index import create_box_entry, find_removed_entries
from pmfs.fs.regions.read_view import ReadView


class VisiblePaths:
    def __init__(self, view: ReadView, start: int, rules: Rules) -> None:
        """Paths are relative to the directory `start`. `rules` must be bound to `view`."""
        self._view, self._start, self._rules = view, start, rules
        # The path prefix of each directory, or None if the caller cannot reach it.
        self._prefixes: dict[int, bytes | None] = {}
        self._listable: dict[int, bool] = {}

    def find_by_box(self, candidates: list[Entry], box: Box) -> list[bytes]:
        """Returns the sorted paths whose `user.pmfs.box` intersects `box`. `candidates` must come
        from a search of the attribute's tree that began after the view was created."""
        paths = []
        for entry in {*candidates, *find_removed_entries(self._view, box)}:
            if not self._check_read_permission(entry.ino):
                continue
            if entry in self._view.valid_entries or self._validate_entry(entry):
                paths += self._find_paths(entry.ino)
                self._require_all_names(entry.ino)
        return sorted(paths)

    def find_by_key(self, keys: list[int]) -> dict[int, bytes]:
        """Returns the first path of each file in `keys` that exists and that the caller may see."""
        paths = {}
        for key, error_number in zip(keys, self._view.check_files(keys), strict=True):
            ino = key & 0xFFFFFFFF
            if error_number:
                self._handle_read_error(
                    ino,
                    create_damage_error()
                    if error_number == errno.EUCLEAN
                    else create_os_error(error_number),
                )
            elif not self._check_read_permission(ino):
                continue
            elif file_paths := self._find_paths(ino):
                paths[key] = min(file_paths)
            else:
                self._require_all_names(ino)
        return paths

    def _check_read_permission(self, ino: int) -> bool:
        try:
            return self._rules.can_read(ino)
        except OSError as error:
            self._handle_read_error(ino, error)
            return False

    def _validate_entry(self, entry: Entry) -> bool:
        try:
            inode = self._view.stat(entry.ino)
            if create_box_entry(inode, self._view.read_xattrs(inode)) != entry:
                return False
        except OSError as error:
            self._handle_read_error(entry.ino, error)
            return False
        self._view.valid_entries.add(entry)
        return True

    def _handle_read_error(self, ino: int, error: OSError) -> None:
        """Handles the `error` from reading inode `ino`. Damage fails the query only if the inode
        may be visible."""
        if error.errno == errno.ENOENT:
            return
        if error.errno != errno.EIO or self._find_paths(ino):
            raise error
        self._require_all_names(ino)

    def _require_all_names(self, ino: int) -> None:
        """Raises EIO if a visible directory that is damaged may contain a link to inode `ino`."""
        if not self._view.unreadable or ino == ROOT:
            return
        try:
            inode = self._view.stat(ino)
            link_count = min(inode.link_count, 1) if stat.S_ISDIR(inode.mode) else inode.link_count
            if len(self._view.get_links(ino)) >= link_count:
                return
        except OSError as error:
            if error.errno != errno.EIO:
                raise
        if any(map(self._find_paths, self._view.unreadable)):
            raise create_damage_error()

    def _find_paths(self, ino: int) -> list[bytes]:
        """Returns the paths of `ino` that the caller could find by listing directories. The path of
        the start directory is empty."""
        if ino == self._start:
            return [b""]
        paths = []
        for directory, name in self._view.get_links(ino):
            if directory not in self._prefixes:
                self._prefixes[directory] = self._build_prefix(directory)
            if (prefix := self._prefixes[directory]) is not None:
                paths.append(prefix + name)
        return paths

    def _build_prefix(self, directory: int) -> bytes | None:
        ancestors, names = [directory], [b""]
        while ancestors[-1] != self._start:
            if ancestors[-1] == ROOT:
                return None
            parent, name = self._view.get_links(ancestors[-1])[0]
            ancestors.append(parent)
            names.append(name)
        for ancestor in reversed(ancestors):
            if ancestor not in self._listable:
                self._listable[ancestor] = self._rules.can_list(ancestor)
            if not self._listable[ancestor]:
                return None
        return b"/".join(reversed(names))
