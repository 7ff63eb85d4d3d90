/* Chooses which entries of a full node move to its new sibling. */
#pragma once

#include "rtree/node.h"

/* Returns the state of `node` without the entries that move. Each node gets at least two fifths of
 * them. */
struct state choose_retained_entries(const struct rtree *tree, const struct node *node);
