"""The read-only passes of a check, in the order in which `checker.PASSES` runs them.

saved_space       reads the free space that a clean pool saved; a late pass validates it
transactions      finds the transactions that a crash left uncommitted
inode_table       walks the pointer pages of the inode table
unlinked_cells    finds the pages of cells that a damaged table pointer disconnected
cells             selects the current version of each inode
inodes            validates the fields and the logs of each inode
permissions       restricts the inodes whose permissions damage may have widened
indexes           follows the chain of R-trees, and searches for unlinked anchors and leaves
ownership         assigns each data page to its file
lost_ranges       reports the byte ranges that files have lost
system_directory  validates the checksum file and the snapshot maps
namespace         checks that the names form one tree, and the link counts
stale_names       finds the names that a lost directory record may have changed (for `namespace`)
snapshot_trees    validates the directory tree of each snapshot
index_entries     compares the entries of the R-trees with the inodes
bad_pages         reports unreadable pages
"""
