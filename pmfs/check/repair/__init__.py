"""Repair: checks the pool, fixes the problems of the earliest stage, and repeats.

driver        runs the rounds, and decides which repairs need the user's consent
writer        writes pages, logs and transactions so that a crash causes no further loss
snapshots, inode_table, contents, namespace, checksums, indexes    the repairs of each stage
lost_anchors  selects the empty, incomplete indexes that replace a destroyed anchor
fixed_pages   rewrites unreadable pages that cannot be relocated
truncation    restores the size of a truncated pool file
shutdown      erases the shutdown counts after an unsafe shutdown
accept_data   `fsck --accept-data`
"""
