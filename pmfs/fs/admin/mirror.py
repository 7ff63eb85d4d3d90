"""Attaches and detaches a mirror. Either operation can be interrupted and repeated."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from functools import partial

from pmfs.base.ranges import (
    find_gaps,
    unpack_extents,
)
from pmfs.engine.media import PAGE_BYTES, Media
from pmfs.errors import PoolError
from pmfs.fs.admin.checksum_file import add_checksums
from pmfs.fs.admin.mkfs import claim_files, create_same_file_error
from pmfs.fs.admin.scrub import Scrub
from pmfs.fs.namespace.hidden import require_format_2
from pmfs.fs.volume import Volume
from pmfs.pool import superblock, superblock_records
from pmfs.pool.file import quote_path
from pmfs.pool.mapping import map_pool
from pmfs.pool.members import Member, check_same_file, open_member, open_members
from pmfs.pool.replicas import ReplicaStatus, compare_replicas
from pmfs.pool.superblock_records import Label, LabelState

Progress = Callable[[str, int, int], None]

_COPY_BATCH_PAGES = 256
_FENCE_INTERVAL_BYTES = 64 << 20


def attach_mirror(path: str, mirror_path: str, progress: Progress, *, force: bool = False) -> bool:
    """Creates a mirror of the pool `path` at `mirror_path`. Returns False if it already is one.

    With `force`, other data at `mirror_path` is overwritten.
    """
    label = superblock_records.create_label([path, mirror_path])
    if check_same_file(path, mirror_path):
        raise create_same_file_error(mirror_path)
    with _open_retained_replica(path, progress, force=force) as volume:
        if any(check_same_file(mirror_path, member.path) for member in volume.members.used):
            return False
        require_format_2(volume.engine, "A mirror needs")
        volume.engine.require_writable()
        force = force or _probe_stale_replica(mirror_path, volume)
        with (
            claim_files([mirror_path], volume.size_bytes, force=force) as (fd,),
            map_pool(fd, volume.size_bytes, quote_path(mirror_path)) as target,
            _map_replica(volume, path) as retained,
        ):
            fill_mirror(volume, retained, target, label, progress)
        volume.abandon()
    Volume.open(path).close()
    return True


def fill_mirror(
    volume: Volume, retained: Media, target: Media, label: Label, progress: Progress
) -> None:
    """Copies `volume` to `target`, and writes `label` to both replicas.

    `retained` maps the replica of `volume` that stays. The caller must then abandon `volume`.
    """
    pool_superblock = superblock.read_superblock(retained, quote_path(volume.path), read_only=False)
    for offset in pool_superblock.offsets:
        target.store(offset, bytes(PAGE_BYTES), "old superblocks")
    superblock_records.write_label(
        target, pool_superblock, label._replace(state=LabelState.FILLING)
    )
    for offset in pool_superblock.offsets:
        superblock.write_copy(target, pool_superblock, offset)
    if not volume.data_checksums:
        with volume.namespace.lock:
            add_checksums(volume.namespace, volume.snapshots.maps, partial(progress, "checksums"))
            superblock.add_checksum_file(volume.media, volume.superblock)
        superblock.add_checksum_file(target, pool_superblock)
    _copy_pages(volume.media, target, list(_find_allocated_ranges(volume)), progress)
    volume.health.record_faults()
    if bad_pages := superblock_records.read_bad_pages(retained, pool_superblock):
        superblock_records.write_bad_pages(target, pool_superblock, bad_pages)
    # The state is ALONE first, so that the pool opens as before if a crash prevents the next
    # stores.
    superblock_records.replace_label(
        retained, pool_superblock, label._replace(state=LabelState.ALONE)
    )
    superblock_records.write_label(target, pool_superblock, label)
    superblock_records.write_label(retained, pool_superblock, label)


def detach_mirror(path: str, progress: Progress, *, force: bool = False) -> str:
    """Converts the replica at `path` to an unmirrored pool. Returns the other replica's path."""
    if absent_path := _detach_if_truncated(path, force=force):
        return absent_path
    with _open_retained_replica(path, progress, force=force) as volume:
        if volume.health.label is None:
            raise PoolError(errno.EINVAL, f"{quote_path(path)} has no mirror")
        paths = [member.path for member in volume.members.used if member.path != path]
        with _map_replica(volume, path) as retained:
            pool_superblock = superblock.read_superblock(
                retained, quote_path(path), read_only=False
            )
            superblock_records.replace_label(
                retained, pool_superblock, Label(superblock_records.NO_PAIR, ())
            )
        volume.abandon()
    Volume.open(path).close()
    return volume.members.absent_path or paths[0]


def _detach_if_truncated(path: str, *, force: bool) -> str | None:
    """Detaches the replica at `path` if it is truncated, and returns the other replica's path.

    A truncated replica cannot be opened, and fsck discards none of it while it expects a mirror.
    """
    with contextlib.ExitStack() as resources:
        members = open_members(
            resources, path, writable=True, degraded=True, ignores_divergence=force
        )
        first_path, fd, replica = members.used[0]
        if first_path != path or not replica.label or replica.defect is not ReplicaStatus.TRUNCATED:
            return None
        assert replica.superblock
        with map_pool(fd, replica.size_bytes, quote_path(path)) as retained:
            superblock_records.replace_label(
                retained, replica.superblock, Label(superblock_records.NO_PAIR, ())
            )
        return members.absent_path


@contextlib.contextmanager
def _open_retained_replica(path: str, progress: Progress, *, force: bool) -> Iterator[Volume]:
    """Opens the pool, and repairs the replica at `path` from the other one by a scrub."""
    with Volume.open(path, degraded=True, ignores_divergence=force) as volume:
        if volume.members.absent_path == path:
            message = (
                f"{volume.members.absence}; name {quote_path(volume.members.used[0].path)} first"
            )
            raise PoolError(errno.EINVAL, message)
        if volume.health.is_mirrored:
            Scrub(volume).run(progress)
        yield volume


def _map_replica(volume: Volume, path: str) -> contextlib.closing[Media]:
    (member,) = (member for member in volume.members.used if member.path == path)
    return map_pool(member.fd, volume.size_bytes, quote_path(path))


def _probe_stale_replica(path: str, volume: Volume) -> bool:
    """Returns whether `path` is a replica with no data that `volume` lacks.

    Such a file may be overwritten without `force`. Raises EEXIST if it has newer writes.
    """
    if not os.path.exists(path):
        return False
    with contextlib.ExitStack() as resources:
        other: Member = open_member(resources, path, writable=True)
    pool_superblock, label = other.replica.superblock, other.replica.label
    if not pool_superblock or not label or pool_superblock.uuid != volume.uuid.bytes:
        return False
    current = volume.members.used[0].replica
    if not current.label or current.label.pair != label.pair:
        return label.state == LabelState.FILLING
    if compare_replicas(current, other.replica) in (ReplicaStatus.NEWER, ReplicaStatus.DIVERGED):
        message = f"{quote_path(path)} has writes that {quote_path(volume.path)} lacks"
        raise PoolError(errno.EEXIST, f"{message}; use --force to destroy them")
    return label.state != LabelState.ALONE


def _find_allocated_ranges(volume: Volume) -> Iterator[range]:
    """Yields the allocated page ranges of `volume`, excluding both superblock pages."""
    free_pages = unpack_extents(volume.engine.save_space())
    return find_gaps(free_pages, range(1, volume.engine.page_count - 1))


def _copy_pages(source: Media, target: Media, runs: list[range], progress: Progress) -> None:
    copied_bytes, fenced_bytes, total_bytes = 0, 0, sum(map(len, runs)) * PAGE_BYTES
    for run in runs:
        for page in run[::_COPY_BATCH_PAGES]:
            offset, size = page * PAGE_BYTES, min(_COPY_BATCH_PAGES, run.stop - page) * PAGE_BYTES
            target.store(offset, source.read(offset, size), "copy for a mirror")
            copied_bytes += size
            if copied_bytes - fenced_bytes >= _FENCE_INTERVAL_BYTES or copied_bytes == total_bytes:
                target.fence("copy for a mirror")
                fenced_bytes = copied_bytes
            progress("copying", copied_bytes, total_bytes)
