"""Detects that a pool was in use during an unsafe shutdown, which no checksum can reveal."""

import contextlib
from collections.abc import Sequence

from pmfs.check.checker import detect_mirror, open_pool_image
from pmfs.check.format.image import Image
from pmfs.check.format.superblock import read_superblock
from pmfs.check.format.superblock_records import read_shutdown_counts
from pmfs.check.problems import Kind, Problem
from pmfs.errors import PoolError
from pmfs.pool.shutdown_count import ShutdownCount, describe_unsafe_shutdown, read_shutdown_count
from pmfs.pool.storage import examine_storage

# Only a mirror needs the compiled engine.
lazy from pmfs.check.mirror import read_mirror_members


def check_shutdown_counts(image: Image, current: Sequence[ShutdownCount]) -> Problem | None:
    """Returns a problem if `image` is not clean and its recorded counts show an unsafe shutdown,
    compared with the devices' `current` counts."""
    superblock, _ = read_superblock(image)
    cause = describe_unsafe_shutdown(read_shutdown_counts(image, superblock), current)
    return Problem(Kind.UNSAFE_SHUTDOWN, cause) if cause and not superblock.is_clean else None


def list_used_files(path: str) -> list[str]:
    """Returns `path`, or for a mirror the paths of the replicas that opening it would use."""
    if not detect_mirror(path):
        return [path]
    return [member.path for member in read_mirror_members(path).used]


def find_unsafe_shutdown(path: str) -> Problem | None:
    with contextlib.ExitStack() as resources:
        replicas = [
            resources.enter_context(open_pool_image(replica_path))
            for replica_path in list_used_files(path)
        ]
        current = [read_shutdown_count(examine_storage(fd)) for fd, _ in replicas]
        for _, image in replicas:
            with contextlib.suppress(PoolError):  # the check reports a replica that is not a pool
                if problem := check_shutdown_counts(image, current):
                    return problem
    return None
