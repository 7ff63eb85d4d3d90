"""Finds mounts in the kernel's mount table, without a request to their daemons, which may be
dead."""

import errno
import os
from dataclasses import dataclass

from pmfs.base.mountinfo import Mount, read_mountinfo
from pmfs.errors import PoolError

SUBTYPE = "pmfs"


@dataclass(frozen=True)
class MountEntry:
    device: str  # major:minor, which no other live file system has
    mount_point: str
    file_system: str
    source: str
    owner_uid: int  # of a FUSE mount
    allows_others: bool = False

    @property
    def is_pmfs(self) -> bool:
        return self.file_system == f"fuse.{SUBTYPE}"


def read_mounts() -> list[MountEntry]:
    return list(map(_create_entry, read_mountinfo()))


def list_mounts(device: str) -> list[MountEntry]:
    """Returns every mount, bind mounts included, of the pmfs file system `device`."""
    entries = (_create_entry(mount) for mount in read_mountinfo() if mount.device == device)
    return [entry for entry in entries if entry.is_pmfs]


def find_mount_at(real_path: str) -> MountEntry | None:
    """Returns the uppermost mount whose mount point is exactly `real_path`, or None."""
    return next(
        (entry for entry in reversed(read_mounts()) if entry.mount_point == real_path), None
    )


def list_visible_mounts(device: str) -> list[MountEntry]:
    """Returns the mounts of `device` that no other mount on the same mount point covers."""
    uppermost = {entry.mount_point: entry for entry in read_mounts()}
    return [entry for entry in uppermost.values() if entry.is_pmfs and entry.device == device]


def parse_device(device: str) -> int:
    """Converts major:minor to a device number, as in `st_dev`."""
    return os.makedev(*map(int, device.split(":")))


def require_pmfs_mount_containing(path: str) -> MountEntry:
    """Returns the pmfs mount that contains `path`. Raises EINVAL if there is none."""
    real_path = os.path.realpath(path)
    ancestors = [
        entry for entry in reversed(read_mounts()) if is_within(real_path, entry.mount_point)
    ]
    nearest = max(ancestors, key=lambda entry: len(entry.mount_point), default=None)
    if not path or nearest is None or not nearest.is_pmfs:
        reason = "is not a pmfs mount" if os.path.exists(path) else "does not exist"
        raise PoolError(errno.EINVAL, f"{path} {reason}")
    return nearest


def require_pmfs_mount_at(path: str) -> MountEntry:
    """Returns the pmfs mount whose mount point is `path`. Raises EINVAL if there is none."""
    mount = require_pmfs_mount_containing(path)
    if mount.mount_point != os.path.realpath(path):
        raise PoolError(errno.EINVAL, f"{path} is not a mount point; it is in {mount.mount_point}")
    return mount


def list_mount_points(device: str, table: list[Mount]) -> dict[int, list[bytes]]:
    """Returns, by the id of each mount of `device` in `table`, the mount points on it. Each is a
    path from the root of the file system."""
    mounts = {mount.mount_id: mount for mount in table if mount.device == device}
    mount_points: dict[int, list[bytes]] = {mount_id: [] for mount_id in mounts}
    for mount in table:
        if parent := mounts.get(mount.parent_id):
            root = parent.root.removesuffix("//deleted").rstrip("/")
            path = root + mount.mount_point.removeprefix(parent.mount_point.rstrip("/"))
            mount_points[parent.mount_id].append(os.fsencode(path))
    return mount_points


def is_within(real_path: str, directory: str) -> bool:
    """Whether `real_path` is `directory` or below it. Both must be absolute and normalised."""
    return os.path.commonpath([real_path, directory]) == directory


def probe_disconnection(mount_point: str) -> bool:
    """Returns whether the mount at `mount_point` has lost its daemon. The kernel never caches
    statvfs."""
    try:
        os.statvfs(mount_point)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _create_entry(mount: Mount) -> MountEntry:
    return MountEntry(
        device=mount.device,
        mount_point=mount.mount_point,
        file_system=mount.file_system,
        source=mount.source,
        owner_uid=int(mount.options.get("user_id", 0)),
        allows_others="allow_other" in mount.options,
    )
