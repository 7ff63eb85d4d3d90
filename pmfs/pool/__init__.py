"""The host file or DAX device that holds a pool.

- `file` opens and locks it, and `mapping` maps it. `dax` describes DAX devices.
- `allocation` allocates its blocks, with `huge_pages`. `copy_on_write` detects a host on which an
  overwrite needs free space.
- `storage` traces it to disks and `nvdimm` regions, and `durability` derives its persistence.
- `members` opens it, or the usable `replicas` of a mirror.
- `superblock` reads and writes both superblocks, and `superblock_records` the rest of their pages.
- `shutdown_record` maintains the record that holds the `shutdown_count` of the NVDIMMs.
- `bad_blocks` maps the kernel's bad blocks to pages through the file's `extents`, and
  `bad_page_record` rechecks the pool's own list.
- `record_locks` sets marks on it, at the offsets in `lock_offsets`. With them, `fencing` excludes
  an open while a dead daemon's client can write, `mapping_marks` tracks direct mappings, and
  `proof` shows a socket's peer that this process can open the pool.
"""
