"""Simulates media with a count of unsafe shutdowns, and checks that each crash is detectable."""

import contextlib

from pmfs.check.shutdown import check_shutdown_counts
from pmfs.crash.operation import Workload
from pmfs.crash.simulation.session import Image
from pmfs.crash.validation.validator import Violation
from pmfs.engine.media import Media
from pmfs.errors import PoolError
from pmfs.pool.shutdown_count import ShutdownCount
from pmfs.pool.shutdown_record import ShutdownRecord
from pmfs.pool.superblock import read_superblock

_BEFORE = ShutdownCount(b"simulated DIMMs.", 7)
_AFTER = _BEFORE._replace(total=8)


def simulate_record(workload: Workload) -> ShutdownRecord:
    return ShutdownRecord([_BEFORE] if workload.has_shutdown_count else [])


def require_detection(image: Image, *, is_mirrored: bool) -> None:
    """Raises Violation unless open and fsck both reject `image` exactly when it is in use and the
    count has changed."""
    replica_bytes = len(image) >> is_mirrored
    for start in range(0, len(image), replica_bytes):
        replica = bytearray(image[start : start + replica_bytes])
        with contextlib.closing(Media.from_buffer(replica)) as media:
            superblock = read_superblock(media, "the pool", read_only=True)
            for count in _BEFORE, _AFTER:
                try:
                    ShutdownRecord([count]).require_safe_shutdown(media, superblock, "the pool")
                    is_rejected = False
                except PoolError:
                    is_rejected = True
                is_reported = check_shutdown_counts(replica, [count]) is not None
                if {is_rejected, is_reported} != {count == _AFTER and not superblock.is_clean}:
                    raise Violation(
                        f"with a shutdown count of {count.total} after {_BEFORE.total}: "
                        f"{superblock.is_clean=}, {is_rejected=}, {is_reported=}"
                    )
