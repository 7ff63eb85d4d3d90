"""Opens the pool of a new mount by its path, and that of a held mount by its descriptors."""

import contextlib
import errno
import os

from pmfs.base.messages import format_error
from pmfs.daemon.held_mount import HeldMount
from pmfs.daemon.options import MountOptions
from pmfs.daemon.write_errors import find_unwritten_paths
from pmfs.engine.restart_state import RestartState
from pmfs.errors import PoolError
from pmfs.fs.recovery import Takeover
from pmfs.fs.volume import Volume
from pmfs.pool.file import quote_path
from pmfs.pool.members import open_member


def open_volume(options: MountOptions, takeover: Takeover | None = None) -> Volume:
    try:
        return Volume.open(
            options.pool,
            lock=options.lock,
            segment_size=options.segment_size,
            free_queue=options.free_queue,
            read_only=options.read_only,
            require_durable=options.require_durable,
            degraded=options.degraded,
            takeover=takeover,
        )
    except PermissionError as error:
        if not options.user:
            raise
        message = f"as user {options.user.name}, {format_error(error)}"
        raise PoolError(error.errno, f"{message}; give that user access to the pool") from None


def reopen_volume(mount: HeldMount, state: RestartState) -> Volume:
    """Opens and recovers the pool of `mount`, even if its files have been renamed or removed."""
    takeover = Takeover(select_pool_files(mount), state, find_unwritten_paths(mount, state))
    volume = open_volume(mount.options, takeover)
    volume.host.detect_earlier_removal()
    volume.health.record_faults()
    return volume


def select_pool_files(mount: HeldMount) -> dict[str, int]:
    """Returns those of `mount.pool_fds` that still contain the mounted pool. Raises PoolError if
    there is none. It takes no lock and makes no store, so a daemon may be serving the pool."""
    fds, errors = {}, []
    for path, fd in mount.pool_fds.items():
        try:
            _verify_pool_file(mount, path, fd)
            fds[path] = fd
        except PoolError as error:
            errors.append(error)
    if not fds:
        raise errors[0]
    return fds


def _verify_pool_file(mount: HeldMount, path: str, fd: int) -> None:
    with contextlib.ExitStack() as resources:
        member = open_member(
            resources, path, writable=None, may_be_unmirrored=True, inherited_fd=fd
        )
    superblock = member.replica.superblock
    # The kernel's inode numbers and cached pages do not apply to a backup of the same pool either.
    if (
        superblock is None
        or superblock.uuid.hex() != mount.uuid
        or (superblock.is_clean and not mount.options.read_only)
    ):
        raise PoolError(errno.EIO, f"{quote_path(path)} was overwritten while it was mounted")


def find_owner_uids(volume: Volume, pool: str) -> set[int]:
    """Returns the users who may control the mount of `volume`, whose path is `pool`."""
    fds = (member.fd for member in volume.members.used if member.path == pool)
    return {0, os.getuid(), os.fstat(next(fds, volume.fileno())).st_uid}
