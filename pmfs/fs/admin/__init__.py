"""Administration of a whole pool.

mkfs           creates a pool
grow           enlarges an open pool
upgrade        upgrades a pool from format 1 to format 2
mirror         adds and removes a mirror
scrub          reads and verifies all of an open pool
health         records bad pages and the state of the mirror
checksum_file  adds data checksums to a pool that was created without them
"""
