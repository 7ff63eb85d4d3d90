"""The kernel's permission checks, for requests that do not pass through the kernel."""

import array
import ctypes
import errno
import os
import select
import socket
import stat
from typing import NamedTuple

from pmfs.base.caller import Caller
from pmfs.base.procfs import read_proc_file
from pmfs.client.protocol import get_peer
from pmfs.engine.inode import Inode
from pmfs.errors import create_os_error
from pmfs.fs.namespace import acl
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.regions.read_view import ReadView

_libc = ctypes.CDLL(None, use_errno=True)
_SO_PEERGROUPS, _SO_PEERPIDFD = 59, 77
_CAP_DAC_OVERRIDE, _CAP_DAC_READ_SEARCH, _CAP_FOWNER = 1 << 1, 1 << 2, 1 << 3


class Credentials(NamedTuple):
    uid: int
    gid: int
    groups: frozenset[int]  # includes `gid`
    capabilities: int


def read_peer_credentials(peer: socket.socket) -> Credentials:
    """Returns the credentials that `peer` had when it connected. Only root's capabilities count: a
    socket does not record capabilities, and another user could have gained some since by executing
    a setuid program."""
    pid, uid, gid = get_peer(peer)
    capabilities = Caller(uid, gid, pid).read_capabilities() if uid == 0 else None
    if not capabilities or _check_peer_exited(peer):
        capabilities = 0
    return Credentials(uid, gid, frozenset([gid, *_read_peer_groups(peer)]), capabilities)


def read_apparmor_confinement(peer: socket.socket) -> bool:
    """Returns whether `peer` runs under an enforced AppArmor profile other than the daemon's."""
    daemon_label = _read_apparmor_label("self")
    if daemon_label is None:
        return False
    label = _read_apparmor_label(str(get_peer(peer).pid))
    if _check_peer_exited(peer):  # a child may have inherited the socket
        return True
    if label is None or label == daemon_label:
        return False
    return label != "unconfined" and not label.endswith((" (complain)", " (unconfined)"))


def _read_apparmor_label(process: str) -> str | None:
    """Returns None if AppArmor is disabled, or if /proc does not show `process`."""
    try:
        return read_proc_file(f"{process}/attr/apparmor/current").decode(errors="replace").strip()
    except OSError:
        return None


def _check_peer_exited(peer: socket.socket) -> bool:
    """Returns whether the process that connected has exited, after which its pid can be reused."""
    try:
        pidfd = peer.getsockopt(socket.SOL_SOCKET, _SO_PEERPIDFD)
    except OSError as error:
        return error.errno != errno.ENOPROTOOPT  # the option needs Linux 6.5
    try:
        poller = select.poll()
        poller.register(pidfd, select.POLLIN)
        return bool(poller.poll(0))
    finally:
        os.close(pidfd)


def _read_peer_groups(peer: socket.socket) -> list[int]:
    """Returns the supplementary groups of `peer`. Python's getsockopt is limited to 256 groups, so
    this calls libc's, first with an empty buffer to learn the size."""
    size = ctypes.c_uint32(0)
    for _ in range(2):
        groups = ctypes.create_string_buffer(size.value)
        option = (peer.fileno(), socket.SOL_SOCKET, _SO_PEERGROUPS)
        if _libc.getsockopt(*option, groups, ctypes.byref(size)) == 0:
            return list(array.array("I", groups.raw))
    raise create_os_error(ctypes.get_errno())


class Permissions:
    """The permission checks for one caller, which raise the errors that Linux does. A check needs
    the namespace lock, unless `inodes` is a `ReadView`."""

    def __init__(self, inodes: Namespace | ReadView, caller: Credentials) -> None:
        self.inodes = inodes
        self._caller = caller

    def require_access(self, inode: Inode, access_mode: int) -> None:
        """Raises EACCES unless the caller has `access_mode` on `inode`. `access_mode` combines
        os.R_OK and os.W_OK, and for a directory os.X_OK."""
        capabilities = self._caller.capabilities
        if capabilities & _CAP_DAC_OVERRIDE:
            return
        if capabilities & _CAP_DAC_READ_SEARCH and not access_mode & os.W_OK:
            return
        if not self._check_mode_and_acl(inode, access_mode):
            raise create_os_error(errno.EACCES)

    def require_removal(self, parent: Inode, inode: Inode) -> None:
        self.require_access(parent, os.W_OK | os.X_OK)
        if parent.mode & stat.S_ISVTX and self._caller.uid != parent.uid:
            self.require_owner(inode.uid)

    def require_owner(self, uid: int) -> None:
        if self._caller.uid != uid and not self._caller.capabilities & _CAP_FOWNER:
            raise create_os_error(errno.EPERM)

    def require_following(self, parent: Inode, link: Inode) -> None:
        """Applies fs.protected_symlinks to following `link`. The setting also restricts root."""
        sticky_writable_bits = stat.S_ISVTX | stat.S_IWOTH
        if parent.mode & sticky_writable_bits == sticky_writable_bits and link.uid not in (
            self._caller.uid,
            parent.uid,
        ):
            with open("/proc/sys/fs/protected_symlinks") as setting:
                if int(setting.read()):
                    raise create_os_error(errno.EACCES)

    def _check_mode_and_acl(self, inode: Inode, access_mode: int) -> bool:
        caller = self._caller
        if inode.uid == caller.uid:
            return inode.mode >> 6 & access_mode == access_mode
        if inode.mode & stat.S_IRWXG:  # Linux ignores an ACL whose mask is empty
            entries = acl.decode(self.inodes.read_xattrs(inode).get(acl.ACCESS, b""))
            if entries:
                return self._is_allowed_by_acl(entries, inode, access_mode)
        return inode.mode >> (3 if inode.gid in caller.groups else 0) & access_mode == access_mode

    def _is_allowed_by_acl(self, entries: acl.Acl, inode: Inode, access_mode: int) -> bool:
        caller = self._caller
        user_bits = [
            bits for tag, bits, qualifier in entries if tag == acl.USER and qualifier == caller.uid
        ]
        group_bits = [
            bits
            for tag, bits, qualifier in entries
            if (tag == acl.GROUP and qualifier in caller.groups)
            or (tag == acl.OWNING_GROUP and inode.gid in caller.groups)
        ]
        mask = inode.mode >> 3
        granted_bits = [bits & mask for bits in user_bits[:1] or group_bits] or [inode.mode]
        return any(bits & access_mode == access_mode for bits in granted_bits)
