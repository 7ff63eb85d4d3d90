"""Decoders for the structures of docs/format.md.

layout              constants, structs and checksums
rtree_layout        the structs of the R-trees
image               reads a pool's bytes, and records the pages that are unreadable
correction          corrects one wrong byte under a checksum
superblock          reads both superblocks and reconciles them
superblock_records  the shutdown counts, the mirror label and the bad-page record

These decoders take a `CheckState`, in which they claim pages and report problems:

log_chain           the linked pages of a log
record_log          the logs of directories, symlinks, extended attributes and saved free space
file_log            the log of a regular file
rtree_reader        the nodes of one R-tree
index_dump          a snapshot's copy of a named index
"""
