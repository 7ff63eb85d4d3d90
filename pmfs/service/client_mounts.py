"""The mounts that affect a client's requests, from one read of the kernel's tables."""

import contextlib
import errno

from pmfs.base.mountinfo import Mount, read_mountinfo
from pmfs.errors import create_os_error
from pmfs.mounts.table import list_mount_points


class ClientMounts:
    """`mount_id` is the mount of `device` that the client used, which may be in the mount namespace
    of `client_pid`. An instance is not updated, so it must not outlive one request."""

    def __init__(self, mount_id: int, device: str, client_pid: int, is_in_snapshot: bool) -> None:
        self._mount_id, self._device, self._is_in_snapshot = mount_id, device, is_in_snapshot
        self._tables: list[list[Mount]] = []
        self._mount = self._read_table("self")
        if not self._mount:
            with contextlib.suppress(OSError):
                self._mount = self._read_table(str(client_pid))

    def require_writable(self) -> None:
        """Raises EROFS if the client's mount is read-only or not found, or the directory is in a
        snapshot."""
        if not self._mount or "ro" in self._mount.options or self._is_in_snapshot:
            raise create_os_error(errno.EROFS)

    def require_no_idmap(self) -> None:
        """Raises EOPNOTSUPP on an id-mapped mount. The daemon checks permissions and assigns owners
        itself, and cannot read a mount's mapping."""
        if self._mount and "idmapped" in self._mount.options:
            raise OSError(errno.EOPNOTSUPP, "The request requires a mount that is not id-mapped")

    def list_mount_points(self) -> list[tuple[bytes, bool]]:
        """Lists the mount points on this file system, in the client's mount namespace and in the
        daemon's. Each is a path from the file system's root, and whether it is on the mount that
        the client used."""
        if not self._mount:
            message = (
                "The directory's mount is detached, or in a namespace that the daemon cannot see"
            )
            raise OSError(errno.EOPNOTSUPP, message)
        return [
            (path, parent_id == self._mount_id)
            for table in self._tables
            for parent_id, paths in list_mount_points(self._device, table).items()
            for path in paths
        ]

    def _read_table(self, process: str) -> Mount | None:
        """Adds the mount table of `process`, and returns the client's mount if it is there."""
        self._tables.append(table := read_mountinfo(process))
        return next((mount for mount in table if mount.mount_id == self._mount_id), None)
