"""`.snapshots`, the directory in the root of a mount that shows the snapshots."""

import os
import stat

from pmfs.engine.inode import Inode
from pmfs.fs.snapshots.snapshots import Snapshots


def describe_snapshots_directory(snapshots: Snapshots, pool_fd: int) -> Inode:
    """Returns the attributes of `.snapshots`. The caller must hold the namespace lock.

    The directory belongs to the owner of the pool's file. A user other than root who mounts another
    user's pool has access to all of it, and is therefore reported as the owner.
    """
    maps, pool = snapshots.maps.active, os.fstat(pool_fd)
    mode = stat.S_IFDIR | snapshots.get_directory_mode()
    inode = Inode(0, mode, 2 + len(maps), os.geteuid() or pool.st_uid, pool.st_gid)
    inode.size_bytes, newest_ns = len(maps), maps[-1].created_ns if maps else 0
    inode.atime_ns = inode.mtime_ns = inode.ctime_ns = newest_ns
    return inode
