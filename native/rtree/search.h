/* The searches that deletion needs. rtree_search is declared in api.h. */
#pragma once

#include "rtree/node.h"

/* The pages from a leaf up to the root, by level. */
struct path {
    uint32_t pages[MAX_LEVELS];
    uint32_t root_level;
};

bool entries_are_equal(const struct rtree *tree, const struct rtree_entry *a,
                       const struct rtree_entry *b);
/* Stores in `path` the location of an entry equal to `target`, which may be stale on return. ENOENT
 * if there is none. */
int rtree_locate(const struct rtree *tree, const struct rtree_entry *target, struct path *path);
