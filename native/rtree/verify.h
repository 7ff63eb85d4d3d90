/* Detects a damaged box, which would otherwise hide entries from a search without an error.
 *
 * A leaf's boxes have checksums. An inner node's have none, and are compared with the boxes in its
 * children. Writers keep every box covering its child, so that comparison is made once per node. */
#pragma once

#include "rtree/node.h"

/* Returns false if the checksum of a leaf's entry fails, or if a box of an inner node does not
 * cover its child. `changes` is the node's count from before `node` was loaded. A caller without
 * the node's lock must retry after false if that count has moved. Takes locks only in a mirror. */
bool node_verify(const struct rtree *tree, const struct node *node, uint64_t changes);

/* Returns whether the holder of the node's lock may compute its parent's box from its entries. A
 * box that is computed from a damaged one would keep searches from reaching the damage. */
bool node_verify_locked(const struct rtree *tree, const struct node *node);

/* Stores in `bounds` the box around the valid entries of the node at `page`, which is inverted if
 * there are none. Returns EUCLEAN if the node cannot be loaded. Needs no lock. */
int node_load_bounds(const struct rtree *tree, uint32_t page, uint32_t level, struct box *bounds);
