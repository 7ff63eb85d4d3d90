"""Checks and repairs both replicas of a mirror. Data that one replica has lost is copied from the
other before any other repair."""

import contextlib
import dataclasses
import errno

from pmfs.base.ranges import get_covering_blocks
from pmfs.check.checker import check_pool
from pmfs.check.format.image import PoolImage
from pmfs.check.format.layout import PAGE_BYTES, TX_LOG_COUNT, get_tx_log_offset
from pmfs.check.problems import Kind, Problem, Report
from pmfs.check.repair.driver import Announce, Outcome, repair_image, repair_pool
from pmfs.check.state import Progress
from pmfs.engine.media import Media
from pmfs.errors import PoolError
from pmfs.fs.admin.scrub import Scrub
from pmfs.fs.media_mapping import map_members
from pmfs.fs.volume import Volume
from pmfs.pool.file import quote_path
from pmfs.pool.members import Members, open_members
from pmfs.pool.replicas import ReplicaStatus


class MediaImage(PoolImage):
    """An image of replica 0 that reads from the other replica where a page is unreadable."""

    def __init__(self, media: Media) -> None:
        super().__init__(media.size_bytes)
        self._media = media

    def _read(self, offset: int, size: int) -> bytes:
        data = self._media.read(offset, size)
        pages = get_covering_blocks(range(offset, offset + size), PAGE_BYTES)
        return (
            b""
            if self._media.list_bad_runs() and any(map(self._media.probe_page_loss, pages))
            else data
        )


def read_mirror_members(path: str, *, degraded: bool = True) -> Members:
    """Returns the members of the mirror at `path`, with their files closed."""
    with contextlib.ExitStack() as resources:
        return open_members(resources, path, writable=False, degraded=degraded)


def check_mirror(path: str, progress: Progress | None = None) -> Report:
    """Checks each replica of the mirror at `path`, and reports one problem for each damaged
    replica. A degraded mirror is checked as a single pool."""
    members = read_mirror_members(path)
    if members.absent_path:
        report = check_pool(members.used[0].path, progress)
        return dataclasses.replace(report, absence=members.absence)
    reports, problems = [], []
    for member in members.used:
        try:
            reports.append(check_pool(member.path, progress))
            messages = list(map(str, reports[-1].problems))
        except PoolError as error:
            if error.errno == errno.EBUSY or (member is members.used[-1] and not reports):
                raise
            messages = [str(error)]
        if messages:
            suffix = f", and {len(messages) - 1} more" if len(messages) > 1 else ""
            problems.append(
                Problem(
                    Kind.REPLICA_DAMAGED, f"in {quote_path(member.path)}, {messages[0]}{suffix}"
                )
            )
    best_report = min(reports, key=lambda report: len(report.problems))
    needs_recovery = any(report.needs_recovery for report in reports)
    return dataclasses.replace(best_report, problems=problems, needs_recovery=needs_recovery)


def repair_mirror(
    path: str, *, allow_loss: bool, progress: Progress, announce: Announce | None = None
) -> Outcome:
    """Heals the mirror at `path`, and then repairs the remaining damage as `repair_pool` does."""
    initial_report = check_mirror(path, progress)
    if not initial_report.problems and (
        initial_report.absence or not initial_report.needs_recovery
    ):
        return Outcome([], initial_report)
    members = read_mirror_members(path, degraded=False)
    if members.absent_path:
        remaining_path = members.used[0].path
        # A truncated replica does not open.
        if members.used[0].replica.defect is not ReplicaStatus.TRUNCATED:
            heal_mirror(
                remaining_path, progress
            )  # this marks the replica as written without its peer
        outcome = repair_pool(
            remaining_path, allow_loss=allow_loss, progress=progress, announce=announce
        )
        outcome.report.absence = members.absence
        return outcome
    heal_mirror(path, progress)
    with contextlib.ExitStack() as resources:
        members = open_members(resources, path, writable=True)
        media = map_members(
            resources, members, read_only=False, require_durable=False, max_size_bytes=0
        )
        outcome = repair_image(
            MediaImage(media), media, allow_loss=allow_loss, progress=progress, announce=announce
        )
        if initial_report.problems and not outcome.report.problems:
            _replicate_transaction_logs(media)
    if not outcome.report.problems:
        if outcome.repaired:
            heal_mirror(path, progress)
        outcome.report = check_mirror(path, progress)
        outcome.repaired[:0] = [] if outcome.report.problems else initial_report.problems
    return outcome


def _replicate_transaction_logs(media: Media) -> None:
    """Copies the transaction logs of replica 0 to both replicas. The engine does not choose between
    two damaged copies, and only that of replica 0 is known to be valid."""
    start, end = get_tx_log_offset(0), get_tx_log_offset(TX_LOG_COUNT)
    media.store(start, media.read(start, end - start), "repair")
    media.fence("repair")


def heal_mirror(path: str, progress: Progress) -> None:
    """Scrubs the mirror at `path`, which restores damaged data from the other replica."""
    try:
        with Volume.open(path) as volume:
            Scrub(volume).run(progress)
    except OSError as error:
        if error.errno != errno.EIO:  # the repair handles EIO
            raise
