/* The allocator's state, which space.c, charge.c and retire.c share. */
#pragma once

#include "space/free_queue.h"
#include "space/shares.h"
#include "space/space.h"

#include <sched.h>

enum {
    MAX_SHARDS = 128
};

struct shard {
    /* Pages that are charged, but not yet to a caller. */
    _Alignas(CACHE_LINE) _Atomic int64_t credit;
    struct mutex mutex;
    struct extent_tree tree;
};

struct space {
    uint32_t shard_count;
    uint32_t shard_pages;
    uint32_t queue_count;
    _Atomic int64_t base_reserve;
    _Atomic int64_t deep_pages;
    struct shares shares;
    struct mutex retiring;
    struct extent_tree retired; /* bad pages that nothing owns */
    _Alignas(CACHE_LINE) _Atomic int64_t uncharged;
    struct mutex recounting;
    struct mutex borrowing;
    struct shard shards[MAX_SHARDS];
    struct free_queue queues[MAX_SHARDS]; /* their pages count as charged */
};

static inline struct shard *get_local_shard(struct space *space)
{
    return &space->shards[(uint32_t)sched_getcpu() % space->shard_count];
}

/* Moves the extents of every free queue into the trees, and refunds their pages. */
void space_apply_queues(struct engine *engine);
/* Retires the unusable pages at the start of `extent`, and then removes from `extent` and returns
 * the usable pages that follow them. */
struct extent space_split_usable(struct engine *engine, struct extent *extent);
