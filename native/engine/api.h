/* Opens, recovers and closes an engine, which consists of all the lower layers. */
#pragma once

#include "dir/api.h"
#include "file/api.h"
#include "inode/api.h"
#include "log/api.h"
#include "space/api.h"

struct engine_options {
    uint32_t page_count;
    uint32_t lock_kind; /* an enum range_lock_kind */
    uint32_t segment_shift;
    uint32_t first_id; /* the first result of engine_allocate_id */
    uint32_t free_queues;
    bool data_checksums;
    bool has_checksum_file; /* If set, call engine_set_checksum_file before any data is accessed. */
    bool is_format_2;
};

/* Stores a new engine for `media` in `*opened`. The engine has no free space until space_load or
 * recover_inodes is called. */
int engine_open(struct media *media, const struct engine_options *options, struct engine **opened);
void engine_close(struct engine *engine);
/* Extends the engine to `page_count` pages. The superblocks must already record that size, and any
 * checksum file must cover it. */
int engine_grow(struct engine *engine, uint32_t page_count);

void engine_get_stats(struct engine *engine, struct engine_stats *stats);
/* Fills `stats`, which has LOCK_CLASS_COUNT elements. */
void engine_get_lock_stats(struct engine *engine, struct lock_stats *stats);

enum inode_state {
    INODE_FREE,
    INODE_LINKED,
    INODE_ORPHAN,
    INODE_DAMAGED,
    INODE_PINNED, /* linked, and has pinned pages */
    INODE_PINNED_ORPHAN,
};

struct recovery_counts {
    uint64_t replayed_entries;
    uint64_t erased_entries;
    uint64_t shared_pages;
};

/* Erases the uncommitted entries of every file's log, stores an `enum inode_state` for each of
 * table_get_end() inodes in `states`, and rebuilds the free space. `other_pages` lists the pages
 * that are in use although no inode refers to them. */
int recover_inodes(struct engine *engine, const uint32_t *other_pages, uint64_t other_count,
                   uint8_t *states, struct recovery_counts *counts);
