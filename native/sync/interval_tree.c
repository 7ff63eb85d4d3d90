#include "sync/interval_tree.h"

enum direction {
    LEFT,
    RIGHT,
};

static uint32_t get_height(const struct arena *arena, arena_ref ref)
{
    return ref ? ((struct interval *)arena_at(arena, ref))->height : 0;
}

/* The address breaks ties, so that the order of nodes is total. */
static enum direction choose_direction(const struct interval *node, const struct interval *parent)
{
    return (node->start != parent->start ? node->start > parent->start : node > parent) ? RIGHT
                                                                                        : LEFT;
}

static void update_summary(const struct arena *arena, struct interval *node)
{
    node->height = 1;
    node->highest_end = node->end;
    for (enum direction direction = LEFT; direction <= RIGHT; direction++) {
        if (!node->children[direction])
            continue;
        const struct interval *child = arena_at(arena, node->children[direction]);
        if (child->height >= node->height)
            node->height = child->height + 1;
        if (child->highest_end > node->highest_end)
            node->highest_end = child->highest_end;
    }
}

static arena_ref rotate_up(const struct arena *arena, struct interval *node,
                           enum direction direction)
{
    struct interval *child = arena_at(arena, node->children[direction]);
    node->children[direction] = child->children[!direction];
    child->children[!direction] = arena_ref_of(arena, node);
    update_summary(arena, node);
    update_summary(arena, child);
    return arena_ref_of(arena, child);
}

static arena_ref rebalance(const struct arena *arena, struct interval *node)
{
    for (enum direction direction = LEFT; direction <= RIGHT; direction++) {
        if (get_height(arena, node->children[direction]) <=
            get_height(arena, node->children[!direction]) + 1)
            continue;
        struct interval *child = arena_at(arena, node->children[direction]);
        if (get_height(arena, child->children[!direction]) >
            get_height(arena, child->children[direction]))
            node->children[direction] = rotate_up(arena, child, !direction);
        return rotate_up(arena, node, direction);
    }
    update_summary(arena, node);
    return arena_ref_of(arena, node);
}

arena_ref interval_insert(const struct arena *arena, arena_ref root, struct interval *node)
{
    if (!root) {
        node->children[LEFT] = node->children[RIGHT] = 0;
        return rebalance(arena, node);
    }
    struct interval *subtree = arena_at(arena, root);
    arena_ref *link = &subtree->children[choose_direction(node, subtree)];
    *link = interval_insert(arena, *link, node);
    return rebalance(arena, subtree);
}

arena_ref interval_remove(const struct arena *arena, arena_ref root, struct interval *node)
{
    struct interval *subtree = arena_at(arena, root);
    if (subtree != node) {
        arena_ref *link = &subtree->children[choose_direction(node, subtree)];
        *link = interval_remove(arena, *link, node);
        return rebalance(arena, subtree);
    }
    if (!node->children[RIGHT])
        return node->children[LEFT];
    struct interval *successor = arena_at(arena, node->children[RIGHT]);
    while (successor->children[LEFT])
        successor = arena_at(arena, successor->children[LEFT]);
    successor->children[RIGHT] = interval_remove(arena, node->children[RIGHT], successor);
    successor->children[LEFT] = node->children[LEFT];
    return rebalance(arena, successor);
}

void interval_visit_overlaps(const struct arena *arena, arena_ref root, struct interval *query,
                             interval_visitor visit)
{
    while (root) {
        struct interval *node = arena_at(arena, root);
        if (node->highest_end <= query->start)
            return;
        interval_visit_overlaps(arena, node->children[LEFT], query, visit);
        if (node->start >= query->end)
            return;
        if (node->end > query->start)
            visit(node, query);
        root = node->children[RIGHT];
    }
}
