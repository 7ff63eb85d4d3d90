"""Resumes a request of several commits that a restart has interrupted.

The change of a named index and the creation of a snapshot are no single inode transaction, so they
have no witness. Their record has a `struct rtree_progress` instead, and the next daemon looks in
the pool for the step that was pending.
"""

import contextlib
import enum
from collections.abc import Callable, Iterable
from functools import partial

from pmfs.base.boxes import RTREE_ENTRY
from pmfs.engine.outcome_record import OutcomeRecord
from pmfs.engine.rtree import Progress
from pmfs.fs.regions.range_indexes import RangeIndexes
from pmfs.fs.snapshots.snapshots import Snapshots
from pmfs.fs.volume import Volume
from pmfs.service.outcomes import Outcome, read_detail


class Change(bytes, enum.Enum):
    """The first byte of a record's detail. The name of the index or snapshot follows."""

    INSERT = b"+"
    DELETE = b"-"
    DROP = b"x"
    SNAPSHOT = b"s"


def change_entries_once(
    indexes: RangeIndexes,
    outcome: Outcome,
    change: Change,
    name: bytes,
    entries: bytes,
    apply: Callable[[bytes], object],
) -> int:
    """Calls `apply` with those of `entries` that no daemon has processed. Returns how many of
    `entries` have changed the index `name`. Needs the namespace lock."""
    progress, tree = _open_progress(outcome, change, name), indexes.get(name)
    remaining = entries[progress.processed_count * RTREE_ENTRY.size :]
    if remaining or not entries:
        with tree.record_progress(progress) if tree else contextlib.nullcontext():
            apply(remaining)
    return progress.changed_count


def drop_index_once(
    indexes: RangeIndexes, outcome: Outcome, name: bytes, drop: Callable[[bytes], None]
) -> None:
    progress = _open_progress(outcome, Change.DROP, name)
    _apply_once(progress, partial(drop, name), can_happen=bool(indexes.get(name)))


def create_snapshot_once(
    snapshots: Snapshots, outcome: Outcome, name: bytes, create: Callable[[], None]
) -> None:
    """Calls `create` unless a previous daemon has completed it. Needs the namespace lock."""
    progress = _open_progress(outcome, Change.SNAPSHOT, name)
    _apply_once(progress, create, can_happen=name not in snapshots.list_names())


def resolve_pending_steps(volume: Volume, records: Iterable[OutcomeRecord]) -> None:
    """Decides each pending step in `records`. It must precede every other request."""
    for record in records:
        if not (progress := Progress(record.progress)).is_pending:
            continue
        change, name = Change(read_detail(record)[:1]), read_detail(record)[1:]
        has_happened = False
        # The repeated request reports any damage.
        with volume.namespace.lock, contextlib.suppress(OSError):
            if change is Change.SNAPSHOT:  # cached pages may lack their reservations
                volume.snapshots.discard(name)
            else:
                tree = volume.namespace.inodes.indexes.ranges.get(name)
                exists = tree is not None and (
                    change is Change.DROP or tree.contains_pending_entry(progress)
                )
                has_happened = exists == (change is Change.INSERT)
        progress.resolve_step(has_happened=has_happened)


def _apply_once(progress: Progress, apply: Callable[[], None], *, can_happen: bool) -> None:
    if progress.changed_count:
        return
    if can_happen:
        progress.begin_step()
    try:
        apply()
    except Exception:
        progress.resolve_step(has_happened=False)
        raise
    progress.resolve_step(has_happened=True)


def _open_progress(outcome: Outcome, change: Change, name: bytes) -> Progress:
    record = outcome.records[0] if outcome.records else outcome.add_record(change.value + name)
    return Progress(record.progress)
