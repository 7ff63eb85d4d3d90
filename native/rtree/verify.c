#include "rtree/verify.h"

#include <math.h>

/* The value of `verified` for an inner node, which stays valid when the node changes. */
#define BOXES_ARE_VERIFIED UINT32_MAX

enum coverage {
    COVERAGE_VIOLATED,
    /* The child cannot be loaded, or the box has a NaN. Neither makes a search skip the child. */
    COVERAGE_UNKNOWN,
    COVERAGE_VERIFIED,
};

int node_load_bounds(const struct rtree *tree, uint32_t page, uint32_t level, struct box *bounds)
{
    struct node node;
    int error = node_load(tree, page, level, &node);
    if (error)
        return error;
    uint32_t dimensions = tree->dimensions;
    for (uint32_t i = 0; i < dimensions; i++) {
        bounds->sides[i] = INFINITY;
        bounds->sides[dimensions + i] = -INFINITY;
    }
    struct rtree_entry entry;
    for_each_slot (slot, &node)
        if (entry_load(tree, &node, slot, &entry) && box_is_valid(entry.box, dimensions))
            box_include(bounds->sides, entry.box, dimensions);
    return 0;
}

/* The box is loaded after the child, because it grows before the child does. It shrinks after the
 * child does, so a violation counts only if no box has shrunk meanwhile. */
static enum coverage check_coverage(const struct rtree *tree, const struct node *node,
                                    uint32_t slot, uint32_t child_page)
{
    for (;;) {
        uint64_t shrink_count = *get_shrink_counter(tree);
        struct box bounds;
        struct rtree_entry entry;
        if (node_load_bounds(tree, child_page, node->level - 1, &bounds))
            return COVERAGE_UNKNOWN;
        entry_load(tree, node, slot, &entry);
        if (box_contains(entry.box, bounds.sides, tree->dimensions))
            return box_is_valid(entry.box, tree->dimensions) ? COVERAGE_VERIFIED : COVERAGE_UNKNOWN;
        if (*get_shrink_counter(tree) == shrink_count)
            return COVERAGE_VIOLATED;
    }
}

static enum coverage check_child(const struct rtree *tree, const struct node *node, uint32_t slot)
{
    struct rtree_entry entry;
    if (!entry_load(tree, node, slot, &entry))
        return COVERAGE_VIOLATED;
    uint32_t child_page = entry.ino_or_page;
    enum coverage coverage = check_coverage(tree, node, slot, child_page);
    if (coverage != COVERAGE_VIOLATED || !tree->media->mirror)
        return coverage;
    /* The damage may be in one replica of the child. */
    page_lock(tree, child_page, false);
    node_reconcile(tree, child_page);
    page_unlock(tree, child_page, false);
    return check_coverage(tree, node, slot, child_page);
}

static bool verify_boxes(const struct rtree *tree, const struct node *node)
{
    enum coverage worst = COVERAGE_VERIFIED;
    for_each_slot (slot, node) {
        enum coverage coverage = check_child(tree, node, slot);
        if (coverage == COVERAGE_VIOLATED)
            return false;
        worst = MIN(worst, coverage);
    }
    if (worst == COVERAGE_VERIFIED)
        tree->shadows[node->page].verified = BOXES_ARE_VERIFIED;
    return true;
}

bool node_verify(const struct rtree *tree, const struct node *node, uint64_t changes)
{
    struct shadow *shadow = &tree->shadows[node->page];
    uint32_t mark = node->level ? BOXES_ARE_VERIFIED : (uint32_t)changes + 1;
    if (shadow->verified == mark)
        return true;
    if (node->level)
        return verify_boxes(tree, node);
    struct rtree_entry entry;
    for_each_slot (slot, node)
        if (!entry_load(tree, node, slot, &entry))
            return false;
    shadow->verified = mark;
    return true;
}

bool node_verify_locked(const struct rtree *tree, const struct node *node)
{
    if (node->level)
        for_each_slot (slot, node)
            if (!box_is_valid(get_entry(tree, node, slot)->box, tree->dimensions))
                return false;
    return node_verify(tree, node, tree->shadows[node->page].changes);
}
