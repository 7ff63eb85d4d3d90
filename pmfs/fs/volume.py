"""An open pool: its file, mapping, engine and namespace, from opening to a clean close."""

import contextlib
import errno
import fcntl
import logging
import os
import stat
import threading
import uuid
from collections.abc import Iterator
from typing import Any

from pmfs.base.tuning import Tuning
from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.engine.media import PAGE_BYTES, Media
from pmfs.errors import PoolError, create_damage_error, is_interruption
from pmfs.fs.admin.checksum_file import acquire_checksum_file
from pmfs.fs.admin.health import HealthMonitor
from pmfs.fs.host_monitor import HostMonitor
from pmfs.fs.media_mapping import map_members
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.flags import get_restrictions, set_restrictions
from pmfs.fs.namespace.hidden import require_format_2
from pmfs.fs.namespace.inode_allocator import InodeAllocator
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.paths import describe_inode
from pmfs.fs.pin_records import load_pins
from pmfs.fs.pins import Pins, get_granule_pages
from pmfs.fs.recovery import RecoveryReport, Takeover, recover
from pmfs.fs.saved_space import load_space, save_space
from pmfs.fs.snapshots.reserved_name import rename_conflicting_entry
from pmfs.fs.snapshots.snapshots import Snapshots
from pmfs.pool import superblock
from pmfs.pool.file import PoolPath, quote_path
from pmfs.pool.members import Members, open_members
from pmfs.pool.shutdown_record import ShutdownRecord

_log = logging.getLogger(__name__)

_MIRROR_WRITE_MESSAGE = (
    "A mirrored pool cannot be mapped directly for writing, since stores would reach only "
    "one replica"
)


class Volume:
    """One open pool. The package `admin` has the operations that reconfigure it."""

    engine: Engine
    namespace: Namespace
    pins: Pins
    snapshots: Snapshots

    @classmethod
    def open(
        cls,
        path: PoolPath,
        *,
        read_only: bool = False,
        require_durable: bool = False,
        max_size_bytes: int = 0,
        degraded: bool = False,
        ignores_divergence: bool = False,
        takeover: Takeover | None = None,
        **tuning_options: Any,
    ) -> Volume:
        """Opens the pool at `path`, and recovers it if necessary.

        With `read_only` the file never changes, and any recovery happens in private memory. The
        volume can grow to `max_size_bytes`, or by default to a limit that `map_members` chooses.
        `open_members` describes `degraded` and `ignores_divergence`. `tuning_options` are fields of
        `Tuning`.
        """
        tuning = Tuning(**tuning_options)
        with contextlib.ExitStack() as resources:
            members = open_members(
                resources,
                path,
                writable=not read_only,
                degraded=degraded,
                ignores_divergence=ignores_divergence,
                inherited_fds=takeover.pool_fds if takeover else {},
            )
            if takeover:
                takeover.require_written(member.path for member in members.used)
            media = map_members(
                resources,
                members,
                read_only=read_only,
                require_durable=require_durable,
                max_size_bytes=max_size_bytes,
                is_takeover=takeover is not None,
            )
            host = HostMonitor(resources, media, [] if read_only else members.used)
            volume = cls(
                media,
                quote_path(path),
                tuning=tuning,
                read_only=read_only,
                members=members,
                host=host,
                takeover=takeover,
            )
            volume.path, volume._fd = path, members.used[0].fd
            volume._resources = resources.pop_all()
            return volume

    def __init__(
        self,
        media: Media,
        name: str = "the pool",
        *,
        tuning: Tuning | None = None,
        read_only: bool = False,
        first_id: int | None = None,
        members: Members | None = None,
        host: HostMonitor | None = None,
        shutdown_record: ShutdownRecord | None = None,
        takeover: Takeover | None = None,
    ) -> None:
        """Opens media that the caller owns. A fixed `first_id` makes a run repeatable."""
        self.media, self.members = media, members or Members([])
        self.persistence = media.persistence
        self._tuning, self.read_only = tuning, read_only
        self.recovery: RecoveryReport | None = None
        self._takeover = takeover
        # These free what a crash has left, each under the namespace lock. After a takeover, the
        # daemon runs them while it serves requests.
        self.cleanup_steps: Iterator[None] = iter(())
        self._inherited_pins = load_pins(takeover.state, self.members) if takeover else []
        if self._inherited_pins:
            media.pointer.needs_replica_0 = True
        self.closed = False
        self.path: PoolPath = ""
        self.growth_lock = threading.Lock()
        self.checksum_handle = 0  # the file's handle, or 0 if the pool has none
        self.views: set[Volume] = set()  # open snapshots, which borrow the engine
        self._fd: int | None = None
        self._resources = contextlib.ExitStack()
        self.superblock = superblock.read_superblock(media, name, read_only=read_only)
        self._shutdown_record = shutdown_record or ShutdownRecord.for_members(self.members)
        self._shutdown_record.require_safe_shutdown(media, self.superblock, name)
        self._first_id = int.from_bytes(os.urandom(4), "little") if first_id is None else first_id
        self.uuid = uuid.UUID(bytes=self.superblock.uuid)
        self.created_ns = self.superblock.created_ns
        self.size_bytes = self.superblock.page_count * PAGE_BYTES
        self.data_checksums = self.superblock.data_checksums
        self.host = host or HostMonitor(self._resources, media, [])
        self.health = HealthMonitor(media, self.superblock, self.members, self.host, self._first_id)
        self.engine = self._open_engine()
        try:
            self._start()
        except BaseException as error:
            self.health.stop_monitoring()
            self.engine.close()
            if isinstance(error, OSError):
                raise PoolError(error.errno, f"cannot open {name}: {error.strerror}") from error
            raise

    def __enter__(self) -> Volume:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def fileno(self) -> int:
        if self._fd is None:
            raise ValueError("the pool has no open file")
        return self._fd

    def mark_lost(self, handle: int, offset: int, size: int) -> None:
        """Records `size` bytes at `offset` of the file `handle` as lost.

        It first sets an incompatible feature bit, because a release without lost ranges would read
        them as zeros.
        """
        self.engine.require_writable()
        with self.namespace.lock, self.health.lock:
            superblock.add_incompatible_feature(
                self.media, self.superblock, lib.FEATURE_LOST_RANGES
            )
            with contextlib.suppress(OSError), self.engine.use_reserve():
                self.engine.preserve(handle)
            self.engine.mark_lost(handle, offset, size)

    def set_inode_flags(self, ino: int, flags: int) -> None:
        """Sets the chattr flags of inode `ino`.

        Adding a flag raises EBUSY if the file has a writable direct mapping, which cannot enforce
        it.
        """
        with self.namespace.lock, Change(self.namespace.inodes, may_use_reserve=True) as change:
            inode = change.write(change.read(ino))
            if flags & ~get_restrictions(inode):
                require_format_2(self.engine, "The flags of chattr need")
                self._require_unmapped(ino)
            set_restrictions(inode, flags)

    def collect_pins(self) -> None:
        """Releases the pins that no process maps. The caller must not hold the namespace lock."""
        if self.pins and self._fd is not None:
            self.pins.collect(self._fd)

    def require_linked_file(self) -> None:
        """Raises EIO if the pool's file has been removed, so that no change can be durable."""
        if self.host.check_removal():
            self.health.record_faults()
            raise self.host.create_removal_error()

    def close(self) -> None:
        """Closes every file and marks the pool clean. No I/O may be in progress."""
        self.pins.marks.seal_all()
        self.host.set_waiting(False)
        try:
            self._close()
        except OSError:
            if not self.media.has_failed_for_space:  # otherwise the next open recovers the pool
                raise

    def _close(self) -> None:
        self.collect_pins()
        with self.namespace.lock:
            if self.closed:
                return
            try:
                for view in list(self.views):
                    view.close()
                self.require_linked_file()
                # Another process maps these pages. The pool stays unclean, and recovery waits for
                # the unmap.
                if self.pins:
                    return
                self._finish_cleanup()
                self.namespace.release_all()
                self.health.record_faults(is_closing=True)
                inodes = self.namespace.inodes
                has_leaks = inodes.needs_recovery or inodes.indexes.has_stale_entries
                has_leaks |= bool(self.engine.get_stats()["has_leaked"])
                if self.engine.is_writable and not (has_leaks or inodes.unfinished_step_count):
                    self._mark_clean()
            finally:
                self.abandon()

    def abandon(self) -> None:
        """Releases the pool without any further store, as a crash would."""
        self.closed = True
        self.health.stop_monitoring()
        self.engine.close()
        # Without the explicit unlock, a newly forked child would keep the file lock.
        for member in self.members.used if self._fd is not None else ():
            fcntl.flock(member.fd, fcntl.LOCK_UN)
        self.disown()

    def disown(self) -> None:
        """Closes the pool's files in a forked child, but leaves the shared engine and file lock."""
        self.closed, self._fd = True, None
        self.pins.marks.seal_all()
        self.health.disown()
        self._resources.close()

    def _open_engine(self) -> Engine:
        engine = Engine(
            self.media,
            page_count=self.superblock.page_count,
            data_checksums=self.data_checksums,
            first_id=self._first_id,
            has_checksum_file=self.superblock.has_checksum_file,
            is_format_2=self.superblock.is_format_2,
            tuning=self._tuning,
        )
        engine.create_removal_error = self.host.create_removal_error
        return engine

    def _start(self) -> None:
        pool_superblock = self.superblock
        numbers = self._load_saved_space() if pool_superblock.is_clean else None
        # A pool that is rejected here stays marked clean, which gives fsck more information.
        if numbers is not None:
            self._attach_namespace(Namespace(self.engine, numbers))
        if pool_superblock.bad_copy is not None:
            superblock.write_copy(self.media, pool_superblock, pool_superblock.bad_copy)
        self._shutdown_record.write(self.media, pool_superblock)
        # Both superblocks must be marked as in use before anything else changes.
        superblock.write_state(self.media, pool_superblock, is_clean=False)
        self._shutdown_record.drain()
        self.health.record_open()
        if numbers is None:
            restored = pool_superblock.bad_copy is not None
            self.media.pointer.is_recovering = True
            self.recovery = recover(
                self.engine,
                self._attach_namespace,
                restored_superblock=restored,
                takeover=self._takeover,
            )
            self.media.pointer.is_recovering = False
        self.health.start_monitoring(self.engine)
        if self.snapshots.maps.active and self.engine.is_writable:
            self._free_reserved_name()  # in private memory, if the pool is read-only
        if self.read_only:
            self.engine.refuse_changes(errno.EROFS)
        if self.engine.is_writable:
            self.cleanup_steps = self._iterate_cleanup_steps()
        if not self._takeover:
            self._finish_cleanup()
        self.host.set_waiting(True)
        self.host.watch_superblocks(True)

    def _attach_namespace(self, namespace: Namespace) -> tuple[Pins, int]:
        """Adopts `namespace`. Returns its pins, and the inode number of the checksum file or 0."""
        try:
            if not stat.S_ISDIR(namespace.stat(ROOT).mode):
                raise create_damage_error()
        except FileNotFoundError:
            raise create_damage_error() from None
        self.namespace, self.pins = namespace, Pins(namespace)
        if self.health.is_mirrored:
            self.pins.write_error_message = _MIRROR_WRITE_MESSAGE
        self.snapshots = Snapshots(namespace, self._require_unmapped)
        checksum_ino = 0
        if self.superblock.has_checksum_file:
            self.checksum_handle = acquire_checksum_file(self.engine)
            checksum_ino = self.engine.get_ino(self.checksum_handle)
        if self._inherited_pins:
            self.pins.restore(self._inherited_pins, get_granule_pages(self.members.used[0].fd))
            self._inherited_pins = []
        return self.pins, checksum_ino

    def _free_reserved_name(self) -> None:
        try:
            rename_conflicting_entry(self.namespace)
        except OSError as error:
            if is_interruption(error):
                raise
            _log.warning("cannot make sure that no entry hides .snapshots: %s", error.strerror)

    def _finish_cleanup(self) -> None:
        for _ in self.cleanup_steps if self.engine.is_writable else ():
            pass

    def _iterate_cleanup_steps(self) -> Iterator[None]:
        try:
            yield from self.snapshots.sweep()
        except OSError as error:
            if is_interruption(error):
                raise
            _log.warning("cannot finish deleting a snapshot: %s", error.strerror)
        yield from self.namespace.inodes.indexes.remove_stale_entries()

    def _require_unmapped(self, only_ino: int | None = None) -> None:
        for ino in self.pins.list_writable_inos():
            if only_ino in (None, ino):
                path = describe_inode(self.namespace, ino)
                raise OSError(errno.EBUSY, f"{path} is mapped directly for writing; unmap it first")

    def _load_saved_space(self) -> InodeAllocator | None:
        try:
            return load_space(self.engine, self.superblock.saved)
        except OSError:
            # Recovery rebuilds the state from the logs, and needs an engine without a partial load.
            self.engine.close()
            self.engine = self._open_engine()
            return None

    def _mark_clean(self) -> None:
        try:
            root = save_space(self.engine, self.namespace.inodes.allocator)
        except OSError as error:
            if error.errno == errno.ENOSPC:
                return  # the next open recovers instead
            raise
        self.health.advance_event_count()
        self.health.stop_monitoring()
        self.host.watch_superblocks(False)
        superblock.write_saved_root(self.media, self.superblock, root)
        self._shutdown_record.drain()
        superblock.write_state(self.media, self.superblock, is_clean=True)
        self._shutdown_record.clear(self.media, self.superblock)
