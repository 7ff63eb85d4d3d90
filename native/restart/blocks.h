/* The functions on the blocks of api.h that only C calls. Any thread may call them. */
#pragma once

#include "restart/api.h"

enum {
    BLOCK_HEADER_BYTES = 32,
    BLOCK_MIN_BYTES = 128, /* with the header */
};

struct restart_state {
    char *base;
    struct block_allocator *allocator;
};

/* Returns `size` zeroed bytes, which are aligned to BLOCK_HEADER_BYTES. Sleeps until memory is
 * available. A restart frees the block unless block_publish has followed. */
void *block_allocate(struct restart_state *state, uint32_t size);
/* Like block_allocate, but returns NULL instead of sleeping. */
void *block_try_allocate(struct restart_state *state, uint32_t size);
void block_publish(void *block, enum block_kind kind);

/* Like block_find, for a `handle` whose block exists. */
static inline void *block_get(const struct restart_state *state, uint64_t handle)
{
    return state->base + (uint64_t)(uint32_t)handle * BLOCK_MIN_BYTES + BLOCK_HEADER_BYTES;
}

#define for_each_block(type, block, state, kind)                                                   \
    for (type *block = NULL; (block = block_find_next(state, kind, block));)
