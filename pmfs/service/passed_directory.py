"""The descriptor of a directory that a client has passed to the service.

The directory is on the daemon's own mount, so a call that sends a FUSE request, such as fstat,
would deadlock.
"""

import contextlib
import errno
import fcntl
import functools
import os
import socket
import stat
import struct
import threading

from pmfs.base.cached_stat import stat_cached
from pmfs.base.mountinfo import read_mount_id
from pmfs.mounts.table import parse_device
from pmfs.service.client_mounts import ClientMounts

_DESCRIPTOR = struct.Struct("i")


class PassedDirectory:
    """Owns the descriptor `fd`. While it is open, the kernel references the inode, so the number
    `ino` is not reused."""

    INVALID_DESCRIPTOR_MESSAGE = "Expected an O_PATH descriptor of a directory on this mount"

    def __init__(
        self, fd: int, ino: int, device: str, client_pid: int, is_mount_root: bool
    ) -> None:
        self.fd = fd
        self.is_mount_root = is_mount_root
        self._device = device
        self._client_pid = client_pid
        self.ino = ino

    @functools.cached_property
    def _mount_id(self) -> int:
        return read_mount_id(self.fd)

    def read_mounts(self) -> ClientMounts:
        return ClientMounts(self._mount_id, self._device, self._client_pid, bool(self.ino >> 32))

    def close(self) -> None:
        os.close(self.fd)


def receive_directory(
    peer: socket.socket, device: str, client_pid: int
) -> tuple[bytes, PassedDirectory | None]:
    """Receives the first byte of a frame, and the directory that is passed with it, if any. Raises
    EBADF for any descriptor but an O_PATH descriptor of a directory on `device`."""
    error = OSError(errno.EBADF, PassedDirectory.INVALID_DESCRIPTOR_MESSAGE)
    ancillary_bytes = socket.CMSG_LEN(_DESCRIPTOR.size)
    first_byte, ancillary, _, _ = peer.recvmsg(1, ancillary_bytes, socket.MSG_CMSG_CLOEXEC)
    if not ancillary or len(ancillary[0][2]) != _DESCRIPTOR.size:
        return first_byte, None
    (fd,) = _DESCRIPTOR.unpack(ancillary[0][2])
    if not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_PATH:
        # Closing any other descriptor can send a FUSE_FLUSH, which this thread must not wait for.
        threading.Thread(target=os.close, args=[fd], daemon=True).start()
        raise error
    with contextlib.suppress(OSError):
        status = stat_cached(fd)
        if status.device == parse_device(device) and stat.S_ISDIR(status.mode):
            directory = PassedDirectory(fd, status.ino, device, client_pid, status.is_mount_root)
            return first_byte, directory
    os.close(fd)
    raise error
