"""Keeps the pages of direct mappings in place for as long as any process can store to them.

A pin ends when its mark is released: see `pmfs.pool.mapping_marks`. A pin that shares its mark also
ends when its process reports the unmap and has not forked since it created the mapping.

On a mount, pins outlast the daemon: see `pmfs.fs.pin_records`.
"""

import contextlib
import errno
import logging
import mmap
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from pmfs.base.range_counts import RangeCounts
from pmfs.base.ranges import (
    align_range,
    find_gaps,
    has_overlap,
)
from pmfs.engine import lib
from pmfs.engine.media import PAGE_BYTES
from pmfs.engine.restart_state import RestartState
from pmfs.errors import create_os_error, is_interruption
from pmfs.fs.namespace.flags import require_mutable
from pmfs.fs.namespace.hidden import require_format_2
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.pin_records import Pin, add_record, remove_record, update_record
from pmfs.pool.dax import find_dax_device
from pmfs.pool.mapping_marks import MappingMark, MappingMarks

CHUNK_PAGES: int = lib.CHUNK_PAGES
MAX_RUNS: int = lib.MAX_MAPPED_RUNS
ALL_PAGES = range(1 << 32)
# Without this limit, a mapping that is granted repeatedly would keep all its replaced pins.
_MAX_SHARING_PINS_PER_KEY = 4

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PinRequest:
    ino: int
    pages: range  # the file pages to map
    writable: bool
    key: bytes  # identifies one call of mmap, whose growth takes further pins
    pid: int  # 0 if it is unknown
    extra_page_count: int = 0  # pinned after `pages`, but not mapped
    request_id: bytes = b""  # the same in each repetition of a client's request


@dataclass
class Grant:
    fd: int  # a descriptor of the pool, which the caller maps and closes
    runs: list[tuple[int, int, int]]  # file page, pool page and count


@dataclass
class _PinnedFile:
    pins: OrderedDict[Pin, None] = field(default_factory=OrderedDict)
    pinned: RangeCounts = field(default_factory=RangeCounts)
    tracked: RangeCounts = field(default_factory=RangeCounts)


def get_granule_pages(pool_fd: int) -> int:
    """Returns the number of pages in the smallest unit in which the pool can be mapped."""
    device = find_dax_device(os.fstat(pool_fd))
    alignment_bytes = device.alignment_bytes if device else mmap.PAGESIZE
    if alignment_bytes > CHUNK_PAGES * PAGE_BYTES:
        raise OSError(errno.EOPNOTSUPP, "This DAX device can only be mapped in whole gigabytes")
    return CHUNK_PAGES if alignment_bytes > PAGE_BYTES else 1


class Pins:
    """The pins of one pool. `lock` is acquired before the namespace lock.

    No method may be called with the namespace lock held, unless it states otherwise.
    """

    def __init__(self, namespace: Namespace) -> None:
        self._namespace, self._engine = namespace, namespace.engine
        self.lock = threading.RLock()
        self.marks = MappingMarks()
        self._pin_count = 0
        self._files: dict[int, _PinnedFile] = {}  # by inode number; changed under both locks
        self._by_key: dict[bytes, list[Pin]] = {}
        self._by_mark: dict[MappingMark, list[Pin]] = {}
        self._failed_unpins: set[Pin] = set()  # unmapped pins whose unpinning failed
        self._frozen: dict[bytes, tuple[MappingMark, int]] = {}  # handles of mapped copies, by key
        self.write_error_message: str | None = None
        # These two are set by `attach_mount`.
        self._state: RestartState | None = None
        self._on_unpin: Callable[[int], object] | None = None
        self._restored_by_request: dict[bytes, Pin] = {}
        self._recovered_inos: list[int] = []

    def __len__(self) -> int:
        return self._pin_count + len(self._frozen)

    def __contains__(self, key: bytes) -> bool:
        return key in self._by_key or key in self._frozen

    def restore(self, pins: Sequence[Pin], granule: int) -> None:
        """Adopts the `pins` of a previous daemon, before recovery has unpinned anything."""
        for pin in pins:
            self.marks.reserve(pin.mark)
            try:
                with self.lock, self._namespace.lock:
                    self._add_pin(pin)
                self._restored_by_request[pin.request_id] = pin
                self._engine.resume_tracking(pin.handle, pin.tracked_pages, granule)
            except OSError:
                if self._engine.is_writable:  # otherwise no page is freed or reused
                    raise

    def unpin_stale_pages(self, ino: int) -> None:
        """For recovery: unpins the pages of the regular file `ino` that no restored pin covers."""
        engine, file = self._engine, self._files.get(ino, _PinnedFile())
        # `Namespace.close` would free an orphan, whose kernel references are not yet known.
        handle = engine.acquire_handle(ino)
        try:
            for pages in find_gaps([pin.pages for pin in file.pins], ALL_PAGES):
                engine.flush_pinned(handle, pages)
                engine.unpin(handle, pages)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            # The pages stay pinned, and are written in place, until the pool has free space.
            self._namespace.inodes.needs_recovery = True
        finally:
            engine.release_handle(handle)
        self._recovered_inos.append(ino)

    @contextlib.contextmanager
    def attach_mount(
        self, state: RestartState, on_unpin: Callable[[int], object]
    ) -> Iterator[None]:
        """Records the pins in `state` for the duration of the block.

        `on_unpin` is called with the inode number after an unpin, which may change its times and
        page count, and at once for those that recovery has made.
        """
        self._state, self._on_unpin = state, on_unpin
        try:
            while self._recovered_inos:
                on_unpin(self._recovered_inos.pop())
            yield
        finally:
            self._state = self._on_unpin = None

    def list_writable_inos(self) -> list[int]:
        """Returns the inodes that have a writable pin. The caller must hold the namespace lock."""
        files = list(self._files.items())
        return [ino for ino, file in files if any(pin.writable for pin in list(file.pins))]

    def is_granted(self, key: bytes, ino: int, *, writable: bool) -> bool:
        """Whether the mapping `key` exists, is of inode `ino`, and has at least that access."""
        pins = self._by_key.get(key, ())
        return any(pin.ino == ino and pin.writable >= writable for pin in list(pins))

    def grant(self, pool_fd: int, request: PinRequest) -> Grant:
        """Pins the pages of `request`, and returns a marked descriptor and the runs to map."""
        with self.lock:
            key_pin_count = len(self._by_key.get(request.key, ()))
            may_share = request.pid and key_pin_count < _MAX_SHARING_PINS_PER_KEY
            fd, mark = self.marks.open_marked(
                pool_fd,
                request.pid,
                writable=request.writable,
                mapping_count=self._pin_count if may_share else 0,
            )
            try:
                grant = Grant(fd, self._pin(request, mark, get_granule_pages(pool_fd)))
            except BaseException:
                os.close(fd)
                if mark not in self._by_mark:
                    self.marks.seal(mark)
                raise
        return grant

    def has_restored_grant(self, request_id: bytes) -> bool:
        return request_id in self._restored_by_request

    def revoke_restored_grant(self, pool_fd: int, request_id: bytes) -> None:
        """Releases the pin that a previous daemon has made for `request_id`, if there is one. The
        client is repeating that request, and so has mapped nothing from it."""
        with self.lock:
            if pin := self._restored_by_request.get(request_id):
                if pin.mark.is_shared:
                    self._unpin(pin)
                else:
                    self._collect_mark(pool_fd, pin.mark)

    def pin_snapshot_file(self, fd: int, handle: int, key: bytes) -> None:
        """Keeps the pages of the snapshot's file `handle` while the pool's open file `fd`
        exists."""
        if self._engine.is_writable:
            with self.lock:
                self._frozen[key] = self.marks.add_mark(fd), self._engine.freeze(handle)

    def collect(self, pool_fd: int) -> None:
        """Releases every pin that no process has mapped."""
        with self.lock:
            for pin in list(self._failed_unpins):
                self._unpin(pin)
            for mark in list(self._by_mark):
                self._collect_mark(pool_fd, mark)
            for key in list(self._frozen):
                self.collect_mapping(pool_fd, key)

    def collect_mapping(
        self, pool_fd: int, key: bytes, *, has_ended: bool = False, end_page: int | None = None
    ) -> None:
        """Releases the pins of the mapping `key` that no process has mapped.

        The caller may assert that no process maps any of it (`has_ended`), or any of it from the
        file page `end_page` on. Only pins that share their mark depend on that.
        """
        with self.lock:
            if key in self._frozen and not self.marks.poll_mark(pool_fd, self._frozen[key][0]):
                self._engine.release_handle(self._frozen.pop(key)[1])
            for pin in list(self._by_key.get(key, ())):
                if pin not in self._by_key.get(key, ()):
                    continue  # it was released with a previous pin of its mark
                if pin.mark.is_shared and has_ended:
                    self._unpin(pin)
                elif pin.mark.is_shared and end_page is not None:
                    self._untrack(pin, end_page)
                else:
                    self._collect_mark(pool_fd, pin.mark)

    def collect_around(self, pool_fd: int, ino: int, pages: range) -> None:
        """Unpins `pages` of inode `ino`, unless some process still has any of them mapped."""
        with self.lock:
            for pin in [pin for pin in self._failed_unpins if pin.ino == ino]:
                self._unpin(pin)
            while file := self._files.get(ino):
                candidates = (pin for pin in file.pins if pin not in self._failed_unpins)
                first = next((pin for pin in candidates if has_overlap(pin.pages, pages)), None)
                if first is None or not self._collect_mark(pool_fd, first.mark):
                    return

    def _collect_mark(self, pool_fd: int, mark: MappingMark) -> bool:
        """Releases the pins of `mark` unless it is in use, and returns whether it did."""
        if self.marks.poll_mark(pool_fd, mark):
            return False
        for pin in list(self._by_mark.get(mark, ())):
            self._unpin(pin)
        return True

    def _pin(
        self, request: PinRequest, mark: MappingMark, granule: int
    ) -> list[tuple[int, int, int]]:
        """Returns the runs of the pinned pages. A failure leaves nothing pinned."""
        mapped = align_range(request.pages, granule)
        pages = range(mapped.start, max(mapped.stop, request.pages.stop + request.extra_page_count))
        tracked = mapped if request.writable else mapped[:0]
        pin = Pin(
            request.ino, pages, tracked, request.writable, request.key, request.request_id, mark
        )
        with self._namespace.lock:  # once it is added, a writable pin prevents snapshots
            self._validate_pin(pin)
            self._add_pin(pin)
        pin_flags = lib.PIN_ALIGNED * (granule > 1) | lib.PIN_WRITABLE * request.writable
        try:
            self._engine.pin(pin.handle, pages, pin_flags)
            self._engine.track_stores(pin.handle, pin.tracked_pages, granule)
            runs = self._engine.list_runs(pin.handle, mapped, MAX_RUNS)
            if runs is None:
                raise OSError(
                    errno.ENOMEM,
                    f"Cannot map inode {request.ino} directly: the pool's free space is too "
                    f"fragmented, and the range needs more than {MAX_RUNS} mappings",
                )
            if self._state:
                add_record(self._state, pin)
        except BaseException:
            self._unpin(pin)
            raise
        return runs

    def _validate_pin(self, pin: Pin) -> None:
        """Raises OSError if `pin` cannot be granted. The caller must hold the namespace lock."""
        engine = self._engine
        require_format_2(engine, "A direct mapping needs")
        engine.require_writable()
        if pin.writable and self.write_error_message:
            raise OSError(errno.EOPNOTSUPP, self.write_error_message)
        if engine.media.failed_replica == 0:
            raise OSError(
                errno.EOPNOTSUPP,
                f"Cannot map inode {pin.ino} directly: the mirror's first replica has failed",
            )
        inode = engine.peek_inode(pin.ino)
        if len(pin.pages) - inode.data_pages > engine.get_stats()["available_pages"]:
            raise create_os_error(errno.ENOSPC)
        if pin.writable:
            require_mutable(inode)

    def _add_pin(self, pin: Pin) -> None:
        """Opens the file of `pin`, and counts its pages. The caller must hold both locks."""
        pin.handle = self._namespace.open(pin.ino)
        file = self._files.setdefault(pin.ino, _PinnedFile())
        file.pins[pin] = None
        file.pinned.add(pin.pages, 1)
        file.tracked.add(pin.tracked_pages, 1)
        self._by_key.setdefault(pin.key, []).append(pin)
        self._by_mark.setdefault(pin.mark, []).append(pin)
        self._pin_count += 1
        self._engine.media.pointer.needs_replica_0 = True

    def _untrack(self, pin: Pin, first_page: int = 0) -> None:
        """Ends the tracking of stores from `first_page` on."""
        tracked, pages = self._files[pin.ino].tracked, pin.tracked_pages
        kept_count = max(0, first_page - pages.start)
        for exclusive_pages in tracked.find_exclusive(pages[kept_count:]):
            self._engine.untrack_stores(pin.handle, exclusive_pages)
        tracked.add(pages[kept_count:], -1)
        pin.tracked_pages = pages[:kept_count]
        if self._state and pin.record_handle:
            update_record(self._state, pin)

    def _unpin(self, pin: Pin) -> None:
        """Releases `pin`. After a failure the pin stays, for a retry or for recovery."""
        self._restored_by_request.pop(pin.request_id, None)
        if self._state and pin.record_handle:
            remove_record(self._state, pin)
        try:
            self._untrack(pin)
            for pages in self._files[pin.ino].pinned.find_exclusive(pin.pages):
                self._engine.unpin(pin.handle, pages)
        except OSError as error:
            if is_interruption(error):
                raise
            if error.errno not in (errno.EBUSY, errno.EROFS) and pin.writable:
                _log.warning("cannot unpin pages of inode %d: %s", pin.ino, error.strerror)
            pin.writable = False
            self._failed_unpins.add(pin)
            return
        self._remove_pin(pin)
        if self._on_unpin:
            self._on_unpin(pin.ino)

    def _remove_pin(self, pin: Pin) -> None:
        with self._namespace.lock:
            file = self._files[pin.ino]
            file.pinned.add(pin.pages, -1)
            del file.pins[pin]
            if not file.pins:
                del self._files[pin.ino]
            _remove_from_group(self._by_key, pin.key, pin)
            if _remove_from_group(self._by_mark, pin.mark, pin):
                self.marks.seal(pin.mark)
            self._failed_unpins.discard(pin)
            self._pin_count -= 1
            self._engine.media.pointer.needs_replica_0 = bool(self._pin_count)
            self._namespace.close(pin.ino, pin.handle)


def _remove_from_group[Key](groups: dict[Key, list[Pin]], key: Key, pin: Pin) -> bool:
    """Returns whether `pin` was the last of its group, which is then deleted."""
    groups[key].remove(pin)
    if is_empty := not groups[key]:
        del groups[key]
    return is_empty
