"""One transaction on the namespace: working copies in memory, then a single commit."""

import errno
import stat
from collections.abc import Sequence

from pmfs.engine.engine import NAME_MAX
from pmfs.engine.inode import Inode, LogRoot
from pmfs.engine.record_logs import RecordLog
from pmfs.engine.rtree import Entry
from pmfs.errors import create_os_error
from pmfs.fs.namespace.base_change import BaseChange
from pmfs.fs.namespace.inodes import Inodes

# A commit that fails with one of these has changed nothing.
_REJECTION_ERRNOS = (errno.ENOSPC, errno.EAGAIN, errno.EBUSY)


class Change(BaseChange):
    """A transaction on visible inodes, which also updates snapshots, indexes and orphans.

    Its reads see its own edits. Every inode that is passed to `write` is committed.
    """

    def __init__(self, inodes: Inodes, *, may_use_reserve: bool = False) -> None:
        self._initialize(inodes, may_use_reserve)
        self.now_ns = self.engine.get_time_ns()
        self.retagged: set[int] = set()  # the inodes whose extended attributes it rewrites

    @property
    def inode_numbers(self) -> list[int]:
        return list(self._written)

    def read(self, ino: int) -> Inode:
        """Returns the working copy of inode `ino`, or else its committed state."""
        return self._written.get(ino) or self.engine.read_inode(ino)

    def write(self, inode: Inode) -> Inode:
        """Adds `inode` to the commit, sets its ctime, and returns it."""
        inode.ctime_ns = self.now_ns
        self._written[inode.ino] = inode
        return inode

    def write_access_time(self, inode: Inode) -> None:
        """Sets the atime of `inode`. This is the only change that preserves the ctime."""
        inode.atime_ns = self.now_ns
        self._written[inode.ino] = inode

    def add_inode(self, mode: int, uid: int, gid: int) -> Inode:
        """Allocates a new inode with a link count of 0, and adds it to the commit."""
        ino, now_ns = self._inodes.allocator.allocate(), self.now_ns
        self._allocated_inos.add(ino)
        generation = self.engine.allocate_id()
        inode = Inode(ino, mode, 0, uid, gid, generation)
        inode.atime_ns = inode.mtime_ns = now_ns
        if self.engine.is_format_2:
            inode.birth_ns = max(now_ns, 0)
        return self.write(inode)

    def find(self, parent: Inode, name: bytes) -> Inode | None:
        """Returns the inode of `name` in `parent`, or None if there is no such entry."""
        if len(name) > NAME_MAX:
            raise create_os_error(errno.ENAMETOOLONG)
        edits = self._edits.get(parent.ino)
        if edits is not None and name in edits:
            return edits[name]
        inode = None if parent.ino in self._allocated_inos else self.engine.lookup(parent.ino, name)
        return inode and self._written.get(inode.ino, inode)

    def set_name(self, parent: Inode, name: bytes, inode: Inode | None, *, existed: bool) -> None:
        """Points `name` in `parent` at `inode`, or removes it if `inode` is None.

        `existed` states whether the name already existed. The caller updates the link counts.
        """
        self._edits.setdefault(parent.ino, {})[name] = inode
        parent.size_bytes += (inode is not None) - existed
        parent.mtime_ns = self.now_ns
        self.write(parent)

    def replace_records(self, old: LogRoot, records: list[bytes]) -> LogRoot:
        """Stages a log of `records`, and returns its root. The commit frees the log `old`."""
        log = self.engine.append_records(RecordLog(), records, may_use_reserve=self.may_use_reserve)
        self._staged_logs.append(log.root)
        self._replaced_logs.append(old)
        return log.root

    def _prepare_commit(self) -> None:
        inodes, written = self._inodes, self._written
        if inodes.preserve:
            inodes.preserve(written.values())
        unlinked = []
        for inode in written.values():
            if not inode.link_count:
                unlinked.append(inode)
        self._unlinked = unlinked
        self._freed = self._free_unused_cells(unlinked) if unlinked else unlinked
        self._stale_entries: Sequence[Entry] = ()
        if self.retagged:
            retagged = [written.get(ino) or Inode(ino) for ino in self.retagged]
            self._stale_entries = inodes.indexes.before_commit(retagged, self.on_abort)
        for ino, edits in self._edits.items():
            inodes.count_name_changes(ino, edits)
        if inodes.history:
            inodes.history.before_commit(written, self._edits, self._allocated_inos)

    def _finish_commit(self) -> None:
        inodes, written = self._inodes, self._written
        if inodes.history:
            inodes.history.after_commit()
        if inodes.orphans:
            inodes.orphans.difference_update(written)
        for inode in self._unlinked:
            if inode.ino in written and written[inode.ino].mode:
                inodes.add_orphan(inode.ino)
        for inode in self._freed:
            inodes.release_number(inode.ino)
            if inode.attributes[0]:
                self._replaced_logs.append(inode.attributes)
            if stat.S_ISLNK(inode.mode):
                self._replaced_logs.append(inode.log)
        if self._replaced_logs:
            self._free_logs(self._replaced_logs)
        if self._stale_entries or self._freed:
            inodes.indexes.after_commit(self._stale_entries, self._freed)

    def _is_rejection(self, error: OSError) -> bool:
        return error.errno in _REJECTION_ERRNOS

    def _invalidate_caches(self) -> None:
        self._inodes.history = None

    def _free_unused_cells(self, unlinked: list[Inode]) -> list[Inode]:
        """Makes the commit free those of `unlinked` that have no references, and returns them."""
        freed = []
        for inode in unlinked:
            if self._inodes.can_free(inode.ino, is_new=inode.ino in self._allocated_inos):
                freed.append(inode)
        for inode in freed:
            if inode.ino in self._allocated_inos:
                del self._written[inode.ino]  # its cell was never written
            else:
                self._written[inode.ino] = Inode(inode.ino)
            if inode.attributes[0]:
                self.retagged.add(inode.ino)
        return freed
