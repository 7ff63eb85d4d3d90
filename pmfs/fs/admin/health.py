"""Records the failures of an open pool: its bad pages, and the state in its mirror label."""

import bisect
import contextlib
import logging
import threading
from collections.abc import Iterable
from typing import Any

from pmfs.base.ranges import (
    group_into_ranges,
    intersect_ranges,
    merge_ranges,
    unpack_extents,
)
from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.engine.media import BOTH_REPLICAS, PAGE_BYTES, Media
from pmfs.engine.results import fault_recorders
from pmfs.errors import PoolError
from pmfs.fs.host_monitor import HostMonitor
from pmfs.pool import superblock_records
from pmfs.pool.bad_blocks import list_kernel_bad_pages
from pmfs.pool.bad_page_record import recheck_bad_pages
from pmfs.pool.file import quote_path
from pmfs.pool.members import Members, check_same_file
from pmfs.pool.replicas import STALE_STEPS
from pmfs.pool.superblock import Superblock
from pmfs.pool.superblock_records import LabelState

_log = logging.getLogger(__name__)
_STATUS_TIMEOUT_SECONDS = 1


class HealthMonitor:
    def __init__(
        self,
        media: Media,
        superblock: Superblock,
        members: Members,
        host: HostMonitor,
        open_id: int,
    ) -> None:
        """Reports the known bad pages to `media`, so it must run before the engine is opened."""
        self._media, self._superblock, self._members = media, superblock, members
        self._host, self._open_id = host, open_id
        self._engine: Engine | None = None  # set while faults can be recorded
        self.lock = threading.RLock()  # protects the pages of the superblocks
        self.label = superblock_records.read_label(media, superblock)
        self._initial_repair_count = self.label.repairs if self.label else 0
        self._recorded_bad_pages = superblock_records.read_bad_pages(media, superblock)
        self._last_fault_state: object = None
        self._write_count = 0
        self._may_have_copy = False
        all_pages = range(superblock.page_count)
        kernel_bad_pages = [
            [intersect_ranges(run, all_pages) for run in list_kernel_bad_pages(member.fd)]
            for member in members.used
        ]
        self._rechecked = recheck_bad_pages(media, superblock, kernel_bad_pages)
        for pages in self._rechecked.unreadable:
            media.report_bad(pages)
        for replica, runs in enumerate(kernel_bad_pages):
            for pages in filter(None, runs):
                media.report_bad(pages, 1 << replica if self.is_mirrored else BOTH_REPLICAS)

    @property
    def is_mirrored(self) -> bool:
        return len(self._media.replica_indexes) > 1

    def record_open(self) -> None:
        """Updates the mirror label. Only the store that marks the pool as in use may precede it."""
        if self.label is None:
            return
        self.restore_superblocks()
        if not self.is_mirrored:
            self._write_label(state=LabelState.ALONE)
            return
        with contextlib.suppress(PoolError):  # the old paths stay if the new ones are too long
            if paths := [self._choose_stable_path(member.path) for member in self._members.used]:
                self.label = self.label._replace(paths=superblock_records.create_label(paths).paths)
        self.advance_event_count()

    def _choose_stable_path(self, path: str) -> str:
        """Returns the label's path for the file at `path`, or `path` if the label has none.

        The label's path is preferred because `path` may be a temporary link.
        """
        assert self.label
        return next(
            (label_path for label_path in self.label.paths if check_same_file(label_path, path)),
            path,
        )

    def start_monitoring(self, engine: Engine) -> None:
        """Starts to record faults. `engine` must have loaded or recovered its free space."""
        self._report_suspect_pages(engine)
        self._engine = engine
        if self._members.used:
            fault_recorders.add(self)
            if self.is_mirrored:
                engine.before_change = self.invalidate_copies
        self.record_faults()

    def _report_suspect_pages(self, engine: Engine) -> None:
        _, bad_if_free, bad_if_used = self._rechecked
        if not (bad_if_free or bad_if_used):
            return
        free_runs = merge_ranges(unpack_extents(engine.save_space()))

        def is_free(page: int) -> bool:
            index = bisect.bisect_right(free_runs, page, key=lambda run: run.start)
            return index > 0 and page in free_runs[index - 1]

        # Recovery may have allocated and written a page that was free.
        zeroed = (page for page in bad_if_used if not is_free(page) and self._probe_zero_page(page))
        for pages in group_into_ranges([*filter(is_free, bad_if_free), *zeroed]):
            self._media.report_bad(pages)

    def _probe_zero_page(self, page: int) -> bool:
        return self._media.read(page * PAGE_BYTES, PAGE_BYTES) == bytes(PAGE_BYTES)

    def stop_monitoring(self) -> None:
        """Stops recording faults. The monitor makes no further store to the pool."""
        with self.lock:
            self._engine = None

    def disown(self) -> None:
        """Stops recording faults in a forked child, where `lock` may never be released."""
        self._engine = None
        fault_recorders.discard(self)

    def advance_event_count(self) -> None:
        """Advances the label's event count, so that every existing copy of a replica is stale."""
        with self.lock:
            for _ in range(STALE_STEPS):
                if self.label and self.label.state == LabelState.WHOLE:
                    self._write_label(events=self.label.events + 1, opening=self._open_id)

    def invalidate_copies(self) -> None:
        """Advances the event count if another program has read a replica since the last call.

        Otherwise a copy that lacks only the last writes before a crash would be accepted as
        current.
        """
        if self._host.poll_readers():
            self._may_have_copy = True
        if not self._may_have_copy or self._media.host_is_full:
            return
        with self.lock, contextlib.suppress(OSError):  # a failure makes the pool read-only
            self._may_have_copy = False
            if self._engine and self._engine.is_writable:
                self.advance_event_count()

    def poll(self) -> None:
        """Performs the periodic checks of a daemon."""
        self._host.serve_clients()
        self.record_faults()
        with self.lock, contextlib.suppress(OSError):
            if self._engine and self.is_mirrored:
                previous_count, self._write_count = (
                    self._write_count,
                    self._engine.get_stats()["writes"],
                )
                if previous_count != self._write_count:
                    self.advance_event_count()

    def restore_superblocks(self) -> int:
        """Rewrites the damaged superblock pages, and returns their number."""
        with self.lock:
            return superblock_records.restore_pages(self._media, self._superblock)

    def record_faults(self, *, is_closing: bool = False) -> None:
        """Records the faults since the last call. Any thread may call it while holding any lock.

        Unless `is_closing` is set, it returns without effect if another thread holds `lock`.
        """
        if self._engine is None or not self.lock.acquire(blocking=is_closing):
            return
        try:
            if engine := self._engine:
                self._media.repair_reported()
                self._host.check_removal()
                self._host.log_events()
                self.invalidate_copies()
                fault_state = (
                    self._media.get_fault_counts(),
                    self._get_absent_replica(),
                    self._media.list_bad_runs(),
                )
                if fault_state != self._last_fault_state or is_closing:
                    self._last_fault_state = fault_state
                    with contextlib.suppress(OSError):  # a failure makes the pool read-only
                        self._update_label()
                        self._record_bad_pages(engine)
        finally:
            self.lock.release()

    def list_bad_pages(self) -> list[range]:
        all_pages = range(self._superblock.page_count)
        return merge_ranges(
            intersect_ranges(run.pages, all_pages) for run in self._media.list_bad_runs()
        )

    def get_status(self, engine: Engine) -> dict[str, Any]:
        """Returns the health fields of `pmfs stat --json`."""
        if self.lock.acquire(timeout=_STATUS_TIMEOUT_SECONDS):  # a repair may hold it
            try:
                self.record_faults()
            finally:
                self.lock.release()
        faults, repairs = self._media.get_fault_counts()
        return {
            "media_errors": faults,
            "checksum_errors": engine.get_stats()["mismatches"],
            "repairs": self._initial_repair_count + repairs,
            "bad_pages": sum(map(len, self.list_bad_pages())),
            "mirror": self._get_mirror_status() if self.label else None,
        }

    def _get_absent_replica(self) -> int | None:
        """Returns the replica that has failed or been removed since the pool was opened."""
        if (failed_replica := self._media.failed_replica) is not None:
            return failed_replica
        return next(iter(self._host.removed_replicas), None) if self.is_mirrored else None

    def _get_mirror_status(self) -> dict[str, Any]:
        paths = [member.path for member in self._members.used]
        absent, absence = self._members.absent_path, self._members.absence
        if (replica := self._get_absent_replica()) is not None:
            absent = paths.pop(replica)
            cause = "has failed" if replica == self._media.failed_replica else "has been removed"
            absence = f"{quote_path(absent)} {cause}"
        state = "degraded" if absent else "whole"
        return {"state": state, "halves": paths, "absent": absent, "reason": absence or None}

    def _write_label(self, **changes: Any) -> None:
        assert self.label
        self.label = self.label._replace(**changes)
        superblock_records.write_label(self._media, self._superblock, self.label)

    def _update_label(self) -> None:
        if self.label is None:
            return
        if self._get_absent_replica() is not None and self.label.state == LabelState.WHOLE:
            _log.error("%s, so the mirror is degraded", self._get_mirror_status()["reason"])
            self._write_label(state=LabelState.ALONE)
        repairs = self._initial_repair_count + self._media.get_fault_counts()[1]
        if repairs != self.label.repairs:
            _log.warning("pages repaired from the mirror: %d", repairs - self.label.repairs)
            self._write_label(repairs=repairs)

    def _record_bad_pages(self, engine: Engine) -> None:
        runs = merge_ranges([*self._rechecked.unreadable, *self._find_permanent_losses(engine)])
        if runs != self._recorded_bad_pages:
            if runs:
                _log.error("bad pages in the pool: %d; run pmfs scrub", sum(map(len, runs)))
            self._recorded_bad_pages = runs
            superblock_records.write_bad_pages(
                self._media, self._superblock, runs[: superblock_records.MAX_BAD_RUNS]
            )

    def _find_permanent_losses(self, engine: Engine) -> Iterable[range]:
        """Yields the bad page ranges that must be recorded in the pool.

        The end of a truncated file and the pages that cannot move are excluded, because fsck
        rewrites them. A page that is bad in only one replica is included once it is unused, unless
        that whole replica has failed.
        """
        superblock, step = self._superblock, lib.CHECKSUMS_PER_PAGE
        has_fixed_checksums = superblock.data_checksums and not superblock.has_checksum_file
        movable = range(lib.FIRST_FREE_PAGE, superblock.page_count - 1)
        retired = unpack_extents(engine.list_retired_extents())
        failed_replica = self._media.failed_replica
        for pages, replica_mask in self._media.list_bad_runs():
            is_failed_replica = failed_replica is not None and replica_mask == 1 << failed_replica
            if is_failed_replica or pages.stop * PAGE_BYTES >= self._media.size_bytes:
                continue
            for part in [movable] if replica_mask == BOTH_REPLICAS else retired:
                run = intersect_ranges(pages, part)
                while (
                    has_fixed_checksums
                    and run
                    and (checksum_page := run.start + -run.start % step) in run
                ):
                    yield range(run.start, checksum_page)
                    run = range(checksum_page + 1, run.stop)
                yield run
