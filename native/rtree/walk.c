/* Visits every node of a tree, to list its pages or to recover it. */
#include "rtree/verify.h"

#include "space/space.h"

#include <stdlib.h>

static int add_pages(const struct rtree *tree, struct rtree_pages *listing, uint32_t first,
                     uint32_t count)
{
    /* Only a damaged tree, whose nodes share children, has more pages than the pool. */
    if (listing->count > tree->engine->page_count)
        return -EUCLEAN;
    if (listing->count + count > listing->capacity) {
        uint32_t *grown = realloc(listing->pages, (2 * listing->capacity + count) * sizeof(*grown));
        if (!grown)
            return -ENOMEM;
        listing->pages = grown;
        listing->capacity = 2 * listing->capacity + count;
    }
    for (uint32_t i = 0; i < count; i++)
        listing->pages[listing->count++] = first + i;
    return 0;
}

static int load_child(const struct rtree *tree, const struct node *parent, uint32_t slot,
                      struct node *child)
{
    struct rtree_entry entry;
    if (!entry_load(tree, parent, slot, &entry))
        return -EUCLEAN;
    node_reconcile(tree, entry.ino_or_page);
    return node_load(tree, entry.ino_or_page, parent->level - 1, child);
}

static bool node_has_entry(const struct rtree *tree, const struct node *node,
                           const struct rtree_entry *entry)
{
    uint64_t size = node->level ? offsetof(struct rtree_entry, box) : tree->entry_bytes;
    for_each_slot (slot, node)
        if (!memcmp(get_entry(tree, node, slot), entry, size))
            return true;
    return false;
}

/* Recovers `node`, which has version 0, by removing each entry that a sibling also has. That
 * completes an interrupted split, and undoes an interrupted merge. */
static int recover_node(const struct rtree *tree, const struct node *parent, struct node *node)
{
    struct state state = node->state;
    for_each_slot (other, parent) {
        struct node sibling;
        int error = load_child(tree, parent, other, &sibling);
        if (error)
            return error;
        for_each_slot (slot, node)
            if (sibling.page != node->page &&
                node_has_entry(tree, &sibling, get_entry(tree, node, slot)))
                state_set(&state, slot, false);
    }
    return node_publish(tree, node, state, false);
}

static int walk_subtree(const struct rtree *tree, const struct node *parent, struct node *node,
                        bool recovers, struct rtree_pages *listing)
{
    int result = recovers ? node_redo_log(tree, node) : 0;
    listing->recovered_nodes += result > 0 || (recovers && !state_get_version(&node->state));
    if (result >= 0 && recovers && !state_get_version(&node->state))
        result = recover_node(tree, parent, node);
    if (result < 0 || (result = add_pages(tree, listing, node->page, tree->node_pages)))
        return result;
    /* The nodes of an upgraded pool gain their state checksums here. */
    if (recovers && node_rank_head(page_at(tree->media, node->page), page_offset(node->page),
                                   tree) == HEAD_HAS_NO_CHECKSUM)
        node_store_checksums(tree, node, &node->state);
    if (listing->checks_entries) {
        tree->shadows[node->page].verified = 0;
        if (!node_verify_locked(tree, node))
            return -EUCLEAN;
    }
    if (!node->level) {
        listing->entries += node_count_entries(node);
        return 0;
    }
    for_each_slot (slot, node) {
        struct node child;
        if ((result = load_child(tree, node, slot, &child)) ||
            (result = walk_subtree(tree, node, &child, recovers, listing)))
            return result;
    }
    return 0;
}

static int load_root(const struct rtree *tree, struct node *root)
{
    uint32_t page;
    int error = load_root_page(tree, &page);
    if (error)
        return error;
    node_reconcile(tree, page);
    return node_load(tree, page, ANY_LEVEL, root);
}

static int check_subtree_empty(const struct rtree *tree, const struct node *node, uint64_t *visits)
{
    int result = ++*visits > tree->engine->page_count ? -EUCLEAN : 1;
    for_each_slot (slot, node) {
        struct node child;
        if (result != 1 || !node->level)
            return MIN(result, 0);
        if (!(result = load_child(tree, node, slot, &child)))
            result = check_subtree_empty(tree, &child, visits);
    }
    return result;
}

int rtree_is_empty(struct rtree *tree)
{
    struct node root;
    int error = load_root(tree, &root);
    return error ? error : check_subtree_empty(tree, &root, &(uint64_t){0});
}

int rtree_walk(struct rtree *tree, bool recovers, struct rtree_pages *listing)
{
    struct node root;
    struct rtree_anchor anchor;
    if (listing->checks_entries && anchor_load(tree->engine, tree->anchor_page, &anchor))
        return -EUCLEAN;
    int error = add_pages(tree, listing, tree->anchor_page, 1);
    if (error || (error = load_root(tree, &root)))
        return error;
    return walk_subtree(tree, &(struct node){0}, &root, recovers, listing);
}

void rtree_pages_free(struct rtree_pages *listing)
{
    free(listing->pages);
    *listing = (struct rtree_pages){0};
}

int rtree_free_pages(struct rtree *tree)
{
    struct rtree_pages listing = {0};
    int error = rtree_walk(tree, false, &listing);
    page_lock(tree, tree->anchor_page, true);
    tree->is_freed = true;
    page_unlock(tree, tree->anchor_page, true);
    struct extent run = {0};
    for (uint64_t i = 0; i < listing.count && !error; i++)
        space_free_later(tree->engine, &run, listing.pages[i]);
    space_free_flush(tree->engine, &run);
    rtree_pages_free(&listing);
    return error;
}
