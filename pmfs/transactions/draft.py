"""A `Change` that is never committed, on which a plan validates each step as it is added."""

import copy
import errno
import itertools
import stat
from collections.abc import Iterable

from pmfs.engine.engine import NAME_MAX
from pmfs.engine.inode import EMPTY_LOG, Inode, LogRoot
from pmfs.errors import create_os_error
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.namespace import Namespace

# The first inode number of the directories that exist only in a draft. No real inode reaches it.
FIRST_DRAFT_INO = 1 << 32

type Entry = tuple[int, bytes]  # the inode number of a directory, and a name in it


class Draft(Change):
    """A transaction's view of the namespace, which other writers can change between its steps. The
    draft references each inode that it reads, so that the inode's number is not reused."""

    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace.inodes)
        self._namespace = namespace
        self._new_inos = itertools.count(FIRST_DRAFT_INO)
        # The inode number that each entry had when it was first read, or 0 if it was missing.
        self.reads: dict[Entry, int] = {}
        # As `reads`, for entries that were only overwritten. A change of one is no conflict.
        self._overwritten: dict[Entry, int] = {}
        self._validated_change_count = namespace.inodes.name_change_count
        # Each referenced inode, as it was when it was last read.
        self._referenced_inodes: dict[int, Inode] = {}

    @property
    def edited_entries(self) -> list[Entry]:
        return [
            (ino, name)
            for ino, edits in self._edits.items()
            if ino < FIRST_DRAFT_INO
            for name in edits
        ]

    def read(self, ino: int) -> Inode:
        return (
            self._written[ino]
            if ino >= FIRST_DRAFT_INO
            else self._merge_inode(self.engine.read_inode(ino))
        )

    def find(self, parent: Inode, name: bytes) -> Inode | None:
        if len(name) > NAME_MAX:
            raise create_os_error(errno.ENAMETOOLONG)
        edits = self._edits.get(parent.ino, {})
        if name in edits or parent.ino >= FIRST_DRAFT_INO:
            target = edits.get(name)
            return self.read(target.ino) if target else None
        target = self.engine.lookup(parent.ino, name)
        self.reads.setdefault((parent.ino, name), target.ino if target else 0)
        return self._merge_inode(target) if target else None

    def add_inode(self, mode: int, uid: int, gid: int) -> Inode:
        return self.write(Inode(next(self._new_inos), mode, 0, uid, gid))

    def replace_records(self, old: LogRoot, records: list[bytes]) -> LogRoot:
        return EMPTY_LOG

    def lookup(self, parent: int, name: bytes) -> Inode:
        directory = self.read(parent)
        if not stat.S_ISDIR(directory.mode):
            raise create_os_error(errno.ENOTDIR)
        if name in (b".", b".."):
            return directory if name == b"." else self.read(directory.parent_or_device)
        inode = self.find(directory, name)
        if inode is None:
            raise create_os_error(errno.ENOENT)
        return inode

    def readlink(self, ino: int) -> bytes:
        return self._namespace.readlink(ino)

    def read_one_entry(self, inode: Inode) -> None:
        """Records a read of one entry of `inode`, if that is a directory and not empty. Emptying
        the directory is then a conflict."""
        if stat.S_ISDIR(inode.mode) and inode.size_bytes and inode.ino < FIRST_DRAFT_INO:
            edits = self._edits.get(inode.ino, {})
            for _, name, ino, _ in self.engine.list_entries(inode.ino):
                if name not in edits:
                    self.reads.setdefault((inode.ino, name), ino)
                    return

    def revalidate_reads(self) -> bool:
        """Returns whether each entry in `reads` still has the inode number that was read."""
        changed_entries = self._inodes.list_name_changes(self._validated_change_count)
        if not self._compare_entries(
            self.reads, self.reads if changed_entries is None else changed_entries
        ):
            return False
        self._validated_change_count = self._inodes.name_change_count
        return True

    def discard_read(self, entry: Entry) -> None:
        """Removes `entry` from `reads`, because a step has only overwritten it."""
        if entry in self.reads:
            self._overwritten[entry] = self.reads.pop(entry)

    def validate_counts(self) -> bool:
        """Returns whether the draft's link counts and directory sizes are exact. An entry that both
        the draft and another writer have changed is counted twice."""
        return self._compare_entries(self._overwritten, self._overwritten)

    def end(self) -> None:
        while self._referenced_inodes:
            self._namespace.forget(self._referenced_inodes.popitem()[0], 1)

    def _compare_entries(self, reads: dict[Entry, int], entries: Iterable[Entry]) -> bool:
        for parent, name in filter(reads.__contains__, entries):
            if self.engine.find_ino(parent, name) != reads[parent, name]:
                return False
        return True

    def _merge_inode(self, live: Inode) -> Inode:
        """References the inode `live`. Returns the draft's version of it, updated with the changes
        that other writers have made since the last read."""
        previous = self._referenced_inodes.get(live.ino)
        if previous is None:
            self._namespace.add_reference(live.ino)
        self._referenced_inodes[live.ino] = live
        drafted = self._written.get(live.ino)
        if drafted is None or previous is None:
            return copy.copy(live)
        drafted.link_count += live.link_count - previous.link_count
        drafted.size_bytes += live.size_bytes - previous.size_bytes
        # Stale permissions must not be enforced, and the pages of old attributes have been freed.
        for field in ("mode", "uid", "gid", "flags", "attributes", "parent_or_device"):
            if getattr(live, field) != getattr(previous, field):
                setattr(drafted, field, getattr(live, field))
        return drafted
