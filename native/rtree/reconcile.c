/* Chooses between the two replicas of a node in a mirror. */
#include "rtree/verify.h"

struct location {
    const struct rtree *tree;
    uint32_t level;
};

static bool is_within_both_replicas(const struct rtree *tree, const double *box, uint64_t offset)
{
    bool is_within = true;
    for (uint32_t index = 0; index < media_count_replicas(tree->media); index++) {
        const struct rtree_entry *replica =
            (void *)(media_get_replica_base(tree->media, index) + offset);
        is_within &= box_contains(replica->box, box, tree->dimensions);
    }
    return is_within;
}

/* Ranks one replica of an entry. An inner entry's box has no checksum. If both boxes cover the
 * child, the smaller ranks higher, since the larger may exceed the box in the parent. */
static uint64_t rank_entry(const void *copy, uint64_t offset, const void *context)
{
    const struct location *location = context;
    const struct rtree *tree = location->tree;
    const struct rtree_entry *entry = copy;
    if (entry->checksum != rtree_compute_entry_checksum(tree, entry, !location->level) ||
        !box_is_valid(entry->box, tree->dimensions))
        return 0;
    if (!location->level || !pages_are_valid(tree->engine, entry->ino_or_page, tree->node_pages))
        return 1;
    /* Writers also lock a parent before its child. */
    page_lock(tree, entry->ino_or_page, false);
    node_reconcile(tree, entry->ino_or_page);
    struct box bounds;
    bool covers = !node_load_bounds(tree, entry->ino_or_page, location->level - 1, &bounds) &&
                  box_contains(entry->box, bounds.sides, tree->dimensions);
    page_unlock(tree, entry->ino_or_page, false);
    return covers ? 2 + is_within_both_replicas(tree, entry->box, offset) : 1;
}

void node_reconcile(const struct rtree *tree, uint32_t page)
{
    if (!tree->media->mirror || !pages_are_valid(tree->engine, page, tree->node_pages))
        return;
    mirror_reconcile(tree->media, page_offset(page), sizeof(struct rtree_node), node_rank_head,
                     tree);
    struct node node;
    if (node_load(tree, page, ANY_LEVEL, &node))
        return;
    struct location location = {tree, node.level};
    for_each_slot (slot, &node)
        mirror_reconcile(tree->media, get_entry_offset(tree, page, slot), tree->entry_bytes,
                         rank_entry, &location);
}
