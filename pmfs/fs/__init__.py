"""The file system above the engine. It is independent of FUSE.

volume         an open pool, from opening to a clean close; start reading here
media_mapping  maps the members of a pool and validates its superblock
recovery       the steps of recovery after a crash
saved_space    the allocator state that a clean close saves
host_monitor   detects a full host file system and a removed pool file
pins           keeps the pages of direct mappings in place
pin_records    hands the pins of a mount to its next daemon

namespace/     names, inodes and attributes, and the transaction that changes them
admin/         mkfs, grow, mirror, scrub, health and data checksums
snapshots/     snapshots of the whole pool
regions/       R-tree indexes of boxes
"""
