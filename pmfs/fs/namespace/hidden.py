"""The hidden inodes, which no path reaches: the system directory and everything below it."""

import errno
import stat
from collections.abc import Callable

from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode, LogRoot
from pmfs.errors import create_damage_error
from pmfs.fs.namespace.base_change import BaseChange
from pmfs.fs.namespace.inodes import Inodes
from pmfs.fs.namespace.names import ROOT

HIDDEN: int = lib.INODE_HIDDEN
# As the target of an entry in a snapshot's map, this means that the object did not exist.
ABSENT = Inode(ROOT)


def require_format_2(engine: Engine, feature: str) -> None:
    """Raises EOPNOTSUPP for a pool of format 1. `feature` is the message's subject and verb."""
    if not engine.is_format_2:
        message = f"{feature} format 2; unmount or close the pool, and run pmfs upgrade"
        raise OSError(errno.EOPNOTSUPP, message)


def find_hidden(engine: Engine, name: bytes) -> Inode | None:
    """Returns the inode of `name` in the system directory, or None if there is none."""
    system_ino = engine.read_inode(ROOT).system_directory_ino
    try:
        return engine.lookup(system_ino, name) if system_ino else None
    except FileNotFoundError, NotADirectoryError:
        raise create_damage_error() from None


class HiddenChange(BaseChange):
    """A transaction that bypasses snapshots and indexes.

    Unlike a `Change`, it copies and frees whole inodes, and preserves their times and link counts.
    """

    def __init__(
        self, inodes: Inodes, is_claimed: Callable[[int], bool], *, may_use_reserve: bool = False
    ) -> None:
        """`is_claimed` identifies the inode numbers that a hidden inode must not get."""
        super().__init__(inodes, may_use_reserve)
        self._is_claimed = is_claimed
        self._freed_inos: list[int] = []
        self._free_callbacks: list[Callable[[], None]] = []
        self._commit_callbacks: list[Callable[[], None]] = []

    def on_commit(self, callback: Callable[[], None]) -> None:
        """Registers `callback` to be called after the commit."""
        self._commit_callbacks.append(callback)

    def free_on_abort(self, free_pages: Callable[[], None]) -> None:
        """Registers `free_pages` to be called after an abort, if the pool is still writable."""
        self._free_callbacks.append(free_pages)

    def edit(self, ino: int) -> Inode:
        """Returns the working copy of inode `ino`, and adds it to the commit."""
        if ino not in self._written:
            self._written[ino] = self.engine.read_inode(ino)
        return self._written[ino]

    def add(self, inode: Inode) -> Inode:
        """Allocates a number for `inode`, marks it as hidden, and adds it to the commit."""
        inode.ino = ino = self._inodes.allocator.allocate_unclaimed(self._is_claimed)
        self._allocated_inos.add(ino)
        inode.flags |= HIDDEN
        self._written[ino] = inode
        return inode

    def add_empty(self, file_type: int, parent: int) -> Inode:
        now_ns, is_directory = self.engine.get_time_ns(), file_type == stat.S_IFDIR
        inode = Inode(0, file_type | 0o700, 1 + is_directory, generation=self.engine.allocate_id())
        inode.atime_ns = inode.mtime_ns = inode.ctime_ns = inode.birth_ns = now_ns
        inode.parent_or_device = parent if is_directory else 0
        return self.add(inode)

    def add_to_system(self, name: bytes, file_type: int) -> Inode:
        """Creates an empty inode named `name` in the system directory, which is created on
        demand."""
        system_ino = self.engine.read_inode(ROOT).system_directory_ino
        if not system_ino:
            system_ino = self.add_empty(stat.S_IFDIR, ROOT).ino
            self.edit(ROOT).system_directory_ino = system_ino
        inode = self.add_empty(file_type, system_ino)
        self.add_name(system_ino, name, inode)
        return inode

    def add_name(self, directory: int, name: bytes, target: Inode) -> None:
        self.edit(directory).size_bytes += 1
        self._edits.setdefault(directory, {})[name] = target

    def remove_name(self, directory: int, name: bytes) -> None:
        self.edit(directory).size_bytes -= 1
        self._edits.setdefault(directory, {})[name] = None

    def stage_copy(self, original: Inode) -> Inode:
        """Returns a copy of `original` with its own logs. A file's data pages are shared."""
        engine = self.engine
        if stat.S_ISREG(original.mode):
            handle = engine.acquire_handle(original.ino)
            try:
                copy = engine.stage_copy(handle)
            finally:
                engine.release_handle(handle)
            self.free_on_abort(lambda: engine.free_staged_copy(copy))
        else:
            copy = engine.read_inode(original.ino)
            copy.log = self._copy_records(copy.log)
        copy.attributes = self._copy_records(copy.attributes)
        if original.ino == ROOT:
            copy.system_directory_ino = copy.first_anchor_page = 0
        return copy

    def replace(self, old: Inode | None, new: Inode) -> None:
        """Replaces the inode `old`, or a free cell if it is None, with `new`.

        The commit frees all pages of `old`. If the mode of `new` is 0, it also frees the inode
        number.
        """
        new.replaces, self._written[new.ino] = True, new
        self._inodes.directory_cache.clear()  # it may replace a directory with all of its names
        if old is None:
            self._inodes.allocator.allocate_exact(new.ino)
            self._allocated_inos.add(new.ino)
            return
        self._replaced_logs.append(old.attributes)
        if stat.S_ISLNK(old.mode):
            self._replaced_logs.append(old.log)
        if not new.mode:
            self._freed_inos.append(new.ino)

    def free(self, inode: Inode) -> None:
        self.replace(inode, Inode(inode.ino))

    def _copy_records(self, root: LogRoot) -> LogRoot:
        copy = self.engine.copy_records(root) if root[0] else root
        self._staged_logs.append(copy)
        return copy

    def _finish_commit(self) -> None:
        self._free_logs(self._replaced_logs)
        for ino in self._freed_inos:
            self._inodes.allocator.free(ino)
        for callback in self._commit_callbacks:
            callback()

    def _free_staged(self) -> None:
        for free_pages in self._free_callbacks:
            free_pages()
        super()._free_staged()
