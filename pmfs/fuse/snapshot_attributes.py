"""The attributes that the kernel gets for `.snapshots` and the inodes below it.

No setuid bit, setgid bit or device may take effect from a snapshot, yet backups must see them. The
kernel enforces the attributes that it caches, but `stat` returns those of the latest reply. So it
caches only restricted attributes, and is made to discard each reply that has the true ones.
"""

import copy
import hashlib
import stat

from pyfuse3 import EntryAttributes

from pmfs.base.caller import UNKNOWN_ID
from pmfs.engine.inode import Inode
from pmfs.fs.namespace.set_id import SET_ID_BITS

_BLOCKS_PER_PAGE = 8


def restrict_privileges(inode: Inode) -> Inode:
    """Returns `inode` itself if it confers no privilege, and otherwise a copy that confers none."""
    is_device = stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode)
    if not is_device and not (stat.S_ISREG(inode.mode) and inode.mode & SET_ID_BITS):
        return inode
    restricted = copy.copy(inode)
    restricted.mode &= ~SET_ID_BITS
    if is_device:  # CAP_DAC_OVERRIDE does not apply to an inode whose owner is unmapped
        restricted.mode, restricted.uid = stat.S_IFMT(inode.mode), UNKNOWN_ID
    return restricted


def derive_generation(secret: bytes, node: int, inode: Inode) -> int:
    """Returns the generation of `node` in a snapshot, keyed with `secret`.

    An NFS server accepts any valid file handle without a search of its directories. So the handle
    of a live file must not reveal that of its copy in a snapshot.
    """
    text = b"%d %d" % (node, inode.generation)
    return int.from_bytes(hashlib.blake2s(text, key=secret, digest_size=4).digest())


def build_entry(node: int, inode: Inode, entry_seconds: int, attr_seconds: int) -> EntryAttributes:
    """Describes `inode` as `node`. The kernel may cache the name for `entry_seconds`, and the
    attributes for `attr_seconds`."""
    entry = EntryAttributes()
    entry.entry_timeout, entry.attr_timeout = entry_seconds, attr_seconds
    entry.st_ino, entry.generation = node, inode.generation
    entry.st_mode, entry.st_nlink, entry.st_rdev = inode.mode, inode.link_count, inode.device
    entry.st_uid, entry.st_gid = inode.uid, inode.gid
    entry.st_size, entry.st_blocks = inode.size_bytes, inode.pages * _BLOCKS_PER_PAGE
    entry.st_atime_ns, entry.st_mtime_ns = inode.atime_ns, inode.mtime_ns
    entry.st_ctime_ns = inode.ctime_ns
    return entry
