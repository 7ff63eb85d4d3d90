/* A set of pages, as a tree of coalesced extents. The caller provides the locking. */
#pragma once

#include "sync/arena.h"

struct extent {
    uint32_t first_page;
    uint32_t count;
};

struct extent_tree {
    arena_ref root;
};

/* Adds `extent`. Returns -EUCLEAN if one of its pages is in `tree` already, or -ENOMEM. */
int extents_insert(const struct arena *arena, struct extent_tree *tree, struct extent extent);
/* Removes and returns the lowest run of `max_count` pages, or else the longest run. The result is
 * empty if `tree` is. */
struct extent extents_take(const struct arena *arena, struct extent_tree *tree, uint32_t max_count);
/* Removes and returns the lowest run of `count` pages that starts at a multiple of `alignment`. The
 * result is empty if there is no such run. */
struct extent extents_take_run(const struct arena *arena, struct extent_tree *tree, uint32_t count,
                               uint32_t alignment);

/* Stores the extents in ascending order from `listed[count]` on, up to `capacity`. Returns `count`
 * plus the number of extents in `tree`. */
uint64_t extents_list(const struct arena *arena, const struct extent_tree *tree,
                      struct extent *listed, uint64_t count, uint64_t capacity);
