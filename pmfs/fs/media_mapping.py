"""Maps the members of a pool as media on which an engine can be opened."""

import contextlib
import errno
import resource

from pmfs.engine.media import PAGE_BYTES, Media, Persistence
from pmfs.errors import PoolError
from pmfs.pool import superblock
from pmfs.pool.allocation import allocate_blocks
from pmfs.pool.copy_on_write import detect_hugetlbfs
from pmfs.pool.file import drop_cached_pages, quote_path, sync_pool_file
from pmfs.pool.mapping import map_pool
from pmfs.pool.members import Members

_GROWTH_FACTOR, _MIN_MAPPING_BYTES = 16, 256 << 30


def _choose_mapping_size(size_bytes: int) -> int:
    """Returns the address space to reserve for the growth of a pool of `size_bytes`.

    The reservation uses no memory, and a process has addresses for several hundred of them.
    """
    mapping_bytes = min(
        max(_GROWTH_FACTOR * size_bytes, _MIN_MAPPING_BYTES), superblock.MAX_POOL_BYTES
    )
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (
        mapping_bytes
        if limit == resource.RLIM_INFINITY
        else min(mapping_bytes, limit // _GROWTH_FACTOR)
    )


def map_members(
    resources: contextlib.ExitStack,
    members: Members,
    *,
    read_only: bool,
    require_durable: bool,
    max_size_bytes: int,
    is_takeover: bool = False,
) -> Media:
    """Maps `members` until `resources` is closed, and validates the superblock.

    With `require_durable`, raises ENOTSUP unless the storage is known to survive power loss.

    With `is_takeover`, a previous daemon of the mount has prepared the files. Their cached pages
    stay. No block is allocated again, since that could overwrite the stores of a direct mapping.
    """
    first, *others = members.used
    name, size_bytes = (
        quote_path(first.path),
        min(member.replica.size_bytes for member in members.used),
    )
    if not size_bytes:
        raise superblock.create_not_a_pool_error(name)
    # hugetlbfs extends a file to the size of a writable mapping, and reserves pages for all of it.
    if not max_size_bytes and not any(detect_hugetlbfs(member.fd) for member in members.used):
        max_size_bytes = _choose_mapping_size(size_bytes)
    mirror_fd = others[0].fd if others else None
    media = resources.enter_context(
        map_pool(
            first.fd,
            size_bytes,
            name,
            private=read_only,
            max_size_bytes=0 if read_only else max_size_bytes,
            mirror_fd=mirror_fd,
        )
    )
    members.examine_storage(media.persistences)
    if require_durable and (reason := members.durability.reason):
        raise PoolError(
            errno.ENOTSUP,
            f"{reason}, and would not survive power loss, or cannot be shown to; "
            "put it on persistent memory or a disk, or do not require durability",
        )
    for member, persistence in zip(members.used, media.persistences, strict=True):
        if persistence is Persistence.MSYNC and not (read_only or is_takeover):
            # This must precede the first fault, because mapped pages cannot be dropped.
            drop_cached_pages(member.fd, member.path)
    pool_superblock = superblock.read_superblock(media, name, read_only=read_only)
    for member in () if read_only else members.used:
        if not is_takeover:  # a copy may be sparse
            allocate_blocks(member.fd, member.path, pool_superblock.page_count * PAGE_BYTES)
        if not pool_superblock.is_clean:
            sync_pool_file(member.fd, member.path)
    return media
