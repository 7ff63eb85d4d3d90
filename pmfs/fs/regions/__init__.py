"""Indexes of boxes, each an R-tree in the pool. Changes require the namespace lock.

    catalog          the linked list of trees, to which the root inode points
    attribute_index  keeps the trees of `user.pmfs.box` consistent with that attribute
    range_indexes    the named indexes of byte ranges
    indexes          updates all of them during a commit, a recovery and a close
    history          the names of each inode, and the values that each commit overwrites
    read_view        the pool at one instant, for a query that holds no lock

An entry holds an inode number and its generation. It is inserted before the commit that makes it
valid, and removed after the commit that makes it stale. A query checks each entry against its
inode, so it is correct at every instant, and recovery only has to remove stale entries.
"""
