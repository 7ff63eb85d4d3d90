"""Snapshots of the whole pool. Every call requires the namespace lock.

    snapshots      `Snapshots`, which the library, the daemon and the commands call
    maps           the list of snapshots, each with its map from inodes to copies
    preserver      copies an inode or an index before its first change after a snapshot
    index_dumps    the stored form of such a copy of an index
    view           a snapshot as a read-only namespace
    paths          the paths under which snapshots show an inode
    deletion       frees the copies of a deleted snapshot
    rollback       restores the pool to a snapshot
    directory      the attributes of `.snapshots`
    reserved_name  keeps the name `.snapshots` free

Creating a snapshot only adds an empty map. A copy is added to the newest map, and also serves every
older snapshot that has no copy of that inode.
"""
