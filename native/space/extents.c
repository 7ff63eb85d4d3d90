/* A treap ordered by first page, in which each node records the longest extent of its subtree. */
#include "space/extents.h"

#include "base/ranges.h"
#include "debug/assertions.h"

#include <errno.h>
#include <stdbool.h>

enum direction {
    LOWER,
    HIGHER,
};

struct node {
    struct extent extent;
    uint32_t longest;
    arena_ref children[2];
};

static struct node *get_node(const struct arena *arena, arena_ref ref)
{
    return arena_at(arena, ref);
}

static uint64_t compute_priority(arena_ref ref)
{
    uint64_t mixed = ref * UINT64_C(0x9e3779b97f4a7c15);
    return (mixed ^ mixed >> 32) * UINT64_C(0xd6e8feb86659fd93);
}

static uint32_t get_longest(const struct arena *arena, arena_ref ref)
{
    return ref ? get_node(arena, ref)->longest : 0;
}

static arena_ref update_longest(const struct arena *arena, arena_ref ref)
{
    struct node *node = get_node(arena, ref);
    node->longest = node->extent.count;
    for (int direction = LOWER; direction <= HIGHER; direction++)
        if (get_longest(arena, node->children[direction]) > node->longest)
            node->longest = get_longest(arena, node->children[direction]);
    return ref;
}

static arena_ref join_subtrees(const struct arena *arena, arena_ref lower, arena_ref higher)
{
    if (!lower || !higher)
        return lower | higher;
    if (compute_priority(lower) > compute_priority(higher)) {
        arena_ref *child = &get_node(arena, lower)->children[HIGHER];
        *child = join_subtrees(arena, *child, higher);
        return update_longest(arena, lower);
    }
    arena_ref *child = &get_node(arena, higher)->children[LOWER];
    *child = join_subtrees(arena, lower, *child);
    return update_longest(arena, higher);
}

static void split_subtree(const struct arena *arena, arena_ref ref, uint32_t page, arena_ref *lower,
                          arena_ref *higher)
{
    if (!ref) {
        *lower = *higher = 0;
        return;
    }
    struct node *node = get_node(arena, ref);
    if (node->extent.first_page < page) {
        *lower = ref;
        split_subtree(arena, node->children[HIGHER], page, &node->children[HIGHER], higher);
    } else {
        *higher = ref;
        split_subtree(arena, node->children[LOWER], page, lower, &node->children[LOWER]);
    }
    update_longest(arena, ref);
}

static arena_ref add_node(const struct arena *arena, arena_ref ref, arena_ref new_node)
{
    struct node *node = get_node(arena, new_node);
    if (!ref || compute_priority(new_node) > compute_priority(ref)) {
        split_subtree(arena, ref, node->extent.first_page, &node->children[LOWER],
                      &node->children[HIGHER]);
        return update_longest(arena, new_node);
    }
    struct node *parent = get_node(arena, ref);
    arena_ref *child = &parent->children[parent->extent.first_page < node->extent.first_page];
    *child = add_node(arena, *child, new_node);
    return update_longest(arena, ref);
}

/* Replaces the extent that starts at `page` by `extent`, which must sort at the same position. An
 * empty `extent` removes the node. Returns the new root of the subtree. */
static arena_ref replace_extent(const struct arena *arena, arena_ref ref, uint32_t page,
                                struct extent extent)
{
    ASSERT(ref);
    struct node *node = get_node(arena, ref);
    if (node->extent.first_page != page) {
        arena_ref *child = &node->children[node->extent.first_page < page];
        *child = replace_extent(arena, *child, page, extent);
    } else if (extent.count) {
        node->extent = extent;
    } else {
        arena_ref remainder = join_subtrees(arena, node->children[LOWER], node->children[HIGHER]);
        arena_free(arena, ref, sizeof(*node));
        return remainder;
    }
    return update_longest(arena, ref);
}

int extents_insert(const struct arena *arena, struct extent_tree *tree, struct extent extent)
{
    ASSERT(extent.count > 0);
    struct extent before = {0}, after = {0};
    for (arena_ref ref = tree->root; ref;) {
        struct node *node = get_node(arena, ref);
        bool is_before = node->extent.first_page < extent.first_page;
        *(is_before ? &before : &after) = node->extent;
        ref = node->children[is_before];
    }
    uint32_t end = extent.first_page + extent.count, before_end = before.first_page + before.count;
    if (before_end > extent.first_page || (after.count && end > after.first_page))
        return -EUCLEAN;

    bool joins_before = before.count && before_end == extent.first_page;
    bool joins_after = after.count && end == after.first_page;
    if (joins_after) {
        extent.count += after.count;
        tree->root = replace_extent(arena, tree->root, after.first_page,
                                    joins_before ? (struct extent){0} : extent);
    }
    if (joins_before) {
        before.count += extent.count;
        tree->root = replace_extent(arena, tree->root, before.first_page, before);
    }
    if (joins_before || joins_after)
        return 0;
    arena_ref new_node = arena_alloc(arena, sizeof(struct node));
    if (!new_node)
        return -ENOMEM;
    get_node(arena, new_node)->extent = extent;
    tree->root = add_node(arena, tree->root, new_node);
    return 0;
}

struct extent extents_take(const struct arena *arena, struct extent_tree *tree, uint32_t max_count)
{
    uint32_t count = MIN(max_count, get_longest(arena, tree->root));
    if (!count)
        return (struct extent){0};
    struct node *node = get_node(arena, tree->root);
    for (;;) {
        bool fits_lower = get_longest(arena, node->children[LOWER]) >= count;
        if (!fits_lower && node->extent.count >= count)
            break;
        node = get_node(arena, node->children[fits_lower ? LOWER : HIGHER]);
    }
    struct extent source = node->extent;
    struct extent remainder = {source.first_page + count, source.count - count};
    tree->root = replace_extent(arena, tree->root, source.first_page, remainder);
    return (struct extent){source.first_page, count};
}

static struct extent find_run(const struct arena *arena, arena_ref ref, uint32_t count,
                              uint32_t alignment)
{
    if (get_longest(arena, ref) < count)
        return (struct extent){0};
    const struct node *node = get_node(arena, ref);
    struct extent extent = node->extent,
                  lower = find_run(arena, node->children[LOWER], count, alignment);
    if (lower.count)
        return lower;
    if (align_up(extent.first_page, alignment) + count <=
        (uint64_t)extent.first_page + extent.count)
        return extent;
    return find_run(arena, node->children[HIGHER], count, alignment);
}

/* Removes `part` from `whole`, which is an extent of `tree`. Returns false, with `tree` unchanged,
 * if the arena is full. */
static bool remove_part(const struct arena *arena, struct extent_tree *tree, struct extent whole,
                        struct extent part)
{
    ASSERT(part.first_page >= whole.first_page);
    ASSERT(range_is_within(part.first_page - whole.first_page, part.count, whole.count));
    uint32_t end = part.first_page + part.count;
    struct extent head = {whole.first_page, part.first_page - whole.first_page};
    struct extent tail = {end, whole.first_page + whole.count - end};
    tree->root = replace_extent(arena, tree->root, whole.first_page, head.count ? head : tail);
    if (!head.count || !tail.count || !extents_insert(arena, tree, tail))
        return true;
    tree->root = replace_extent(arena, tree->root, whole.first_page, whole);
    return false;
}

struct extent extents_take_run(const struct arena *arena, struct extent_tree *tree, uint32_t count,
                               uint32_t alignment)
{
    struct extent source = find_run(arena, tree->root, count, alignment);
    struct extent run = {(uint32_t)align_up(source.first_page, alignment), count};
    return source.count && remove_part(arena, tree, source, run) ? run : (struct extent){0};
}

uint64_t extents_list(const struct arena *arena, const struct extent_tree *tree,
                      struct extent *listed, uint64_t count, uint64_t capacity)
{
    if (!tree->root)
        return count;
    const struct node *node = get_node(arena, tree->root);
    count =
        extents_list(arena, &(struct extent_tree){node->children[LOWER]}, listed, count, capacity);
    if (count < capacity)
        listed[count] = node->extent;
    return extents_list(arena, &(struct extent_tree){node->children[HIGHER]}, listed, count + 1,
                        capacity);
}
