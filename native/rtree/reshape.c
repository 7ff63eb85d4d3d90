#include "rtree/reshape.h"

#include "rtree/grouping.h"
#include "rtree/verify.h"

/* An inner node keeps two free slots, which a copy-on-write split needs, because any tree may use
 * that style. */
bool node_is_full(const struct rtree *tree, const struct node *node)
{
    return node_count_entries(node) + (node->level ? 2 : 1) > tree->width;
}

static void copy_entries(const struct rtree *tree, const struct node *source,
                         const struct node *target, struct state *state)
{
    for_each_slot (slot, source)
        node_append(tree, target, state, get_entry(tree, source, slot));
}

/* Fills the new node `copy` from `first` and the optional `second`, and adds it to `state`, the
 * next state of `parent`. */
static void add_copy_to_parent(const struct rtree *tree, struct node *copy,
                               const struct node *first, const struct node *second,
                               const struct node *parent, struct state *state)
{
    copy_entries(tree, first, copy, &copy->state);
    if (second)
        copy_entries(tree, second, copy, &copy->state);
    node_store_head(tree, copy);
    struct rtree_entry entry = create_child_entry(tree, copy);
    node_append(tree, parent, state, &entry);
}

static int split_in_place(const struct rtree *tree, struct node *parent, uint32_t slot,
                          struct node *child, const struct node *retained,
                          struct state parent_state)
{
    int error = node_publish(tree, child, child->state, true);
    if (!error)
        error = node_publish(tree, parent, parent_state, false);
    if (!error)
        error = node_publish(tree, child, retained->state, false);
    struct box box = node_compute_box(tree, child);
    return error ? error : node_set_box(tree, parent, slot, &box);
}

int split_child(const struct rtree *tree, struct node *parent, uint32_t slot, struct node *child)
{
    ASSERT(parent->level == child->level + 1);
    ASSERT(node_is_full(tree, child));
    if (!node_verify_locked(tree, child))
        return -EUCLEAN;
    struct node retained = *child, moved = *child, sibling, copy;
    retained.state = choose_retained_entries(tree, child);
    for_each_slot (retained_slot, &retained)
        state_set(&moved.state, retained_slot, false);
    int error = node_allocate(tree, child->level, false, &sibling);
    if (error)
        return error;
    if (tree->copies_on_write && (error = node_allocate(tree, child->level, false, &copy))) {
        node_free(tree, sibling.page);
        return error;
    }
    struct state parent_state = parent->state;
    add_copy_to_parent(tree, &sibling, &moved, NULL, parent, &parent_state);
    if (!tree->copies_on_write)
        return split_in_place(tree, parent, slot, child, &retained, parent_state);
    add_copy_to_parent(tree, &copy, &retained, NULL, parent, &parent_state);
    state_set(&parent_state, slot, false);
    if (!(error = node_publish(tree, parent, parent_state, false)))
        node_free(tree, child->page);
    return error;
}

static int merge_in_place(const struct rtree *tree, struct node *parent, uint32_t target_slot,
                          struct node *target, uint32_t source_slot, const struct node *source)
{
    struct state merged = target->state, without_source = parent->state;
    state_set(&without_source, source_slot, false);
    if (!node_count_entries(source))
        return node_publish(tree, parent, without_source, false);
    struct box box = node_compute_box(tree, source);
    box_include(box.sides, get_entry(tree, parent, target_slot)->box, tree->dimensions);
    int error = node_set_box(tree, parent, target_slot, &box);
    if (error)
        return error;
    copy_entries(tree, source, target, &merged);
    if ((error = node_publish(tree, target, merged, true)) ||
        (error = node_publish(tree, parent, without_source, false)))
        return error;
    return node_publish(tree, target, merged, false);
}

int merge_children(const struct rtree *tree, struct node *parent, uint32_t target_slot,
                   struct node *target, uint32_t source_slot, const struct node *source)
{
    ASSERT(target->level == source->level && target_slot != source_slot);
    ASSERT(node_count_entries(target) + node_count_entries(source) <= tree->width);
    struct node copy;
    int error;
    /* An empty node has nothing to copy, and two would give the copy no box. */
    if (tree->copies_on_write && node_count_entries(source) &&
        node_count_entries(parent) < tree->width &&
        !node_allocate(tree, target->level, true, &copy)) {
        struct state state = parent->state;
        add_copy_to_parent(tree, &copy, target, source, parent, &state);
        state_set(&state, target_slot, false);
        state_set(&state, source_slot, false);
        if (!(error = node_publish(tree, parent, state, false)))
            node_free(tree, target->page);
    } else {
        error = merge_in_place(tree, parent, target_slot, target, source_slot, source);
    }
    if (!error)
        node_free(tree, source->page);
    return error;
}
