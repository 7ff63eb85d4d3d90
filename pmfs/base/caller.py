"""The credentials of the process that sent a request, as /proc reports them."""

from typing import NamedTuple

from pmfs.base.procfs import read_proc_field, read_proc_file

UNKNOWN_ID = 2**32 - 1
_CAP_FSETID = 1 << 4
_CAP_LINUX_IMMUTABLE = 1 << 9


class Caller(NamedTuple):
    uid: int
    gid: int
    pid: int

    def resolve_ids(self) -> Caller:
        """Returns this caller with its file system uid and gid, from /proc if they are unknown.

        If FUSE allows id-mapped mounts, it supplies the ids only in requests that create an inode.
        """
        if self.uid != UNKNOWN_ID:
            return self
        ids = self._read_status_field("Uid")[3:] + self._read_status_field("Gid")[3:]
        return Caller(int(ids[0]), int(ids[1]), self.pid) if len(ids) == 2 else self

    def check_flags_capability(self) -> bool:
        """Returns whether the caller has CAP_LINUX_IMMUTABLE."""
        return bool(self._resolve_capabilities() & _CAP_LINUX_IMMUTABLE)

    def check_fsetid_capability(self) -> bool:
        """Returns whether the caller has CAP_FSETID."""
        return bool(self._resolve_capabilities() & _CAP_FSETID)

    def _resolve_capabilities(self) -> int:
        """Returns the effective capabilities, for a request that the kernel has already checked.

        If /proc does not show the caller, root has all capabilities and other users have none.
        """
        capabilities = self.read_capabilities()
        return capabilities if capabilities is not None else ~0 if self.uid == 0 else 0

    def read_capabilities(self) -> int | None:
        """Returns the effective capabilities, or None if /proc does not show the caller. A caller
        whose user namespace has different id maps from this process has none."""
        capabilities = self._read_status_field("CapEff")
        if not capabilities:
            return None
        return int(capabilities[0], 16) if self._check_same_id_maps() else 0

    def check_group_membership(self, gid: int) -> bool:
        """Returns whether `gid` is the caller's group or one of its supplementary groups."""
        return gid == self.gid or b"%d" % gid in self._read_status_field("Groups")

    def _read_status_field(self, key: str) -> list[bytes]:
        """Returns the values of `key` in /proc/PID/status, or an empty list if it is unreadable."""
        try:
            return read_proc_field(f"{self.pid}/status", key)
        except OSError:
            return []

    def _check_same_id_maps(self) -> bool:
        """Returns whether the caller has the id maps of this process. Unlike the link ns/user, the
        maps are readable without ptrace permission."""
        try:
            return _read_id_maps(str(self.pid)) == _read_id_maps("self")
        except OSError:
            return False


def _read_id_maps(process: str) -> tuple[bytes, bytes]:
    return read_proc_file(f"{process}/uid_map"), read_proc_file(f"{process}/gid_map")
