"""Reads the state of a mirror's replica, and decides which of two replicas is current."""

import contextlib
import enum
import struct
from dataclasses import dataclass, field

from pmfs.engine import ffi, lib
from pmfs.engine.media import PAGE_BYTES, Media
from pmfs.errors import PoolError
from pmfs.pool.superblock import Superblock, find_superblock, read_superblock
from pmfs.pool.superblock_records import Label, LabelState, read_label

# A crash can leave one replica one step ahead, in its label's event count and in the timestamp of
# each transaction log. A larger difference shows that a replica is stale.
STALE_STEPS = 2

_LOG = struct.Struct(f"<4xIQ{ffi.sizeof('struct tx_log') - 16}x")
_TIMESTAMP_BITS = 56
_MAX_VERSIONS = 1 << 24
_SAMPLE_BLOCK_BYTES = 512
_SAMPLE_PAGES = range(lib.TABLE_ROOT_PAGE, 66)


class ReplicaStatus(enum.Enum):
    """The state of a replica relative to the other. A value completes a sentence about it."""

    IN_SYNC = "is whole"
    NEWER = "is the newer"
    STALE = "is stale"
    DIVERGED = "was written apart"
    FOREIGN = "is not the other half of this mirror"
    INCOMPLETE = "is a copy that was interrupted"
    TRUNCATED = "is truncated"


@dataclass
class ReplicaInfo:
    size_bytes: int
    superblock: Superblock | None = None
    label: Label | None = None
    can_be_primary: bool = False  # whether the pool can be opened with this replica's superblock
    is_clean: bool = False
    timestamps: list[int | None] = field(default_factory=list)
    sample: bytes = b""

    @property
    def defect(self) -> ReplicaStatus | None:
        """The reason why this replica is unusable whatever the other holds, or None."""
        if self.label and self.label.state == LabelState.FILLING:
            return ReplicaStatus.INCOMPLETE
        if self.superblock and self.superblock.page_count * PAGE_BYTES > self.size_bytes:
            return ReplicaStatus.TRUNCATED
        return None


def examine_replica(media: Media, name: str, *, may_be_unmirrored: bool = False) -> ReplicaInfo:
    """Reads the superblock, label, log timestamps and sample pages of the replica in `media`.

    With `may_be_unmirrored`, a pool without a label is not read further. `name` is for messages.
    """
    replica = ReplicaInfo(media.size_bytes, find_superblock(media, name))
    replica.label = read_label(media, replica.superblock) if replica.superblock else None
    if (
        may_be_unmirrored and not replica.label
    ) or media.size_bytes < _SAMPLE_PAGES.stop * PAGE_BYTES:
        return replica
    with contextlib.suppress(PoolError):
        replica.is_clean, replica.can_be_primary = (
            read_superblock(media, name, read_only=True).is_clean,
            True,
        )
    logs = media.read(lib.FIRST_TX_LOG_PAGE * PAGE_BYTES, lib.TX_LOG_COUNT * _LOG.size)
    replica.timestamps = [
        timestamp
        if timestamp and timestamp >> _TIMESTAMP_BITS == log_index and count < _MAX_VERSIONS
        else None
        for log_index, (count, timestamp) in enumerate(_LOG.iter_unpack(logs))
    ]
    replica.sample = media.read(_SAMPLE_PAGES.start * PAGE_BYTES, len(_SAMPLE_PAGES) * PAGE_BYTES)
    return replica


def compare_replicas(local: ReplicaInfo, peer: ReplicaInfo) -> ReplicaStatus:
    """Returns the state of `peer` relative to `local`, which must have a superblock and a label."""
    assert local.superblock and local.label
    if peer.superblock is None:
        is_long_enough = peer.size_bytes >= local.superblock.page_count * PAGE_BYTES
        if not is_long_enough or not _has_similar_sample(local, peer):
            return ReplicaStatus.FOREIGN
        if (
            local.label.state != LabelState.WHOLE
            or _compare_timestamps(local, peer) is not ReplicaStatus.IN_SYNC
        ):
            return ReplicaStatus.STALE
        return ReplicaStatus.IN_SYNC
    if not peer.label or peer.label.pair != local.label.pair:
        return ReplicaStatus.FOREIGN
    status = peer.defect or _compare_labels(local.label, peer.label)
    if status is ReplicaStatus.IN_SYNC and not (local.is_clean and peer.is_clean):
        return _compare_timestamps(local, peer)
    return status


def _has_similar_sample(local: ReplicaInfo, peer: ReplicaInfo) -> bool:
    """Whether most of the sampled blocks match, which identifies a `peer` that has lost both
    superblocks."""
    blocks = (
        slice(offset, offset + _SAMPLE_BLOCK_BYTES)
        for offset in range(0, len(local.sample), _SAMPLE_BLOCK_BYTES)
    )
    pairs = [
        (local.sample[block], peer.sample[block]) for block in blocks if any(local.sample[block])
    ]
    return 2 * sum(first == second for first, second in pairs) > len(pairs)


def _compare_labels(local: Label, peer: Label) -> ReplicaStatus:
    difference = peer.events - local.events
    if local.state == peer.state == LabelState.ALONE:
        return ReplicaStatus.DIVERGED
    # The event count stops in a replica that is used alone. If the other's has advanced, that
    # replica was mirrored with a third.
    if local.state == LabelState.ALONE:
        return ReplicaStatus.DIVERGED if difference >= STALE_STEPS else ReplicaStatus.STALE
    if peer.state == LabelState.ALONE:
        return ReplicaStatus.DIVERGED if -difference >= STALE_STEPS else ReplicaStatus.NEWER
    if abs(difference) >= STALE_STEPS:
        return ReplicaStatus.NEWER if difference > 0 else ReplicaStatus.STALE
    return (
        ReplicaStatus.DIVERGED
        if not difference and local.opening != peer.opening
        else ReplicaStatus.IN_SYNC
    )


def _compare_timestamps(local: ReplicaInfo, peer: ReplicaInfo) -> ReplicaStatus:
    """Compares the timestamps of the transaction logs, which detects a copy that was taken while
    the pool was open."""
    pairs = zip(local.timestamps, peer.timestamps, strict=False)
    differences = [second - first for first, second in pairs if first and second]
    is_ahead = max(differences, default=0) >= STALE_STEPS
    if min(differences, default=0) <= -STALE_STEPS:
        return ReplicaStatus.DIVERGED if is_ahead else ReplicaStatus.STALE
    return ReplicaStatus.NEWER if is_ahead else ReplicaStatus.IN_SYNC
