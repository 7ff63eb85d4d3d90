/* Splits and merges. The caller has locked the parent and the children, and unlocks them. */
#pragma once

#include "rtree/node.h"

/* A writer splits a full node before it descends into it, so that a child's split always finds a
 * free slot. */
bool node_is_full(const struct rtree *tree, const struct node *node);
int split_child(const struct rtree *tree, struct node *parent, uint32_t slot, struct node *child);
/* Replaces the nodes `target` and `source`, whose entries fit in one node, by one node. Frees
 * `source`. */
int merge_children(const struct rtree *tree, struct node *parent, uint32_t target_slot,
                   struct node *target, uint32_t source_slot, const struct node *source);
