"""The file system operations by inode number, which the daemon and the library both call.

Each method that changes the pool is one atomic, durable transaction. None checks permissions.
"""

import errno
import logging
import os
import stat
import threading
from collections.abc import Iterable

from pmfs.engine import lib
from pmfs.engine.engine import NAME_MAX, Engine
from pmfs.engine.inode import Inode
from pmfs.engine.media import PAGE_BYTES
from pmfs.errors import create_os_error, is_interruption
from pmfs.fs.namespace import attributes, names
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.flags import require_mutable
from pmfs.fs.namespace.inode_allocator import InodeAllocator
from pmfs.fs.namespace.inodes import Inodes
from pmfs.fs.namespace.names import Creator
from pmfs.fs.namespace.xattr_log import read_xattrs

_log = logging.getLogger(__name__)

# A commit of this many inodes needs no extra page for its transaction log.
_FREE_BATCH_INODES: int = lib.TX_INLINE_VERSIONS


class Namespace:
    def __init__(self, engine: Engine, numbers: InodeAllocator) -> None:
        self.lock = threading.RLock()
        self.engine = engine
        self.inodes = Inodes(engine, numbers)
        # The number of times that each file is open, by handle.
        self._open_counts: dict[int, int] = {}

    # Reading

    def stat(self, ino: int) -> Inode:
        with self.lock:
            return self.engine.read_inode(ino)

    def lookup(self, parent: int, name: bytes) -> Inode:
        with self.lock:
            if child := self.engine.lookup(parent, name):
                return child
            if name not in (b".", b".."):
                raise create_os_error(errno.ENOENT)
            inode = self.engine.read_inode(parent)
            if name == b".":
                return inode
            if not inode.link_count:
                raise create_os_error(errno.ENOENT)
            return self.engine.read_inode(inode.parent_or_device)

    def list_entries(self, ino: int) -> list[tuple[int, bytes, int, int]]:
        """Returns the cookie, name, inode number and type bits of each entry of directory `ino`."""
        with self.lock:
            return self.engine.list_entries(ino)

    def readlink(self, ino: int) -> bytes:
        with self.lock:
            return self.engine.readlink(ino)

    def get_xattr(self, ino: int, name: bytes) -> bytes:
        with self.lock:
            return attributes.get_xattr(self.engine, self.engine.read_inode(ino), name)

    def list_xattrs(self, ino: int) -> list[bytes]:
        with self.lock:
            return list(read_xattrs(self.engine, self.engine.read_inode(ino)))

    def read_xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        """Returns all attributes of `inode`. The caller must have held `lock` since reading it."""
        return read_xattrs(self.engine, inode)

    def statfs(self) -> os.statvfs_result:
        with self.lock:
            stats = self.engine.get_stats()
        inodes, available_pages = stats["inodes"], stats["available_pages"]
        free_inodes = available_pages * lib.CELLS_PER_PAGE
        pages = (self.engine.page_count, stats["free_pages"], available_pages)
        flags = 0 if self.engine.is_writable else os.ST_RDONLY
        files = (inodes + free_inodes, free_inodes, free_inodes)
        return os.statvfs_result((PAGE_BYTES, PAGE_BYTES, *pages, *files, flags, NAME_MAX))

    # Names

    def create(
        self, parent: int, name: bytes, mode: int, creator: Creator, device: int = 0
    ) -> Inode:
        with self.lock, Change(self.inodes) as change:
            return names.create(change, parent, name, mode, creator, device)

    def create_unnamed(self, parent: int, mode: int, creator: Creator) -> Inode:
        """Creates a file with one reference and no name. `forget` frees it unless `link` names
        it."""
        with self.lock:
            with Change(self.inodes) as change:
                inode = names.create_unnamed(change, parent, mode, creator)
                self.add_reference(inode.ino)
                change.on_abort(lambda: self.inodes.add_references(inode.ino, -1))
            self.inodes.linkable.add(inode.ino)
            return inode

    def symlink(self, parent: int, name: bytes, target: bytes, creator: Creator) -> Inode:
        with self.lock, Change(self.inodes) as change:
            return names.symlink(change, parent, name, target, creator)

    def link(self, ino: int, parent: int, name: bytes) -> Inode:
        with self.lock:
            with Change(self.inodes) as change:
                inode = names.link(change, ino, parent, name, is_first=ino in self.inodes.linkable)
            self.inodes.linkable.discard(ino)
            return inode

    def unlink(self, parent: int, name: bytes) -> None:
        with self.lock, Change(self.inodes, may_use_reserve=True) as change:
            names.remove(change, parent, name, as_directory=False)

    def rmdir(self, parent: int, name: bytes) -> None:
        with self.lock, Change(self.inodes, may_use_reserve=True) as change:
            names.remove(change, parent, name, as_directory=True)

    def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int = 0,
        whiteout_by: Creator | None = None,
    ) -> None:
        with self.lock, Change(self.inodes, may_use_reserve=True) as change:
            names.rename(change, parent, name, new_parent, new_name, flags, whiteout_by)

    # Attributes

    def set_attributes(
        self,
        ino: int,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        atime_ns: int | None = None,
        mtime_ns: int | None = None,
        is_write_side_effect: bool = False,
    ) -> Inode:
        """Sets each attribute that is not None, and returns the updated inode.

        `is_write_side_effect` marks a call that only sets the times to the present or removes
        setuid and setgid, which an append-only file allows.
        """
        with self.lock, Change(self.inodes, may_use_reserve=True) as change:
            inode = change.write(change.read(ino))
            require_mutable(inode, appends=is_write_side_effect)
            if mode is not None:
                attributes.set_mode(change, inode, mode)
            if uid is not None:
                inode.uid = attributes.validate_id(uid)
            if gid is not None:
                inode.gid = attributes.validate_id(gid)
            if atime_ns is not None:
                inode.atime_ns = attributes.validate_time(atime_ns)
            if mtime_ns is not None:
                inode.mtime_ns, inode.sets_mtime = attributes.validate_time(mtime_ns), True
            return inode

    def record_access(self, ino: int) -> None:
        """Sets the atime of inode `ino` to the present."""
        with self.lock, Change(self.inodes) as change:
            change.write_access_time(change.read(ino))

    def truncate(self, ino: int, size: int) -> Inode:
        with self.lock:
            handle = self.open(ino)
            try:
                if size < 0:
                    raise create_os_error(errno.EINVAL)
                self.engine.truncate(handle, min(size, 2**63))
                return self.engine.read_inode(ino)
            finally:
                self.close(ino, handle)

    def set_xattr(self, ino: int, name: bytes, value: bytes, flags: int = 0) -> None:
        with self.lock, Change(self.inodes) as change:
            attributes.set_xattr(change, change.read(ino), name, value, flags)

    def remove_xattr(self, ino: int, name: bytes) -> None:
        with self.lock, Change(self.inodes, may_use_reserve=True) as change:
            attributes.remove_xattr(change, change.read(ino), name)

    # Lifetime

    def open(self, ino: int) -> int:
        """Returns the engine's handle for the regular file `ino`, which is kept until `close`."""
        with self.lock:
            self.inodes.unfinished_step_count += 1
            try:
                handle = self.engine.acquire_handle(ino)
            except OSError as error:
                if not is_interruption(error):
                    self.inodes.unfinished_step_count -= 1
                if error.errno == errno.EINVAL and stat.S_ISDIR(self.stat(ino).mode):
                    raise create_os_error(errno.EISDIR) from None
                raise
            self.inodes.add_references(ino, 1)
            self._open_counts[handle] = self._open_counts.get(handle, 0) + 1
            self.inodes.unfinished_step_count -= 1
            return handle

    def close(self, ino: int, handle: int) -> None:
        with self.lock:
            if handle not in self._open_counts:
                raise create_os_error(errno.EBADF)
            self.inodes.unfinished_step_count += 1
            self._open_counts[handle] -= 1
            if not self._open_counts[handle]:
                del self._open_counts[handle]
            self.engine.release_handle(handle)
            self.inodes.unfinished_step_count -= 1
            self._forget_locked(ino, 1)

    def add_reference(self, ino: int) -> None:
        """Keeps inode `ino` from being freed, and its number from being reused, until `forget`."""
        with self.lock:
            self.inodes.add_references(ino, 1)

    def forget(self, ino: int, count: int) -> None:
        """Drops `count` references to inode `ino`, and frees it if it is an unused orphan."""
        with self.lock:
            self._forget_locked(ino, count)

    def _forget_locked(self, ino: int, count: int) -> None:
        self.inodes.add_references(ino, -count)
        if ino in self.inodes.orphans or self.inodes.deferred_orphans:
            self.free_unused([ino])

    def free_unused(self, inos: Iterable[int]) -> None:
        """Frees each of `inos` that is an orphan without references. The caller holds `lock`."""
        inodes = self.inodes
        if inodes.deferred_orphans:
            inos, inodes.deferred_orphans = [*inos, *inodes.deferred_orphans], set()
        unused = sorted({ino for ino in inos if ino in inodes.orphans and inodes.can_free(ino)})
        for start in range(0, len(unused), _FREE_BATCH_INODES):
            self._free_orphans(unused[start : start + _FREE_BATCH_INODES])

    def free_evicted(self, ino: int) -> None:
        """Frees the orphan `ino`, which the kernel is about to forget."""
        self.inodes.evicted.add(ino)
        if not self._free_orphans([ino]):
            self.inodes.evicted.remove(ino)

    def _free_orphans(self, inos: list[int]) -> bool:
        """Returns whether one commit freed all of `inos`.

        No caller can receive an error, so an inode that cannot be freed is left for recovery or
        fsck.
        """
        try:
            with Change(self.inodes) as change:
                for ino in inos:
                    change.write(change.read(ino))
        except OSError as error:
            if is_interruption(error):
                raise
            if error.errno == errno.ENOSPC and self.engine.media.host_is_full:
                self.inodes.deferred_orphans.update(inos)
                return False
            if len(inos) > 1:
                for ino in self.inodes.orphans.intersection(inos):
                    self._free_orphans([ino])
                return False
            self.inodes.orphans.discard(inos[0])
            self.inodes.needs_recovery = True
            _log.warning("cannot free inode %d: %s", inos[0], error.strerror)
            return False
        return True

    def release_all(self) -> None:
        """Closes every file and drops every reference. No I/O may be in progress."""
        with self.lock:
            while self._open_counts:
                handle, count = self._open_counts.popitem()
                for _ in range(count):
                    self.engine.release_handle(handle)
            self.inodes.drop_references()
            self.free_unused(self.inodes.orphans)
            self.inodes.needs_recovery |= bool(self.inodes.deferred_orphans)
            self.inodes.indexes.close()
