"""Unmounts a pool from outside its daemon, whether the daemon is alive or dead."""

import contextlib
import enum
import errno
from collections.abc import Iterator

from pmfs.client.connection import NoDaemonError
from pmfs.client.control import ControlClient
from pmfs.errors import PoolError
from pmfs.mounts import fusermount
from pmfs.mounts.liveness import probe_dead_mount
from pmfs.mounts.table import MountEntry, list_mounts, require_pmfs_mount_at


class UnmountResult(enum.Enum):
    CLOSED = enum.auto()
    CLEARED = enum.auto()  # the daemon was dead
    UNCONFIRMED = enum.auto()  # the daemon is unreachable
    STILL_BOUND = enum.auto()  # a bind mount keeps the pool open


class UnconfirmedCloseError(PoolError):
    """The daemon has died after the unmount. The next one may have closed the pool `filename`."""


def unmount(path: str) -> UnmountResult:
    """Unmounts the mount at `path`. If it is the pool's last, waits until the pool is closed."""
    mount = require_pmfs_mount_at(path)
    try:
        with ControlClient(mount) as daemon:
            daemon.send_request(
                "prepare unmount"
            )  # a connected client is notified when the pool is closed
            return _unmount_live(mount, daemon)
    except NoDaemonError:
        return _unmount_unreachable(mount)


@contextlib.contextmanager
def wait_for_pool_close(mount: MountEntry) -> Iterator[None]:
    """If the block removes the last mount in any namespace, waits until the pool is closed."""
    with contextlib.ExitStack() as stack:
        try:
            daemon = stack.enter_context(ControlClient(mount))
            daemon.send_request("prepare unmount")
        except PoolError:
            daemon = None  # a failure of the daemon must not prevent the unmount
        yield
        if daemon is not None:
            with contextlib.suppress(NoDaemonError):
                daemon.send_request("close if unmounted")


def _unmount_live(mount: MountEntry, daemon: ControlClient) -> UnmountResult:
    is_last = len(list_mounts(mount.device)) == 1
    fusermount.unmount(mount.mount_point)
    if not is_last:
        return UnmountResult.STILL_BOUND
    try:
        daemon.close_pool()
    except NoDaemonError:
        message = f"the daemon died before it closed {mount.source}; the next mount recovers it"
        raise UnconfirmedCloseError(errno.EIO, message, mount.source) from None
    return UnmountResult.CLOSED


def _unmount_unreachable(mount: MountEntry) -> UnmountResult:
    """Unmounts `mount`, whose daemon is dead, exiting, or in another network namespace."""
    is_daemon_dead = probe_dead_mount(mount)
    if mount in list_mounts(mount.device):
        # The open files of a dead mount are unusable, so they need not prevent the unmount.
        fusermount.unmount(mount.mount_point, lazy=is_daemon_dead)
    return UnmountResult.CLEARED if is_daemon_dead else UnmountResult.UNCONFIRMED
