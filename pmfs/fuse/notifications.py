"""Builds and sends the FUSE notifications that invalidate the kernel's caches.

Notifications go straight to the device, so that they never queue behind pyfuse3's replies.
"""

import contextlib
import errno
import fcntl
import itertools
import os
import struct
from collections.abc import Sequence
from functools import partial

from pmfs.fuse.helpers.process import HelperClient, HelperProcess, retry_after_exit
from pmfs.pool.record_locks import reopen_file, set_mark

_INVALIDATE_INODE = struct.Struct("=IiQQqq")  # len, code, unique, ino, offset, length of data
_INVALIDATE_ENTRY = struct.Struct("=IiQQII")  # len, code, unique, parent, length of name, flags
_FUSE_NOTIFY_INVAL_INODE = 2
_FUSE_NOTIFY_INVAL_ENTRY = 3
_FUSE_EXPIRE_ONLY = 1  # ignored before Linux 6.2
_ATTRIBUTES_ONLY_OFFSET = -1
_FUSE_DEV_IOC_CLONE = 0x8004E500
# With the longest names, this many fill half of `MAX_REQUEST_BYTES`.
_NOTIFICATIONS_PER_REQUEST = 64 * 1024 // (_INVALIDATE_ENTRY.size + 256)


def build_attribute_invalidation(ino: int) -> bytes:
    return build_page_invalidation(ino, _ATTRIBUTES_ONLY_OFFSET)


def build_entry_invalidation(parent: int, name: bytes, *, expire_only: bool = False) -> bytes:
    """Unless `expire_only`, the kernel also drops every dentry below `name`."""
    length, flags = _INVALIDATE_ENTRY.size + len(name) + 1, _FUSE_EXPIRE_ONLY * expire_only
    header = _INVALIDATE_ENTRY.pack(length, _FUSE_NOTIFY_INVAL_ENTRY, 0, parent, len(name), flags)
    return header + name + b"\0"


def build_page_invalidation(ino: int, offset: int = 0, size: int = 0) -> bytes:
    """The kernel writes back and evicts `size` bytes from `offset`; all of them if `size` is 0."""
    length = _INVALIDATE_INODE.size
    return _INVALIDATE_INODE.pack(length, _FUSE_NOTIFY_INVAL_INODE, 0, ino, offset, size)


def invalidate_attributes(device_fd: int, ino: int) -> bool:
    """Returns whether the kernel has inode `ino`. Never blocks, so it is safe within a request."""
    try:
        os.write(device_fd, build_attribute_invalidation(ino))
    except OSError as error:
        # After an unmount, newer kernels return EINVAL.
        if error.errno not in (errno.ENOENT, errno.EINVAL):
            raise
        return False
    return True


def clone_connection(device_fd: int, spare_fd: int) -> None:
    """Makes `spare_fd`, an unused open file of the FUSE device, a clone of `device_fd`."""
    fcntl.ioctl(spare_fd, _FUSE_DEV_IOC_CLONE, struct.pack("I", device_fd))


def create_notifier_process(
    resources: contextlib.ExitStack, clone_fd: int, state_fd: int
) -> HelperProcess:
    """Returns a notifier that borrows the connection's `clone_fd`, without starting it. `state_fd`
    is the restart state, whose open file lasts as long as any process holds the mount."""
    set_mark(state_fd, 0)
    resources.callback(os.close, probe_fd := reopen_file(state_fd, os.O_RDONLY))
    return HelperProcess(resources, "notifier", fds=[clone_fd, probe_fd])


def wait_for_previous_notifiers(state_fd: int) -> None:
    """Returns once no notifier of an earlier daemon can raise a cached size."""
    for operation in fcntl.LOCK_EX, fcntl.LOCK_UN:
        fcntl.lockf(state_fd, operation, 0, 1)  # every byte but that of the mark


class Notifier(HelperClient):
    """Sends the notifications that can block, through `pmfs.fuse.helpers.notifier`."""

    async def send(self, notifications: Sequence[bytes]) -> None:
        """Returns once the kernel has applied `notifications`. Requests are served meanwhile."""
        for batch in itertools.batched(notifications, _NOTIFICATIONS_PER_REQUEST, strict=False):
            await retry_after_exit(partial(self.send_request, b"".join(batch)))
