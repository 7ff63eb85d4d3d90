"""The names of a pool as an open fsspec transaction sees them.

No name of the pool changes before the commit. A draft maps each path to the *stored path* that has
its file now, and records each removal and rename as a step of the commit. A new file, link or
directory is stored under a staged name, in the nearest directory above it that is not new. Others
may make the same directory meanwhile: the draft then shows their entries, and the commit uses it.
"""

import contextlib
import copy
import errno
import os
import posixpath
import stat
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from pmfs.engine.engine import NAME_MAX
from pmfs.errors import create_os_error
from pmfs.fsspec import listing, trees
from pmfs.fsspec.broker import staged_names
from pmfs.fsspec.broker.commits import NameStep
from pmfs.fsspec.broker.links import resolve_links
from pmfs.fsspec.broker.operations import PoolOperations
from pmfs.library.pool import Pool


class PendingFile(Protocol):
    @property
    def staged_path(self) -> str | None:
        """None once the file has been committed or discarded."""

    @property
    def closed(self) -> bool: ...

    @property
    def precondition(self) -> NameStep | None:
        """The `require_version` step for the stored file that this one is a modified copy of."""


class RecordedStep(NamedTuple):
    """An entry in a transaction's list of files, which keeps steps and files in order."""

    step: NameStep
    pool: PoolOperations
    staged_path: str | None = None  # of the directory or link that it renames

    def discard(self) -> None:
        if self.staged_path:
            with contextlib.suppress(FileNotFoundError):
                trees.remove_tree(self.pool, self.staged_path, None)


class Location(NamedTuple):
    path: str  # in the draft, with its links resolved
    stored_path: str | None  # it need not exist; None if the draft has removed the name
    stored_directory: str  # it need not exist if the draft has made that directory
    staging_directory: str  # the nearest directory above `path` that is not new, in the draft
    stored_staging_directory: str

    def create_staged_path(self) -> str:
        return posixpath.join(self.stored_staging_directory, staged_names.generate_name())

    def get_draft_path(self, staged_path: str) -> str:
        return posixpath.join(self.staging_directory, posixpath.basename(staged_path))


@dataclass
class _Node:
    stored_path: str | None
    # Set for a new directory: the stored path at which another process would make it.
    shared_path: str | None = None
    pending_files: list[PendingFile] = field(default_factory=list)
    children: dict[str, _Node] = field(default_factory=dict)

    def get_latest_path(self) -> str | None:
        staged_paths = (file.staged_path for file in reversed(self.pending_files))
        return next(filter(None, staged_paths), self.stored_path)


class Draft:
    """Implements `TreeOperations` by appending steps to `entries`.

    As in fsspec's other file systems, reads do not see the files that the transaction has written:
    `create_read_view` returns that view. Operations that change names do see them.
    """

    def __init__(self, pool: PoolOperations, entries: deque[Any]) -> None:
        self._pool, self._entries = pool, entries
        self.has_steps = False
        self._root, self._lock = _Node("/"), threading.RLock()
        self._get_stored_path: Callable[[_Node], str | None] = _Node.get_latest_path

    def create_read_view(self) -> Draft:
        view = copy.copy(self)
        view._get_stored_path = lambda node: node.stored_path
        return view

    def locate(self, path: str, *, follow: bool = True) -> Location:
        with self._lock:
            names = resolve_links(path, self._read_link, follow=follow)
            depth = max(len(names) - 1, 0)
            while self._get_node(names[:depth]).shared_path:
                depth -= 1
            return Location(
                "/" + "/".join(names),
                self._get_stored_path(self._get_node(names)),
                self._get_entries_path(self._get_node(names[:-1])),
                "/" + "/".join(names[:depth]),
                self._require_stored_path(self._get_node(names[:depth])),
            )

    def get_stored_path(self, path: str, *, follow: bool = True) -> str:
        if (stored_path := self.locate(path, follow=follow).stored_path) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
        return stored_path

    def add_file(self, location: Location, file: PendingFile) -> None:
        with self._lock:
            node = self._get_node_at(location.path)
            node.pending_files.append(file)
            node.children.clear()  # nodes from failed lookups would hide ENOTDIR

    def list_latest_files(self, location: Location) -> list[PendingFile]:
        """Returns the file objects of the latest staged file at `location`, newest first."""
        files = []
        for file in reversed(self._get_node_at(location.path).pending_files):
            files.append(file)
            if file.staged_path:
                return files
        return []

    # Reads

    def stat(self, path: str) -> os.stat_result:
        return self._pool.lstat(self.get_stored_path(path))

    def lstat(self, path: str) -> os.stat_result:
        return self._pool.lstat(self.get_stored_path(path, follow=False))

    def readlink(self, path: str) -> str:
        return self._pool.readlink(self.get_stored_path(path, follow=False))

    def exists(self, path: str, *, follow_symlinks: bool = True) -> bool:
        try:
            stored_path = self.get_stored_path(path, follow=follow_symlinks)
        except OSError as error:
            listing.raise_unless_absent(error)
            return False
        return self._pool.exists(stored_path, follow_symlinks=False)

    def listdir(self, path: str) -> list[str]:
        with self._lock:
            node = self._get_node_at(self.locate(path).path)
            directory = self._get_entries_path(node)
            is_stored = not node.shared_path or self._pool.exists(directory)
            names = set(trees.list_names(self._pool, directory) if is_stored else ())
            for name, child in node.children.items():
                if (stored_path := self._get_stored_path(child)) is None:
                    names.discard(name)
                elif stored_path != posixpath.join(directory, name):
                    names.add(name)
        return list(names)

    # Changes

    makedirs: Any = Pool.makedirs

    def utime(self, path: str) -> None:
        self._pool.utime(self.get_stored_path(path))

    def mkdir(self, path: str, mode: int = 0o777) -> None:
        location = self._locate_new_name(path)
        if location.stored_path and self._pool.lsattr(location.stored_staging_directory):
            self._pool.mkdir(location.stored_path, mode)  # a staged name could never be removed
            return
        self._pool.mkdir(staged_path := location.create_staged_path(), mode)
        self._set_node(location.path, _Node(staged_path, location.stored_path or staged_path))
        step = NameStep("rename_or_merge", location.get_draft_path(staged_path), location.path)
        self._record_step(step, staged_path)

    def symlink(self, target: str, path: str) -> None:
        location = self._locate_new_name(path)
        if self._pool.lsattr(location.stored_staging_directory):
            raise PermissionError(errno.EPERM, os.strerror(errno.EPERM), path)
        self._pool.symlink(target, staged_path := location.create_staged_path())
        self._set_node(location.path, _Node(staged_path))
        step = NameStep("rename_no_replace", location.get_draft_path(staged_path), location.path)
        self._record_step(step, staged_path)

    def unlink(self, path: str) -> None:
        self._require_removable(path, as_directory=False)
        self._remove_name(NameStep("unlink", self.locate(path, follow=False).path))

    def rmdir(self, path: str) -> None:
        self._require_removable(path, as_directory=True)
        self._remove_name(NameStep("rmdir", self.locate(path, follow=False).path))

    def rename(self, source: str, target: str) -> None:
        with self._lock:
            status = self.lstat(source)
            source, target = (self.locate(path, follow=False).path for path in (source, target))
            if source == target:
                return
            if target.startswith(posixpath.join(source, "")):
                raise create_os_error(errno.EINVAL)
            with contextlib.suppress(FileNotFoundError):
                if self.lstat(target).st_ino == status.st_ino:
                    return  # rename(2) keeps both links
                self._require_removable(target, as_directory=stat.S_ISDIR(status.st_mode))
            moved = self._get_node_at(source)
            if moved.stored_path and not self._pool.exists(
                moved.stored_path, follow_symlinks=False
            ):
                moved.stored_path = None  # a new file, which reads do not see yet
            self._set_node(target, moved)
            self._remove_name(NameStep("rename", source, target))

    def _require_removable(self, path: str, *, as_directory: bool) -> None:
        code = 0
        if stat.S_ISDIR(self.lstat(path).st_mode) != as_directory:
            code = errno.ENOTDIR if as_directory else errno.EISDIR
        elif as_directory and self.locate(path).path == "/":
            code = errno.EBUSY
        elif as_directory and self.listdir(path):
            code = errno.ENOTEMPTY
        if code:
            raise OSError(code, os.strerror(code), path)

    def _locate_new_name(self, path: str) -> Location:
        location = self.locate(path, follow=False)
        if location.stored_path and self._pool.exists(location.stored_path, follow_symlinks=False):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)
        return location

    def _remove_name(self, step: NameStep) -> None:
        """Records `step`, which removes the name `step.path`."""
        with self._lock:
            self._set_node(step.path, _Node(None))
            self._record_step(step)

    def _record_step(self, step: NameStep, staged_path: str | None = None) -> None:
        self.has_steps = True
        self._entries.append(RecordedStep(step, self._pool, staged_path))

    def _read_link(self, names: list[str]) -> str | None:
        if names[-1] == "..":
            self._pool.lstat(
                posixpath.join(self._require_stored_path(self._get_node(names[:-1])), ".")
            )
            return None
        stored_path = self._get_stored_path(self._get_node(names))
        try:
            return None if stored_path is None else self._pool.readlink(stored_path)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOENT):
                raise
            return None

    def _get_node(self, names: list[str]) -> _Node:
        node = self._root
        for name in names:
            if len(os.fsencode(name)) > NAME_MAX:
                raise create_os_error(errno.ENAMETOOLONG)
            stored_path = posixpath.join(self._get_entries_path(node), name)
            node = node.children.setdefault(name, _Node(stored_path))
        return node

    def _get_node_at(self, resolved_path: str) -> _Node:
        return self._get_node([name for name in resolved_path.split("/") if name])

    def _set_node(self, resolved_path: str, node: _Node) -> None:
        directory, name = posixpath.split(resolved_path)
        self._get_node_at(directory).children[name] = node

    def _get_entries_path(self, directory: _Node) -> str:
        return directory.shared_path or self._require_stored_path(directory)

    def _require_stored_path(self, node: _Node) -> str:
        if (stored_path := self._get_stored_path(node)) is None:
            raise create_os_error(errno.ENOENT)
        return stored_path
