"""The immutable and append-only flags of chattr(1). The engine enforces them for file contents."""

import errno
import stat

from pmfs.engine import lib
from pmfs.engine.inode import Inode
from pmfs.errors import create_os_error

IMMUTABLE: int = lib.INODE_IMMUTABLE
APPEND_ONLY: int = lib.INODE_APPEND_ONLY
RESTRICTIONS = IMMUTABLE | APPEND_ONLY


def require_mutable(inode: Inode, *, appends: bool = False) -> None:
    """Raises EPERM if the flags of `inode` forbid a change.

    `appends` marks a change that an append-only inode allows: a new name in a directory, or a
    change of only the attributes that a write would change.
    """
    if inode.flags & (IMMUTABLE if appends else RESTRICTIONS):
        raise create_os_error(errno.EPERM)


def get_restrictions(inode: Inode) -> int:
    """Returns the chattr flags of `inode`. Raises ENOTTY unless it is a file or directory."""
    if not (stat.S_ISREG(inode.mode) or stat.S_ISDIR(inode.mode)):
        raise create_os_error(errno.ENOTTY)
    return inode.flags & RESTRICTIONS


def set_restrictions(inode: Inode, flags: int) -> None:
    """Replaces the chattr flags of `inode` with `flags`."""
    # As on ext4, no other flag can change while the inode stays immutable.
    if flags & IMMUTABLE and flags != get_restrictions(inode):
        require_mutable(inode, appends=True)
    inode.flags += flags - get_restrictions(inode)
