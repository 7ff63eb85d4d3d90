/* Updates a tree's `struct rtree_progress`, which is valid after every store. */
#pragma once

#include "rtree/node.h"

/* Precedes the publication of the leaf that gains or loses `entry`. */
void progress_begin_entry(const struct rtree *tree, const struct rtree_entry *entry);
void progress_end_entry(const struct rtree *tree, bool has_changed_tree);
