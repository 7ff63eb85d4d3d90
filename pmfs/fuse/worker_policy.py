"""The callbacks of the native workers, as `pmfs.engine.workers.Policy` declares them.

Each may run on any worker's thread. An integer result is 0 or an errno.
"""

import errno
import os

from pmfs.base.caller import UNKNOWN_ID, Caller
from pmfs.base.messages import get_reply_errno
from pmfs.engine.inode import Inode
from pmfs.engine.workers import Workers
from pmfs.fs.namespace.flags import get_restrictions
from pmfs.fs.volume import Volume
from pmfs.fuse import privileges
from pmfs.fuse.handshake import ConnectionConfig
from pmfs.fuse.notifications import invalidate_attributes
from pmfs.fuse.snapshot_operations import SnapshotOperations


class WorkerPolicy:
    def __init__(
        self,
        volume: Volume,
        workers: Workers,
        device_fd: int,
        config: ConnectionConfig,
        snapshots: SnapshotOperations,
    ) -> None:
        self._volume = volume
        self._namespace = volume.namespace
        self._workers = workers
        self._device_fd = device_fd
        self._config = config
        self._snapshots = snapshots

    def drop_privileges(self, ino: int, uid: int, gid: int, pid: int, keeps_set_id: bool) -> int:
        """Clears what a write to `ino` by this caller must clear: see `pmfs.fuse.privileges`."""
        caller = Caller(uid, gid, pid).resolve_ids()
        try:
            if privileges.drop_before_write(self._namespace, ino, caller, keeps_set_id):
                invalidate_attributes(self._device_fd, ino)
        except Exception as error:
            return get_reply_errno(error, "write")
        return 0

    def has_capabilities(self, ino: int) -> bool:
        return privileges.has_capabilities(self._namespace, ino)

    def is_own_user(self, pid: int) -> bool:
        """Returns whether process `pid` runs as the daemon's user."""
        return Caller(UNKNOWN_ID, UNKNOWN_ID, pid).resolve_ids().uid == os.geteuid()

    def restrict(self, ino: int, flags: int, uid: int, gid: int, pid: int) -> int:
        """Sets the immutable and append-only `flags` of `ino` for this caller."""
        try:
            if not (self._config.guards_flags or Caller(uid, gid, pid).check_flags_capability()):
                return 0 if flags == get_restrictions(self._namespace.stat(ino)) else errno.EPERM
            self._volume.collect_pins()
            self._volume.set_inode_flags(ino, flags)
            invalidate_attributes(self._device_fd, ino)
        except Exception as error:
            # EBUSY makes the request wait, which suits a stopped client but not a direct mapping.
            is_mapped = ino in self._volume.pins.list_writable_inos()
            code = get_reply_errno(error, "chattr")
            return errno.ETXTBSY if code == errno.EBUSY and is_mapped else code
        return 0

    def record_access(self, ino: int) -> None:
        """Updates the access time of `ino`. A failure is ignored, since it must not fail the
        read."""
        try:
            self._namespace.record_access(ino)
            invalidate_attributes(self._device_fd, ino)
        except Exception as error:
            get_reply_errno(error, "read")

    def read_snapshot_inode(self, node: int) -> Inode | int:
        """Returns the inode of `node`, which is in a snapshot, or an errno."""
        try:
            with self._namespace.lock:
                return self._snapshots.read_reply_inode(node)
        except Exception as error:
            return get_reply_errno(error, "stat")

    def open_snapshot_file(self, node: int) -> int:
        """Returns the engine's handle of `node`, which is in a snapshot, or a negative errno."""
        try:
            return self._snapshots.retained_files.reacquire_handle(node)
        except Exception as error:
            return -get_reply_errno(error, "open")

    def reclaim_space(self) -> None:
        """Frees the removed files that are no longer in use, and the pins of ended mappings.

        unlink and close return before the RELEASE and FORGET that let the daemon free a file. The
        RELEASE is queued ahead of any later request, and an invalidation shows whether the FORGET
        is in flight.
        """
        self._volume.collect_pins()
        inodes = self._namespace.inodes
        if not (inodes.orphans or inodes.evicted):
            return
        with self._namespace.lock:
            self._workers.await_releases()
            self._snapshots.retained_files.free_closed_files()
            while self.free_released_batch():
                pass
            for ino in [ino for ino in inodes.orphans if ino not in inodes.reference_counts]:
                if not self._workers.is_open(ino) and not invalidate_attributes(
                    self._device_fd, ino
                ):
                    self._namespace.free_evicted(ino)
                    inodes.record_forgotten(ino)

    def prepare_retry(self, error: OSError) -> bool:
        """Reclaims space if a handler may then avoid `error`, and returns whether it has."""
        may_succeed = error.errno in (errno.ENOSPC, errno.ETXTBSY)  # a mapping may have ended
        if may_succeed:
            self.reclaim_space()
        return may_succeed

    def free_released_batch(self) -> bool:
        """Frees one batch of the inodes that the kernel has released. Returns whether there were
        any."""
        with self._namespace.lock:
            released = self._workers.take_released()
            try:
                self._namespace.free_unused(released)
                for ino in released:
                    self._namespace.inodes.record_forgotten(ino)
            except Exception as error:
                get_reply_errno(error, "forget")  # a FORGET has no reply
        return bool(released)

    def collect_pins(self, ino: int, pages: range) -> None:
        self._volume.pins.collect_around(self._volume.fileno(), ino, pages)

    def preserve(self, handle: int) -> int:
        """Copies the file `handle` for the latest snapshot, before its first change."""
        try:
            self._volume.engine.preserve(handle)
        except Exception as error:
            return get_reply_errno(error, "write")
        return 0
