"""Enlarges a pool. A crash leaves either the old or the new size, with every file intact."""

import contextlib
import errno
import os
import stat

from pmfs.base.sizes import format_size
from pmfs.engine.media import PAGE_BYTES
from pmfs.errors import PoolError
from pmfs.fs.admin.checksum_file import extend_checksum_file
from pmfs.fs.admin.mkfs import validate_pool_size
from pmfs.fs.volume import Volume
from pmfs.pool import superblock
from pmfs.pool.allocation import allocate_blocks
from pmfs.pool.file import PoolPath, quote_path
from pmfs.pool.members import Member


def grow_pool(path: PoolPath, size: int) -> int:
    """Grows the unmounted pool at `path` to `size` bytes. Returns the previous size in bytes."""
    size_bytes = validate_pool_size(size)
    if os.path.isfile(path):  # a DAX device cannot be opened read-only
        with Volume.open(path, read_only=True) as volume:  # a rejected size must change nothing
            _reject_shrinking(volume, size_bytes)
    with Volume.open(path, max_size_bytes=size_bytes) as volume:
        return grow_volume(volume, size)


def grow_volume(volume: Volume, size: int) -> int:
    """Grows `volume` to `size` bytes, and returns the previous size in bytes.

    Other threads may use the pool concurrently. The caller must not hold the namespace lock.
    """
    size_bytes, name = validate_pool_size(size), quote_path(volume.path)
    with volume.growth_lock:
        old_bytes = volume.size_bytes
        volume.engine.require_writable()
        _reject_shrinking(volume, size_bytes)
        for (
            replica
        ) in volume.media.replica_indexes:  # the fault marks a truncated replica as failed
            volume.media.read(old_bytes - 1, 1, replica)
        failed_replica = volume.media.failed_replica
        members = [
            member
            for replica, member in enumerate(volume.members.used)
            if replica != failed_replica
        ]
        files = [member for member in members if stat.S_ISREG(os.fstat(member.fd).st_mode)]
        for path, fd, _ in files:
            if os.fstat(fd).st_size < old_bytes:  # extending it would turn lost data into zeros
                raise PoolError(errno.EIO, f"{quote_path(path)} is truncated; run pmfs fsck")
        if volume.media.probe_page_loss(0):  # the new page count is stored in that page
            message = f"{name} has lost its first superblock; run pmfs fsck -y before it grows"
            raise PoolError(errno.EIO, message)
        if size_bytes > volume.media.mapped_bytes:
            max_size = format_size(volume.media.mapped_bytes)
            message = (
                f"{name} can grow to {max_size} while it is open; unmount or close it to go further"
            )
            raise PoolError(
                errno.ENOSPC, message if files == members else f"{name} has only {max_size}"
            )
        _extend_files(files, old_bytes, size_bytes)
        if size_bytes > old_bytes:
            extend_pool(volume, size_bytes // PAGE_BYTES)
        return old_bytes


def extend_pool(volume: Volume, page_count: int) -> None:
    """Extends the pool to `page_count` pages, which its files must already have."""
    engine, namespace = volume.engine, volume.namespace
    volume.media.resize(max(page_count * PAGE_BYTES, volume.media.size_bytes))
    while engine.page_count < page_count:
        # The checksums of new pages are stored in old pages, of which a full pool has only its
        # reserve. A pool with a checksum file therefore grows in steps.
        next_count = (
            min(4 * engine.page_count, page_count) if volume.checksum_handle else page_count
        )
        with namespace.lock:
            namespace.inodes.unfinished_step_count += 1  # a step that fails requires recovery
        if volume.checksum_handle:
            extend_checksum_file(engine, volume.checksum_handle, next_count)
        with namespace.lock, volume.health.lock:
            superblock.write_page_count(volume.media, volume.superblock, next_count)
            engine.grow(next_count)
            volume.size_bytes = next_count * PAGE_BYTES
            namespace.inodes.unfinished_step_count -= 1


def _reject_shrinking(volume: Volume, size_bytes: int) -> None:
    if size_bytes < volume.size_bytes:
        current_size = f"{quote_path(volume.path)} has {format_size(volume.size_bytes)}"
        raise PoolError(errno.EINVAL, f"{current_size}, and a pool cannot shrink")


def _extend_files(files: list[Member], live_bytes: int, size_bytes: int) -> None:
    """Extends all of `files` or none, since a backup superblock is located by its file's size."""
    with contextlib.ExitStack() as undo:
        for path, fd, _ in files:
            undo.callback(os.ftruncate, fd, os.fstat(fd).st_size)
            allocate_blocks(fd, path, size_bytes, live_bytes=live_bytes)
            os.fsync(fd)
        undo.pop_all()
