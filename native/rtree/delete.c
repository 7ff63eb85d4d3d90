/* A delete finds its leaf without locks, as a search does, and then locks each node down that path.
 * Afterwards it condenses the tree one level at a time. Each level starts again at the root,
 * because locks are never taken upwards. */
#include "rtree/progress.h"
#include "rtree/reshape.h"
#include "rtree/search.h"
#include "rtree/verify.h"

enum {
    CHANGED = 1
};

/* Locks and loads the node of `path` at `level`. Returns RESULT_STALE_PATH if `path` does not lead
 * to it any more. */
static int lock_path(const struct rtree *tree, const struct path *path, uint32_t level,
                     struct node *node)
{
    page_lock(tree, tree->anchor_page, true);
    int error = lock_root(tree, node);
    page_unlock(tree, tree->anchor_page, true);
    if (error)
        return error;
    if (node->level > path->root_level || node->level < level ||
        node->page != path->pages[node->level]) {
        page_unlock(tree, node->page, true);
        return RESULT_STALE_PATH;
    }
    while (node->level > level) {
        struct node parent = *node;
        uint32_t slot = node_find_child(tree, &parent, path->pages[parent.level - 1]);
        error = slot == NO_SLOT ? RESULT_STALE_PATH : lock_child(tree, &parent, slot, node);
        page_unlock(tree, parent.page, true);
        if (error)
            return error;
    }
    return 0;
}

static bool is_sparse(const struct rtree *tree, const struct node *node)
{
    return node_count_entries(node) <= MAX(tree->width / 4, 1);
}

static bool touches_face(const double *box, const double *bounds, uint32_t d)
{
    for (uint32_t i = 0; i < d; i++)
        if (box[i] <= bounds[i] || box[d + i] >= bounds[d + i])
            return true;
    return false;
}

/* Removes `entry` from the leaf of `path`. Returns CHANGED if the parent may need a merge or a
 * smaller box. */
static int remove_from_leaf(const struct rtree *tree, const struct path *path,
                            const struct rtree_entry *entry)
{
    struct node leaf;
    int result = lock_path(tree, path, 0, &leaf);
    if (result)
        return result;
    result = RESULT_STALE_PATH;
    for_each_slot (slot, &leaf) {
        if (entries_are_equal(tree, get_entry(tree, &leaf, slot), entry)) {
            struct state state = leaf.state;
            state_set(&state, slot, false);
            progress_begin_entry(tree, get_entry(tree, &leaf, slot));
            result = node_publish(tree, &leaf, state, false);
            break;
        }
    }
    if (!result &&
        (is_sparse(tree, &leaf) ||
         touches_face(entry->box, node_compute_box(tree, &leaf).sides, tree->dimensions)))
        result = CHANGED;
    page_unlock(tree, leaf.page, true);
    return result;
}

/* Returns the slot of the nearest sibling that can take the entries of `sparse`, or NO_SLOT. The
 * siblings are not locked, so the caller checks again. */
static uint32_t choose_partner(const struct rtree *tree, const struct node *parent, uint32_t slot,
                               const struct node *sparse)
{
    uint32_t best = NO_SLOT;
    struct cost lowest = {0};
    for_each_slot (other, parent) {
        const struct rtree_entry *entry = get_entry(tree, parent, other);
        struct cost cost =
            box_compute_cost(entry->box, get_entry(tree, parent, slot)->box, tree->dimensions);
        struct node partner;
        if (entry->ino_or_page == sparse->page ||
            (best != NO_SLOT && !cost_is_lower(cost, lowest)) ||
            node_load(tree, entry->ino_or_page, sparse->level, &partner) ||
            node_count_entries(&partner) + node_count_entries(sparse) > tree->width)
            continue;
        best = other;
        lowest = cost;
    }
    return best;
}

static int condense_child(const struct rtree *tree, struct node *parent, uint32_t slot,
                          const struct node *child)
{
    uint32_t other = is_sparse(tree, child) ? choose_partner(tree, parent, slot, child) : NO_SLOT;
    struct node partner;
    if (other != NO_SLOT && !lock_child(tree, parent, other, &partner)) {
        bool fits = node_count_entries(&partner) + node_count_entries(child) <= tree->width &&
                    node_verify_locked(tree, child) && node_verify_locked(tree, &partner);
        int error = fits ? merge_children(tree, parent, other, &partner, slot, child) : 0;
        page_unlock(tree, partner.page, true);
        if (fits)
            return error ? error : CHANGED;
    }
    struct box box = node_compute_box(tree, child);
    bool shrinks = node_count_entries(child) &&
                   !box_contains(box.sides, get_entry(tree, parent, slot)->box, tree->dimensions) &&
                   node_verify_locked(tree, child);
    int error = shrinks ? node_set_box(tree, parent, slot, &box) : 0;
    return error ? error : shrinks || is_sparse(tree, child);
}

static int condense_level(const struct rtree *tree, const struct path *path, uint32_t level)
{
    struct node parent, child;
    int result = lock_path(tree, path, level, &parent);
    if (result)
        return result;
    uint32_t slot = node_find_child(tree, &parent, path->pages[level - 1]);
    if (slot != NO_SLOT && !(result = lock_child(tree, &parent, slot, &child))) {
        result = condense_child(tree, &parent, slot, &child);
        page_unlock(tree, child.page, true);
    }
    page_unlock(tree, parent.page, true);
    return result;
}

/* If the root has one child, makes that child the root and returns CHANGED. */
static int shrink_root(const struct rtree *tree)
{
    page_lock(tree, tree->anchor_page, true);
    struct node root, child;
    int result = lock_root(tree, &root);
    if (!result) {
        if (root.level && node_count_entries(&root) == 1 &&
            !(result = lock_child(tree, &root, state_find_slot(&root.state, 0, true), &child))) {
            page_unlock(tree, child.page, true);
            if (!(result = anchor_set_root(tree, child.page)))
                node_free(tree, root.page);
            result = result ? result : CHANGED;
        }
        page_unlock(tree, root.page, true);
    }
    page_unlock(tree, tree->anchor_page, true);
    return result;
}

/* Merges sparse nodes and shrinks boxes along `path`. A sparse node is valid, so a stale path ends
 * this without an error. */
static int condense_tree(const struct rtree *tree, const struct path *path)
{
    int result = CHANGED;
    for (uint32_t level = 1; level <= path->root_level && result == CHANGED; level++)
        result = condense_level(tree, path, level);
    while (result == CHANGED)
        result = shrink_root(tree);
    return result == RESULT_STALE_PATH ? 0 : result;
}

static int delete_entry(const struct rtree *tree, const struct rtree_entry *entry, uint64_t *done)
{
    struct path path;
    int result;
    do {
        if (!(result = engine_get_change_error(tree->engine)) &&
            !(result = rtree_locate(tree, entry, &path)))
            result = remove_from_leaf(tree, &path, entry);
    } while (result == RESULT_STALE_PATH);
    *done += result >= 0;
    if (result >= 0 || result == -ENOENT)
        progress_end_entry(tree, result >= 0);
    return result == CHANGED ? condense_tree(tree, &path) : result == -ENOENT ? 0 : result;
}

int rtree_delete(struct rtree *tree, const struct rtree_entry *entries, uint64_t count,
                 uint64_t *done)
{
    *done = 0;
    for (uint64_t i = 0; i < count; i++)
        if (!box_is_valid(entries[i].box, tree->dimensions))
            return -EINVAL;
    int error = 0;
    for (uint64_t i = 0; i < count && !error; i++)
        error = delete_entry(tree, &entries[i], done);
    return error;
}
