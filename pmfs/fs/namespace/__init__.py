"""Names, inodes and attributes, and the transactions that change them.

namespace        `Namespace`: the operations by inode number, for the daemon and the library
names            the rules of create, link, unlink and rename, as steps of a `Change`
attributes       the rules for modes, owners, times and extended attributes
acl              POSIX ACLs
set_id           the rule that removes setuid and setgid
flags            the immutable and append-only flags
xattr_log        reads the log of extended attributes
paths            path resolution
directory_cache  the directories of recent paths
permissions      the permission checks of transactions and region queries
clone            copies the contents of a file
base_change      the commit protocol of both kinds of transaction
change           `Change`: one atomic transaction on visible inodes
observed_change  a `Change` that calls its caller around the commit
hidden           the system directory, and `HiddenChange`, the transaction on hidden inodes
inodes           reference counts and orphans
inode_allocator  allocates inode numbers
"""

from pmfs.base.compiled import prefer_compiled_modules

prefer_compiled_modules(__name__, __path__)
