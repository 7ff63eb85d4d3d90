"""Performs the model's operations with the real engine, on an image in memory."""

import contextlib
import errno
import itertools
import mmap
import stat
import struct
from collections import Counter
from collections.abc import Iterator

from pmfs.base.boxes import BOX_XATTR
from pmfs.crash.model.arguments import KEEP_SIZE, create_chunk, generate_pattern
from pmfs.crash.model.state import PoolState
from pmfs.crash.operation import Operation
from pmfs.crash.simulation.clients import Clients
from pmfs.crash.simulation.machine import Machine, ScheduledLock
from pmfs.crash.simulation.state_reader import read_file, read_pool, walk_tree
from pmfs.engine import ffi, lib
from pmfs.engine.inode import Inode
from pmfs.engine.media import PAGE_BYTES, Media, Persistence, crc32c
from pmfs.engine.record_logs import RecordLog
from pmfs.engine.results import check_result
from pmfs.engine.rtree import Entry, RTree
from pmfs.fs.admin.grow import extend_pool
from pmfs.fs.admin.mkfs import format_media
from pmfs.fs.admin.upgrade import upgrade_volume
from pmfs.fs.namespace import acl, names
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.permissions import Rules
from pmfs.fs.pins import ALL_PAGES
from pmfs.fs.regions.indexes import Indexes
from pmfs.fs.volume import Volume
from pmfs.library.attributes import change_owner
from pmfs.pool.shutdown_record import ShutdownRecord
from pmfs.pool.superblock_records import Label
from pmfs.transactions.plan import Plan
from pmfs.transactions.transaction import Transaction

_CREATOR = Creator(0, 0)
_LAST_FREE_PAGES = 8
LABEL = Label(b"the halves' pair", ("/first", "/second"))

Image = bytearray | mmap.mmap


class _AbortError(Exception):
    pass


class Session:
    """Files stay open until `close`, so that a write's own return is a point of the trace."""

    def __init__(
        self,
        image: Image,
        persistence: Persistence,
        page_count: int = 0,
        data_checksums: bool = True,
        machine: Machine | None = None,
        is_mirrored: bool = False,
    ) -> None:
        self.image = image
        self.media = Media.from_buffer(image, persistence, is_mirrored=is_mirrored)
        # A recorded run issues the flushes and fences of a real pool.
        self.media.pointer.is_private = machine is None
        self._machine = machine
        self._clients: Clients | None = None
        self._staged: RecordLog | None = None
        self._aliases: dict[str, int] = {}
        self._counts: Counter[str] = Counter()
        self._faults = ffi.new("struct faults *")
        self.now_ns = 1
        self.shutdown_record = ShutdownRecord()
        self._page_count, self._data_checksums = page_count, data_checksums
        self._volume: Volume | None = None
        self._handles: dict[int, int] = {}

    def __enter__(self) -> Session:
        return self

    def __exit__(self, *_: object) -> None:
        if self._clients:
            self._clients.abandon()
        if self._volume:
            self._volume.abandon()
        self.media.close()

    @property
    def volume(self) -> Volume:
        if self._volume is None:
            raise ValueError("the workload has not mounted the pool")
        return self._volume

    @property
    def machine(self) -> Machine:
        if self._machine is None:
            raise ValueError("the session has no machine")
        return self._machine

    @property
    def namespace(self) -> Namespace:
        return self.volume.namespace

    @property
    def indexes(self) -> Indexes:
        return self.namespace.inodes.indexes

    def set_clock(self, now_ns: int) -> None:
        self.now_ns = now_ns
        if self._volume:
            self._volume.engine.set_clock(now_ns)

    def get_counts(self) -> Counter[str]:
        """Returns the engine's stats, summed over every mount, and the session's counters."""
        return self._counts + Counter(self._volume.engine.get_stats() if self._volume else {})

    def run(self, operation: Operation) -> None:
        self.machine.move_to(operation.cpu)
        operation.perform(self)

    def walk(self) -> Iterator[tuple[str, Inode]]:
        return walk_tree(self.namespace)

    def get_state(self) -> PoolState:
        return read_pool(self.volume)

    def read(self, handle: int) -> tuple[bytes, list[int]]:
        return read_file(self.volume.engine, handle)

    # The pool

    def mkfs(self, is_format_2: bool = True) -> None:
        format_media(
            self.media,
            self._page_count,
            data_checksums=self._data_checksums,
            seed=self.now_ns,
            is_format_2=is_format_2,
            label=LABEL if len(self.media.replica_indexes) > 1 else None,
        )

    def upgrade(self) -> None:
        upgrade_volume(self.volume)

    def leave_live_log(self) -> None:
        """Stores a live transaction log, as a crashed pool may leave where mkfs then runs."""
        offset = lib.FIRST_TX_LOG_PAGE * PAGE_BYTES + ffi.sizeof("struct tx_log")
        log = struct.pack("<IQ16xQ", 1, 1, lib.FIRST_FREE_PAGE * PAGE_BYTES)
        self.media.store(offset, struct.pack("<I", crc32c(log, offset // 8)) + log)

    def mount(self) -> None:
        self._volume = Volume(
            self.media, first_id=self.now_ns % 2**32, shutdown_record=self.shutdown_record
        )
        self.set_clock(self.now_ns)
        if self._machine:
            self.namespace.lock = ScheduledLock(self._machine)  # type: ignore[assignment]

    def start_sharing(self) -> None:
        self._clients = Clients(self.volume.engine, self.machine)

    def unmount(self) -> None:
        if self._clients:
            self._clients.close()
            self._clients = None
        if self._staged:
            self.volume.engine.free_records(self._staged.root)
            self._staged = None
        if self._machine:
            self._counts = self.get_counts()
        self.volume.close()
        self._volume = None
        self._handles.clear()
        self._aliases.clear()

    def set_host_full(self, is_full: bool) -> None:
        self._faults.host_is_full = is_full
        self.media.pointer.faults = self._faults if is_full else ffi.NULL

    def remove_pool_file(self) -> None:
        self.media.pointer.is_removed = True

    def grow(self) -> None:
        extend_pool(self.volume, self.media.size_bytes // PAGE_BYTES)

    def open(self, path: str) -> int:
        if path in self._aliases:
            return self._aliases[path]
        ino = self._resolve_path(path)
        if ino not in self._handles:
            self._handles[ino] = self.namespace.open(ino)
        return self._handles[ino]

    def open_as(self, path: str, alias: str) -> None:
        """Opens `path` as `alias`, which needs no look-up and outlives the file's name."""
        self._aliases[alias] = self.open(path)

    def close(self) -> None:
        self._aliases.clear()
        while self._handles:
            self.namespace.close(*self._handles.popitem())

    def fill_pool(self) -> None:
        """Allocates every available page to an unlinked file, which stays open until unmount."""
        self.create("/filler", stat.S_IFREG | 0o644)
        handle = self.namespace.open(self._resolve_path("/filler"))
        self.unlink("/filler")
        try:
            for offset in itertools.count(0, PAGE_BYTES):
                self.volume.engine.allocate(handle, KEEP_SIZE, offset, PAGE_BYTES)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise

    def use_up_reserve(self) -> None:
        """Stages records that are never committed, in all but a few of the free pages."""
        engine = self.volume.engine
        slots = (engine.get_stats()["free_pages"] - _LAST_FREE_PAGES) * lib.SLOTS_PER_PAGE
        record = bytes(slots * lib.RECORD_SLOT_BYTES)
        self._staged = engine.append_records(RecordLog(), [record], may_use_reserve=True)

    # Snapshots

    def create_snapshot(self, name: str) -> None:
        with self.namespace.lock:
            self.volume.snapshots.create(name.encode())

    def delete_snapshot(self, name: str) -> None:
        with self.namespace.lock:
            self.volume.snapshots.delete(name.encode())
            for _ in self.volume.snapshots.sweep():
                pass

    def chmod_snapshots(self, mode: int) -> None:
        with self.namespace.lock:
            self.volume.snapshots.set_directory_mode(mode)

    def roll_back(self, name: str) -> None:
        self.unmount()
        self.mount()
        self.volume.snapshots.roll_back(name.encode())
        self.unmount()
        self.mount()

    # Names

    def create(self, path: str, mode: int, device: int = 0) -> None:
        self.namespace.create(*self._resolve_parent(path), mode, _CREATOR, device)

    def create_unnamed(self, directory: str, alias: str) -> None:
        ino = self.namespace.create_unnamed(self._resolve_path(directory), 0o644, _CREATOR).ino
        self._aliases[alias] = self._handles[ino] = self.namespace.open(ino)
        self.namespace.forget(ino, 1)

    def rename_with_whiteout(self, old: str, new: str) -> None:
        self.namespace.rename(*self._resolve_parent(old), *self._resolve_parent(new), 0, _CREATOR)

    def symlink(self, path: str, size: int) -> None:
        self.namespace.symlink(
            *self._resolve_parent(path), generate_pattern(self.now_ns, 0, size), _CREATOR
        )

    def link(self, old: str, new: str) -> None:
        self.namespace.link(self._resolve_path(old), *self._resolve_parent(new))

    def unlink(self, path: str) -> None:
        self.namespace.unlink(*self._resolve_parent(path))

    def rmdir(self, path: str) -> None:
        self.namespace.rmdir(*self._resolve_parent(path))

    def rename(self, old: str, new: str, flags: int) -> None:
        self.namespace.rename(*self._resolve_parent(old), *self._resolve_parent(new), flags)

    def create_many(self, directory: str, count: int) -> None:
        parent = self._resolve_path(directory)
        with Change(self.namespace.inodes) as change:
            for index in range(count):
                names.create(change, parent, b"m%d" % index, stat.S_IFREG | 0o644, _CREATOR)

    # Attributes

    def chmod(self, path: str, mode: int) -> None:
        self.namespace.set_attributes(self._resolve_path(path), mode=mode)

    def chown(self, path: str, uid: int, gid: int) -> None:
        self.namespace.set_attributes(self._resolve_path(path), uid=uid, gid=gid)

    def change_owner(self, path: str, uid: int) -> None:
        """Calls the library's chown, which clears setuid and capabilities in the same commit."""
        change_owner(self.namespace, path.encode(), uid, -1, follow=False)

    def utime(self, path: str, atime_ns: int, mtime_ns: int) -> None:
        self.namespace.set_attributes(
            self._resolve_path(path), atime_ns=atime_ns, mtime_ns=mtime_ns
        )

    def record_access(self, path: str) -> None:
        self.namespace.record_access(self._resolve_path(path))

    def set_flags(self, path: str, flags: int) -> None:
        self.volume.set_inode_flags(self._resolve_path(path), flags)

    def set_xattr(self, path: str, name: bytes, size: int) -> None:
        self.namespace.set_xattr(
            self._resolve_path(path), name, generate_pattern(self.now_ns, 0, size)
        )

    def remove_xattr(self, path: str, name: bytes) -> None:
        self.namespace.remove_xattr(self._resolve_path(path), name)

    def set_acl(self, path: str, value: bytes, mode: int) -> None:
        self.namespace.set_xattr(self._resolve_path(path), acl.ACCESS, value)

    def set_default_acl(self, path: str, value: bytes) -> None:
        self.namespace.set_xattr(self._resolve_path(path), acl.DEFAULT, value)

    # Regions

    def set_box(self, path: str, text: bytes) -> None:
        self.namespace.set_xattr(self._resolve_path(path), BOX_XATTR, text)

    def create_index(self, name: bytes, dimensions: int, width: int) -> None:
        self.indexes.ranges.create(name, dimensions, _CREATOR.uid, width)

    def enable_copy_on_write(self, name: bytes) -> None:
        self._get_index(name).set_style(copies_on_write=True)

    def drop_index(self, name: bytes) -> None:
        self.indexes.ranges.drop(self._get_index(name))

    def insert_chunks(self, name: bytes, path: str, *numbers: int) -> None:
        self.indexes.ranges.insert(self._get_index(name), self._pack_chunks(name, path, numbers))

    def delete_chunks(self, name: bytes, path: str, *numbers: int) -> None:
        self.indexes.ranges.delete(self._get_index(name), self._pack_chunks(name, path, numbers))

    def _get_index(self, name: bytes) -> RTree:
        tree = self.indexes.ranges.get(name)
        if tree is None:
            raise ValueError(f"the workload has not made the index {name!r}")
        return tree

    def _pack_chunks(self, name: bytes, path: str, numbers: tuple[int, ...]) -> bytes:
        file, dimensions = (
            self.namespace.stat(self._resolve_path(path)),
            self._get_index(name).dimensions,
        )
        chunks = (create_chunk(number, dimensions) for number in numbers)
        return b"".join(Entry(file.ino, file.generation, *fields).pack() for fields in chunks)

    # Contents

    def write(self, path: str, offset: int, size: int, salt: int = 0) -> None:
        engine, handle = self.volume.engine, self.open(path)
        tree_locks = engine.get_lock_stats()["free_tree"]
        engine.write(handle, generate_pattern(self.now_ns, offset + salt, size), offset)
        self._counts["queued_writes"] += engine.get_lock_stats()["free_tree"] == tree_locks

    def client_write(self, client: int, path: str, offset: int, size: int, salt: int = 0) -> None:
        if self._clients is None:
            raise ValueError("the workload has not shared the pool")
        data = generate_pattern(self.now_ns, offset + salt, size)
        self._counts["client_writes"] += self._clients.write(client, self.open(path), data, offset)

    def client_append(self, client: int, path: str, size: int, salt: int = 0) -> None:
        if self._clients is None:
            raise ValueError("the workload has not shared the pool")
        data = generate_pattern(self.now_ns, salt, size)
        self._counts["client_writes"] += self._clients.append(client, self.open(path), data)

    def append(self, path: str, size: int, salt: int = 0) -> None:
        self.volume.engine.append(self.open(path), generate_pattern(self.now_ns, salt, size))

    def rewrite(self, path: str, offset: int, size: int, times: int) -> None:
        engine, handle, data = (
            self.volume.engine,
            self.open(path),
            generate_pattern(self.now_ns, offset, size),
        )
        for _ in range(times):
            engine.write(handle, data, offset)

    def truncate(self, path: str, size: int) -> None:
        self.volume.engine.truncate(self.open(path), size)

    def allocate(self, path: str, mode: int, offset: int, size: int) -> None:
        self.volume.engine.allocate(self.open(path), mode, offset, size)

    def mark_lost(self, path: str, offset: int, size: int) -> None:
        self.volume.mark_lost(self.open(path), offset, size)

    def mark_lost_without_space(self, path: str, offset: int, size: int) -> None:
        self.mark_lost(path, offset, size)

    def clone(self, source: str, target: str) -> None:
        with self.namespace.lock:
            plan = Plan(Rules(self.namespace, _CREATOR))
            try:
                plan.clone(source.encode(), target.encode())
                plan.commit()
            finally:
                plan.end()

    def share_pages(self, path: str, offset: int, source: str, start: int, size: int) -> None:
        self.volume.engine.clone(self.open(path), offset, self.open(source), start, size)

    def clone_exactly(self, path: str, offset: int, source: str, start: int, size: int) -> None:
        arguments = self.open(path), offset, self.open(source), start, size
        self.volume.engine._call_mutator(lib.file_clone_exactly, *arguments)

    # Direct mappings

    def pin(self, path: str) -> None:
        engine, handle = self.volume.engine, self.open(path)
        engine.pin(handle, range(-(-engine.get_size(handle) // PAGE_BYTES)), lib.PIN_WRITABLE)

    def track_stores(self, path: str) -> None:
        engine, handle = self.volume.engine, self.open(path)
        engine.track_stores(handle, range(-(-engine.get_size(handle) // PAGE_BYTES)), 1)

    def untrack_stores(self, path: str) -> None:
        self.volume.engine.untrack_stores(self.open(path), ALL_PAGES)

    def store(self, path: str, offset: int) -> None:
        """Stores one word, and makes it durable as `Mapping.flush` does."""
        self._store_unflushed(path, offset)
        media = self.media.pointer
        address = media.base + self._get_media_offset(path, offset)
        check_result(lib.media_flush_range(media.persistence, address, 8))
        self.namespace.stat(self._resolve_path(path))  # detects the store, at this step's time

    def sync_mapping(self, path: str, last_store: int) -> None:
        self._store_unflushed(path, last_store)
        self.volume.engine.flush_pinned(self.open(path), ALL_PAGES)

    def unpin(self, path: str, last_store: int | None = None) -> None:
        if last_store is not None:
            self._store_unflushed(path, last_store)
        self.volume.engine.flush_pinned(self.open(path), ALL_PAGES)
        self.volume.engine.unpin(self.open(path), ALL_PAGES)

    def _store_unflushed(self, path: str, offset: int) -> None:
        media_offset = self._get_media_offset(path, offset)
        self.image[media_offset : media_offset + 8] = generate_pattern(self.now_ns, offset, 8)
        if observer := self.media.pointer.observer:
            observer(lib.MEDIA_FLUSHED_STORE, b"a program", media_offset, 8)

    def _get_media_offset(self, path: str, offset: int) -> int:
        page, start = divmod(offset, PAGE_BYTES)
        runs = self.volume.engine.list_runs(self.open(path), range(page, page + 1), 1)
        assert runs, "a pinned page is allocated"
        return runs[0][1] * PAGE_BYTES + start

    # Transactions

    def transact(self, *steps: Operation) -> None:
        with self._begin_transaction() as tx:
            self._run_steps(tx, steps)

    def abort(self, *steps: Operation) -> None:
        with contextlib.suppress(_AbortError), self._begin_transaction() as tx:
            self._run_steps(tx, steps)
            raise _AbortError

    def _begin_transaction(self) -> Transaction:
        return Transaction(lambda: Plan(Rules(self.namespace, _CREATOR)))

    def _run_steps(self, tx: Transaction, steps: tuple[Operation, ...]) -> None:
        for step in steps:
            match step.name, step.arguments:
                case "write_bytes", (path, size):
                    tx.write_bytes(path, generate_pattern(self.now_ns, size, size))
                case "append", (path, size):
                    with tx.open(path, "ab") as stream:
                        stream.write(generate_pattern(self.now_ns, 0, size))
                case _:
                    step.perform(tx)

    def _resolve_path(self, path: str) -> int:
        if path in self._aliases:
            return self.volume.engine.get_ino(self._aliases[path])
        return self.namespace.lookup(*self._resolve_parent(path)).ino if path else ROOT

    def _resolve_parent(self, path: str) -> tuple[int, bytes]:
        directory, _, name = path.rpartition("/")
        return self._resolve_path(directory), name.encode()
