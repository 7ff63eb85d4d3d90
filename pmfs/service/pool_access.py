"""Verifies that a client can open the pool itself. `pmfs.client.proof` describes the requests."""

import errno
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from pmfs.base import linux
from pmfs.pool.lock_offsets import PROBE_MARK
from pmfs.pool.proof import Access, get_proof_offset, get_proven_access
from pmfs.pool.record_locks import get_mark_type, probe_mark, reopen_file, set_mark


@dataclass(frozen=True)
class PoolAccess:
    """The access to the pool's files that one connection has proved."""

    can_read: bool = False
    can_write: bool = False
    can_control: bool = False  # may query and unmount the mount

    def require_read(self, action: str) -> None:
        if not self.can_read:
            raise OSError(errno.EACCES, f"Only a process that can read the pool may {action}")

    def require_write(self, action: str) -> None:
        if not self.can_write:
            raise OSError(errno.EACCES, f"Only a process that can write the pool may {action}")


class PoolAccessVerifier:
    """Verifies proofs of access to the pool. Borrows `pool_fds`, one descriptor for each of its
    files.

    A private memfd represents the daemon itself. A client can open it only through /proc/PID/fd,
    which also exposes the daemon's other descriptors. Access to it permits an unmount whatever the
    mode of the pool's file, and replaces access to the pool on a host without record locks, such as
    NFS.
    """

    def __init__(self, pool_fds: Sequence[int], *, read_only: bool) -> None:
        self._read_only = read_only
        self._daemon_fd = linux.memfd_create("pmfs-daemon")
        os.fchmod(self._daemon_fd, 0o600)
        self._pool_fds = [fd if _probe_mark_support(fd) else self._daemon_fd for fd in pool_fds]

    def close(self) -> None:
        os.close(self._daemon_fd)

    def begin_proof(self, client: socket.socket) -> tuple[int, bytes]:
        """Returns the offset that `client` must lock, and the list of files for it."""
        offset, fds = get_proof_offset(client.getpeername()), [*self._pool_fds, self._daemon_fd]
        # A killed process can lose its address just before it loses its locks.
        if any(get_mark_type(fd, offset) is not None for fd in fds):
            raise OSError(errno.EAGAIN, f"Offset {offset} of the pool is already locked")
        # The link follows a rename, and the descriptor's number also reaches a removed file.
        entries = [os.readlink(b"/proc/self/fd/%d" % fd) for fd in self._pool_fds]
        entries += [b"%d" % fd for fd in fds]
        return offset, b"".join(entry + b"\0" for entry in entries)

    def verify_proof(self, offset: int) -> PoolAccess:
        """Returns the access that the client's locks at `offset` prove."""
        access = min(get_proven_access(fd, offset) for fd in self._pool_fds)
        can_read, can_write = access >= Access.READ, access is Access.READ_WRITE
        has_daemon_access = get_proven_access(self._daemon_fd, offset) is Access.READ_WRITE
        can_control = has_daemon_access or (can_read if self._read_only else can_write)
        return PoolAccess(can_read, can_write, can_control)


def _probe_mark_support(fd: int) -> bool:
    """Returns whether record locks work on the file `fd`, by taking one."""
    offset = PROBE_MARK
    try:
        with open(reopen_file(fd, os.O_RDONLY), "rb", buffering=0) as other_file:
            set_mark(other_file.fileno(), offset)
            return probe_mark(fd, offset)
    except OSError:
        return False
