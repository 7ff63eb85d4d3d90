#include "rtree/progress.h"
#include "rtree/reshape.h"
#include "rtree/verify.h"

static uint32_t choose_slot(const struct rtree *tree, const struct node *node, const double *box)
{
    uint32_t best = NO_SLOT;
    struct cost lowest = {0};
    for_each_slot (slot, node) {
        struct cost cost =
            box_compute_cost(get_entry(tree, node, slot)->box, box, tree->dimensions);
        if (best == NO_SLOT || cost_is_lower(cost, lowest)) {
            best = slot;
            lowest = cost;
        }
    }
    return best;
}

/* Adds a root whose only child is `root`, which can then be split like any other node. */
static int add_root_level(const struct rtree *tree, const struct node *root)
{
    if (!node_verify_locked(tree, root))
        return -EUCLEAN;
    struct node new_root;
    int error = root->level + 1 < MAX_LEVELS
                    ? node_allocate(tree, root->level + 1, false, &new_root)
                    : -ENOSPC;
    if (error)
        return error;
    struct rtree_entry entry = create_child_entry(tree, root);
    node_append(tree, &new_root, &new_root.state, &entry);
    node_store_head(tree, &new_root);
    return anchor_set_root(tree, new_root.page);
}

/* Locks the root, after adding a level if it is full. */
static int lock_nonfull_root(const struct rtree *tree, struct node *root)
{
    page_lock(tree, tree->anchor_page, true);
    int error = lock_root(tree, root);
    if (!error && node_is_full(tree, root)) {
        error = add_root_level(tree, root);
        page_unlock(tree, root->page, true);
        error = error ? error : lock_root(tree, root);
    }
    page_unlock(tree, tree->anchor_page, true);
    return error;
}

/* Locks the child of `parent` that receives the box `added`. Splits that child if it is full, and
 * enlarges its box in `parent`. */
static int lock_nonfull_child(const struct rtree *tree, struct node *parent, const double *added,
                              struct node *child)
{
    uint32_t slot = choose_slot(tree, parent, added);
    int error = lock_child(tree, parent, slot, child);
    if (!error && node_is_full(tree, child)) {
        struct state others = parent->state;
        state_set(&others, slot, false);
        error = split_child(tree, parent, slot, child);
        page_unlock(tree, child->page, true);
        /* Choose only between the two results of the split, since `parent` may have no free slot
         * for another. */
        struct node candidates = *parent;
        for (int i = 0; i < RTREE_STATE_WORDS; i++)
            candidates.state.words[i] &= ~others.words[i];
        slot = choose_slot(tree, &candidates, added);
        error = error ? error : lock_child(tree, parent, slot, child);
    }
    if (error)
        return error;
    struct box box = {0};
    memcpy(&box, get_entry(tree, parent, slot)->box, 2 * tree->dimensions * sizeof(double));
    box_include(box.sides, added, tree->dimensions);
    if ((error = node_set_box(tree, parent, slot, &box)))
        page_unlock(tree, child->page, true);
    return error;
}

static int insert_entry(const struct rtree *tree, struct rtree_entry entry)
{
    entry.serial = engine_allocate_id(tree->engine);
    entry.checksum = rtree_compute_entry_checksum(tree, &entry, true);
    struct node node, child;
    int error = engine_get_change_error(tree->engine);
    if (error || (error = lock_nonfull_root(tree, &node)))
        return error;
    for (; node.level; node = child) {
        error = lock_nonfull_child(tree, &node, entry.box, &child);
        page_unlock(tree, node.page, true);
        if (error)
            return error;
    }
    struct state state = node.state;
    node_append(tree, &node, &state, &entry);
    progress_begin_entry(tree, &entry);
    if (!(error = node_publish(tree, &node, state, false)))
        progress_end_entry(tree, true);
    page_unlock(tree, node.page, true);
    return error;
}

int rtree_insert(struct rtree *tree, const struct rtree_entry *entries, uint64_t count,
                 uint64_t *done)
{
    *done = 0;
    for (uint64_t i = 0; i < count; i++)
        if (!box_is_valid(entries[i].box, tree->dimensions))
            return -EINVAL;
    int error = 0;
    while (*done < count && !(error = insert_entry(tree, entries[*done])))
        ++*done;
    return error;
}
