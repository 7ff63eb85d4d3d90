/* A radix tree that maps 32-bit keys to nonzero 64-bit values, such as a file's page index.
 *
 * The tree grows by compare-and-swap, so users of different keys need no common lock, and a slot
 * never moves. Levels with one child are skipped, so memory is proportional to the number of keys
 * however far apart they are. Nodes may be freed only while no other thread uses the tree. */
#pragma once

#include "core/core.h"

#define INDEX_END (UINT64_C(1) << 32)

enum {
    LEAF_BITS = 4,
    LEAF_SLOTS = 1 << LEAF_BITS,
};

/* A zeroed index is empty. */
struct index {
    _Atomic uint64_t root;
    _Atomic uint64_t bytes;
};

/* Caches the last leaf, so that neighbouring keys need no walk from the root. */
struct index_cursor {
    const struct arena *arena;
    struct index *index;
    _Atomic uint64_t *leaf;
    uint64_t leaf_number;
};

static inline struct index_cursor index_cursor(const struct engine *engine, struct index *index)
{
    return (struct index_cursor){.arena = &engine->arena, .index = index};
}

/* The slow path of index_get_slot: returns the first slot of the leaf that covers `key`, or
 * NULL. */
_Atomic uint64_t *index_find_leaf(struct index_cursor *cursor, uint64_t key, bool create);

/* Returns the slot of `key`. Returns NULL if its leaf does not exist and `create` is false, or if
 * the arena is full. */
static inline _Atomic uint64_t *index_get_slot(struct index_cursor *cursor, uint64_t key,
                                               bool create)
{
    if (!cursor->leaf || cursor->leaf_number != key / LEAF_SLOTS) {
        cursor->leaf = index_find_leaf(cursor, key, create);
        cursor->leaf_number = key / LEAF_SLOTS;
    }
    return cursor->leaf ? &cursor->leaf[key % LEAF_SLOTS] : NULL;
}

/* Returns the value of `key`, or 0 if it has none. */
static inline uint64_t index_get(struct index_cursor *cursor, uint64_t key)
{
    _Atomic uint64_t *slot = index_get_slot(cursor, key, false);
    return slot ? load_relaxed(slot) : 0;
}

/* Like index_get_slot, for a single lookup that needs no cursor. */
static inline _Atomic uint64_t *index_lookup_slot(const struct engine *engine, struct index *index,
                                                  uint64_t key, bool create)
{
    struct index_cursor cursor = index_cursor(engine, index);
    return index_get_slot(&cursor, key, create);
}

/* Returns the first key from `key` on that has a value, or INDEX_END. */
uint64_t index_find_next(struct index_cursor *cursor, uint64_t key);

#define for_each_mapped(key, cursor, first, end)                                                   \
    for (uint64_t key = index_find_next(cursor, first); key < (end);                               \
         key = index_find_next(cursor, key + 1))

/* Frees the empty nodes that overlap the keys from `first_key` up to `end_key`. Every other cursor
 * of the index becomes invalid. */
void index_prune(struct index_cursor *cursor, uint64_t first_key, uint64_t end_key);
void index_destroy(const struct arena *arena, struct index *index);
