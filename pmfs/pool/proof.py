"""Lets one end of a socket prove to the other that it can open a pool.

A uid is no proof: a process in a chroot or a container can share it and have no path to the pool.
Nor can an end pass a descriptor, since any process can listen on an abstract address and would then
have the pool. Instead the prover read-locks one byte of the pool's file and write-locks the next.
The kernel grants each lock only to a descriptor with that access mode.

The offset follows from the automatic address of the client's socket, which is unique in its network
namespace. So a proof holds for one connection and cannot be relayed.
native/preload/session/daemon_socket.c takes the same locks.
"""

import contextlib
import enum
import errno
import fcntl
import os
import re
import stat
from collections.abc import Iterator

from pmfs.pool.dax import find_dax_device
from pmfs.pool.lock_offsets import PROOF_LOCKS
from pmfs.pool.record_locks import get_mark_type, set_mark


class Access(enum.IntEnum):
    NONE = 0
    READ = 1
    READ_WRITE = 2


def get_proof_offset(client_address: object, *, of_server: bool = False) -> int:
    """Returns the offset that the client locks, or with `of_server` the one that its peer locks."""
    if not isinstance(client_address, bytes) or not re.fullmatch(rb"\0[0-9a-f]{5}", client_address):
        raise OSError(errno.EINVAL, "The client's socket has no automatic abstract address")
    network_namespace = os.stat("/proc/thread-self/ns/net").st_ino & 0xFFFFFFFF
    connection = network_namespace << 20 | int(client_address[1:], 16)
    return PROOF_LOCKS[4 * connection + 2 * of_server]


@contextlib.contextmanager
def hold_proof(path: str | bytes, offset: int) -> Iterator[int]:
    """Proves as much access to `path` as this process has, and yields the locked descriptor."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode) and not find_dax_device(status):
        raise OSError(errno.EACCES, "Not a pool", path)  # opening a device can have side effects
    with contextlib.ExitStack() as resources:
        lock_types = [fcntl.F_RDLCK]
        try:
            fd = os.open(path, os.O_RDWR | os.O_NONBLOCK)
            lock_types.append(fcntl.F_WRLCK)
        except OSError:
            fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        resources.callback(os.close, fd)
        for byte, lock_type in enumerate(lock_types, offset):
            set_mark(fd, byte, lock_type)
            resources.callback(set_mark, fd, byte, fcntl.F_UNLCK)  # a forked child may share `fd`
        yield fd


def get_proven_access(fd: int, offset: int) -> Access:
    """Returns the access that another open file of `fd`'s file proves at `offset`."""
    if get_mark_type(fd, offset) != fcntl.F_RDLCK:
        return Access.NONE
    return Access.READ_WRITE if get_mark_type(fd, offset + 1) == fcntl.F_WRLCK else Access.READ
