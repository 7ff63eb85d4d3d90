"""Keeps the count of unsafe shutdowns in a pool while it is in use, and checks it at opening."""

import errno
import os
from collections.abc import Callable, Sequence

from pmfs.engine.media import Media
from pmfs.errors import PoolError
from pmfs.pool import superblock_records
from pmfs.pool.dax import find_dax_device
from pmfs.pool.members import Members
from pmfs.pool.shutdown_count import (
    NO_COUNT,
    ShutdownCount,
    describe_unsafe_shutdown,
    read_shutdown_count,
)
from pmfs.pool.superblock import Superblock


class ShutdownRecord:
    """`counts` has an item for each replica. If it is empty, the record is neither checked nor
    changed.

    `drain` moves every fenced store from the write queues to the media.
    """

    def __init__(
        self, counts: Sequence[ShutdownCount] = (), drain: Callable[[], None] = lambda: None
    ) -> None:
        self._counts, self.drain = list(counts), drain

    @classmethod
    def for_members(cls, members: Members) -> ShutdownRecord:
        counts = list(map(read_shutdown_count, members.storages))

        def drain() -> None:
            for member, storage, count in zip(members.used, members.storages, counts, strict=True):
                if count == NO_COUNT:
                    continue
                if find_dax_device(os.fstat(member.fd)):
                    storage.regions[0].drain_write_queues()
                else:
                    os.fsync(member.fd)  # the pmem driver drains at each cache flush request

        return cls(counts, drain)

    def require_safe_shutdown(self, media: Media, superblock: Superblock, name: str) -> None:
        """Raises EUCLEAN if the pool was in use during an unsafe shutdown. `name` is for the
        message."""
        if superblock.is_clean:
            return
        recorded = superblock_records.read_shutdown_counts(media, superblock)
        if cause := describe_unsafe_shutdown(recorded, self._counts):
            raise PoolError(
                errno.EUCLEAN,
                f"{name} was not closed and may have lost acknowledged writes, as {cause}; "
                "check it with 'pmfs fsck', and accept what it holds with 'pmfs fsck -y'",
            )

    def write(self, media: Media, superblock: Superblock) -> None:
        """Records the current counts. Must precede the store that marks the pool in use."""
        self._replace_counts(media, superblock, self._counts)

    def clear(self, media: Media, superblock: Superblock) -> None:
        """Clears the record. Must follow the store that marks the pool clean."""
        self._replace_counts(media, superblock, [NO_COUNT])

    def _replace_counts(
        self, media: Media, superblock: Superblock, counts: list[ShutdownCount]
    ) -> None:
        pair = (2 * counts)[:2]
        if self._counts and pair != superblock_records.read_shutdown_counts(media, superblock):
            superblock_records.write_shutdown_counts(media, superblock, pair)
