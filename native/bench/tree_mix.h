/* The timed inner loop of the R-tree's benchmark. Each call is one thread's share. */
#pragma once

#include "rtree/api.h"

struct tree_mix {
    const struct rtree_entry *inserts;
    uint64_t insert_count;
    const struct rtree_entry *queries; /* of which only the boxes count */
    uint64_t query_count;
    int64_t start_ns; /* of CLOCK_MONOTONIC */

    uint64_t hits;
    int64_t elapsed_ns;
};

/* Does each insert and each query once, evenly mixed. */
int tree_mix_run(struct rtree *tree, struct tree_mix *mix);
