"""The handlers that change names and attributes, which `pmfs.engine.requests` calls.

They run on trio's thread, one at a time, and each reply is sent before the next handler starts. A
handler returns only an inode number and a FUSE handle: native/fuse/relay/metadata.c adds the
attributes, and counts the kernel's reference. A handler that fails may be called again.
"""

import errno
import os
import stat
from collections.abc import Callable

from pmfs.base.caller import UNKNOWN_ID, Caller
from pmfs.engine.workers import Workers
from pmfs.errors import create_os_error
from pmfs.fs.namespace import acl
from pmfs.fs.namespace.flags import require_mutable
from pmfs.fs.namespace.names import RENAME_WHITEOUT, Creator, require_unreserved
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.snapshots.snapshots import SNAPSHOTS_NODE
from pmfs.fuse import privileges
from pmfs.fuse.changing_names import ChangingNames

CallerIds = tuple[int, int, int]  # the uid, gid and pid in the header of a request


class MetadataHandlers:
    def __init__(
        self, namespace: Namespace, workers: Workers, prepare_retry: Callable[[OSError], bool]
    ) -> None:
        self._namespace, self._workers = namespace, workers
        self.changing_names = ChangingNames(workers)
        self.prepare_retry = prepare_retry

    # Names

    def create(
        self, parent: int, name: bytes, mode: int, flags: int, uid: int, gid: int, umask: int
    ) -> tuple[int, int]:
        try:
            ino = self._namespace.create(parent, name, mode, Creator(uid, gid, umask)).ino
        except FileExistsError:
            # A transaction has created it since the look-up. ESTALE makes the kernel look it up
            # again.
            raise create_os_error(errno.EEXIST if flags & os.O_EXCL else errno.ESTALE) from None
        try:
            return ino, self._workers.open(ino, flags)
        except OSError:  # the kernel still has a negative dentry for the name
            self._namespace.unlink(parent, name)
            raise

    def tmpfile(
        self, parent: int, mode: int, flags: int, uid: int, gid: int, umask: int
    ) -> tuple[int, int]:
        # overlayfs sends this without O_TMPFILE. Many kernels would then look its copies up by a
        # name that they lack, and find them stale. After EOPNOTSUPP it renames them into place
        # instead.
        if flags & os.O_TMPFILE != os.O_TMPFILE:
            raise create_os_error(errno.EOPNOTSUPP)
        ino = self._namespace.create_unnamed(parent, mode, Creator(uid, gid, umask)).ino
        try:
            return ino, self._workers.open(ino, flags)
        finally:
            self._namespace.forget(ino, 1)

    def mknod(
        self, parent: int, name: bytes, mode: int, device: int, uid: int, gid: int, umask: int
    ) -> int:
        return self._namespace.create(parent, name, mode, Creator(uid, gid, umask), device).ino

    def mkdir(self, parent: int, name: bytes, mode: int, uid: int, gid: int, umask: int) -> int:
        return self.mknod(parent, name, stat.S_IFDIR | stat.S_IMODE(mode), 0, uid, gid, umask)

    def symlink(self, parent: int, name: bytes, target: bytes, uid: int, gid: int) -> int:
        return self._namespace.symlink(parent, name, target, Creator(uid, gid)).ino

    def link(self, node: int, parent: int, name: bytes) -> int:
        if node >= SNAPSHOTS_NODE:
            raise create_os_error(errno.EXDEV)
        return self._namespace.link(node, parent, name).ino

    def unlink(self, parent: int, name: bytes) -> None:
        self._namespace.unlink(parent, name)

    def rmdir(self, parent: int, name: bytes) -> None:
        try:
            self._namespace.rmdir(parent, name)
        except FileNotFoundError:
            require_unreserved(parent, name)
            raise

    def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        uid: int,
        gid: int,
    ) -> None:
        if new_parent >= SNAPSHOTS_NODE:
            raise create_os_error(errno.EROFS)
        whiteout_by = Creator(uid, gid) if flags & RENAME_WHITEOUT else None
        flags &= ~RENAME_WHITEOUT
        try:
            self._namespace.rename(parent, name, new_parent, new_name, flags, whiteout_by)
        except FileNotFoundError:
            require_unreserved(parent, name)
            raise
        self.changing_names.record_rename(parent, name)
        self.changing_names.record_rename(new_parent, new_name)

    # Attributes

    def setattr(
        self,
        ino: int,
        mode: int | None,
        uid: int | None,
        gid: int | None,
        size: int | None,
        atime_ns: int | None,
        mtime_ns: int | None,
        is_touch: bool,
        caller_ids: CallerIds,
    ) -> None:
        """Sets each attribute that is not None. With `is_touch`, both times are the present."""
        namespace = self._namespace
        sets_owner, sets_size = uid is not None or gid is not None, size is not None
        sets_times = atime_ns is not None or mtime_ns is not None
        with namespace.lock:
            old_inode = namespace.stat(ino)
            is_write_side_effect = not (sets_owner or sets_size) and (
                is_touch if sets_times else privileges.is_set_id_removal(old_inode, mode)
            )
            require_mutable(old_inode, appends=is_write_side_effect)
            if old_inode.mode & stat.S_ISGID and (
                sets_size
                or sets_owner
                or (not sets_times and privileges.can_precede_write(old_inode, mode))
            ):
                caller = Caller(*caller_ids).resolve_ids()
                mode = privileges.get_mode_after_change(old_inode, mode, caller)
            if size is not None:
                # Setuid is cleared before the contents change, and explicit times are set
                # afterwards.
                if mode is not None:
                    namespace.set_attributes(ino, mode=mode)
                namespace.truncate(ino, size)
                if not (sets_owner or sets_times):
                    return
            namespace.set_attributes(
                ino,
                mode=mode,
                uid=uid,
                gid=gid,
                atime_ns=atime_ns,
                mtime_ns=mtime_ns,
                is_write_side_effect=is_write_side_effect,
            )

    def setxattr(
        self,
        ino: int,
        name: bytes,
        value: bytes,
        flags: int,
        clears_setgid: bool | None,
        caller_ids: CallerIds,
    ) -> None:
        """`clears_setgid` is the kernel's decision for an ACL, or None if it does not send one."""
        with self._namespace.lock:
            if name == acl.ACCESS:
                if clears_setgid is not None:  # root keeps the bit, and an unknown user does not
                    caller_ids = UNKNOWN_ID if clears_setgid else 0, UNKNOWN_ID, 0
                privileges.drop_before_acl(self._namespace, ino, Caller(*caller_ids).resolve_ids())
            self._namespace.set_xattr(ino, name, value, flags)

    def removexattr(self, ino: int, name: bytes) -> None:
        self._namespace.remove_xattr(ino, name)
