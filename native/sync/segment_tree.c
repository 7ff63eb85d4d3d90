#include "sync/segment_tree.h"

#include "base/ranges.h"

#include <errno.h>

enum {
    FANOUT_SHIFT = 8,
    FANOUT = 1 << FANOUT_SHIFT,
};

/* A node of height 0 is FANOUT lock words, and any other is FANOUT branches. */
struct branch {
    _Atomic arena_ref child;
    lock_word cover;
};

static uint64_t get_node_bytes(unsigned height)
{
    return FANOUT * (height ? sizeof(struct branch) : sizeof(lock_word));
}

/* Returns the number of segments under one entry of a node of `height`. */
static uint64_t get_entry_span(unsigned height)
{
    return UINT64_C(1) << (height * FANOUT_SHIFT);
}

static unsigned get_entry_index(uint64_t segment, unsigned height)
{
    return (segment >> (height * FANOUT_SHIFT)) % FANOUT;
}

/* Returns `end`, limited to the end of the entry that contains `start`. */
static uint64_t get_entry_end(uint64_t start, uint64_t end, unsigned height)
{
    return MIN(end, (start | (get_entry_span(height) - 1)) + 1);
}

/* The root at index i has height i. */
static unsigned get_root_index(uint64_t segment)
{
    ASSERT(segment >= INLINE_SEGMENTS);
    return (63 - __builtin_clzll(segment)) / FANOUT_SHIFT;
}

static void *get_or_create_node(const struct arena *arena, struct segment_tree *tree,
                                _Atomic arena_ref *link, unsigned height)
{
    arena_ref node = atomic_load(link);
    if (node)
        return arena_at(arena, node);
    arena_ref fresh = arena_alloc(arena, get_node_bytes(height));
    if (!fresh)
        return NULL;
    if (atomic_compare_exchange_strong(link, &node, fresh)) {
        tree->node_bytes += get_node_bytes(height);
        return arena_at(arena, fresh);
    }
    arena_free(arena, fresh, get_node_bytes(height));
    return arena_at(arena, node);
}

/* A missing node has no holders, so a long range allocates only along its two edges. */
static int drain_node(const struct arena *arena, arena_ref node, unsigned height,
                      struct claim claim)
{
    if (!node)
        return 0;
    if (height == 0)
        return words_drain(arena_at(arena, node), FANOUT, claim);
    struct branch *branches = arena_at(arena, node);
    int error = 0;
    for (unsigned i = 0; i < FANOUT && !error; i++) {
        error = word_drain(&branches[i].cover, claim);
        if (!error)
            error = drain_node(arena, atomic_load(&branches[i].child), height - 1, claim);
    }
    return error;
}

static void release_node(const struct arena *arena, _Atomic arena_ref *link, unsigned height,
                         uint64_t start, uint64_t end, bool exclusive)
{
    ASSERT(atomic_load(link) && start <= end);
    void *node = arena_at(arena, atomic_load(link));
    if (height == 0) {
        words_release((lock_word *)node + get_entry_index(start, 0), end - start, exclusive);
        return;
    }
    for (uint64_t segment_index = start, next; segment_index < end; segment_index = next) {
        struct branch *branch = (struct branch *)node + get_entry_index(segment_index, height);
        next = get_entry_end(segment_index, end, height);
        if (next - segment_index == get_entry_span(height))
            word_release(&branch->cover, exclusive);
        else
            release_node(arena, &branch->child, height - 1, segment_index, next, exclusive);
    }
}

static int acquire_node(const struct arena *arena, struct segment_tree *tree,
                        _Atomic arena_ref *link, unsigned height, uint64_t start, uint64_t end,
                        struct claim claim);

static int acquire_whole_branch(const struct arena *arena, struct branch *branch, unsigned height,
                                struct claim claim)
{
    int error = word_acquire(&branch->cover, claim);
    if (error)
        return error;
    error = drain_node(arena, atomic_load(&branch->child), height - 1, claim);
    if (error)
        word_release(&branch->cover, claim.exclusive);
    return error;
}

static int acquire_part_of_branch(const struct arena *arena, struct segment_tree *tree,
                                  struct branch *branch, unsigned height, uint64_t start,
                                  uint64_t end, struct claim claim)
{
    int error = acquire_node(arena, tree, &branch->child, height - 1, start, end, claim);
    if (error || !word_conflicts(atomic_load(&branch->cover), claim.exclusive))
        return error;
    release_node(arena, &branch->child, height - 1, start, end, claim.exclusive);
    error = word_acquire(&branch->cover, claim);
    if (error)
        return error;
    error = acquire_node(arena, tree, &branch->child, height - 1, start, end, claim);
    word_release(&branch->cover, claim.exclusive);
    return error;
}

static int acquire_node(const struct arena *arena, struct segment_tree *tree,
                        _Atomic arena_ref *link, unsigned height, uint64_t start, uint64_t end,
                        struct claim claim)
{
    void *node = get_or_create_node(arena, tree, link, height);
    if (!node)
        return -ENOMEM;
    if (height == 0)
        return words_acquire((lock_word *)node + get_entry_index(start, 0), end - start, claim);
    for (uint64_t segment_index = start, next; segment_index < end; segment_index = next) {
        struct branch *branch = (struct branch *)node + get_entry_index(segment_index, height);
        next = get_entry_end(segment_index, end, height);
        int error =
            next - segment_index == get_entry_span(height)
                ? acquire_whole_branch(arena, branch, height, claim)
                : acquire_part_of_branch(arena, tree, branch, height, segment_index, next, claim);
        if (error) {
            release_node(arena, link, height, start, segment_index, claim.exclusive);
            return error;
        }
    }
    return 0;
}

lock_word *segment_tree_try_one(const struct arena *arena, struct segment_tree *tree,
                                uint64_t segment, bool exclusive)
{
    if (segment < INLINE_SEGMENTS) {
        lock_word *word = &tree->first_words[segment];
        return word_try_acquire(word, exclusive) ? word : NULL;
    }
    unsigned top = get_root_index(segment);
    struct branch *path[SEGMENT_TREE_ROOTS];
    arena_ref node = atomic_load(&tree->roots[top]);
    for (unsigned height = top; height > 0 && node; height--) {
        path[height] = (struct branch *)arena_at(arena, node) + get_entry_index(segment, height);
        node = atomic_load(&path[height]->child);
    }
    lock_word *word = (lock_word *)arena_at(arena, node) + get_entry_index(segment, 0);
    if (!node || !word_try_acquire(word, exclusive))
        return NULL;
    uint32_t covers = 0;
    for (unsigned height = top; height > 0; height--)
        covers |= atomic_load(&path[height]->cover);
    if (!word_conflicts(covers, exclusive))
        return word;
    word_release(word, exclusive);
    return NULL;
}

/* Where a range leaves the inline words or the root that holds `start`. */
static uint64_t root_end(uint64_t start, uint64_t end)
{
    uint64_t limit =
        start < INLINE_SEGMENTS ? INLINE_SEGMENTS : get_entry_span(get_root_index(start) + 1);
    return MIN(end, limit);
}

int segment_tree_acquire(const struct arena *arena, struct segment_tree *tree, uint64_t start,
                         uint64_t end, struct claim claim)
{
    for (uint64_t segment_index = start, next; segment_index < end; segment_index = next) {
        next = root_end(segment_index, end);
        int error =
            segment_index < INLINE_SEGMENTS
                ? words_acquire(&tree->first_words[segment_index], next - segment_index, claim)
                : acquire_node(arena, tree, &tree->roots[get_root_index(segment_index)],
                               get_root_index(segment_index), segment_index, next, claim);
        if (error) {
            segment_tree_release(arena, tree, start, segment_index, claim.exclusive);
            return error;
        }
    }
    return 0;
}

void segment_tree_release(const struct arena *arena, struct segment_tree *tree, uint64_t start,
                          uint64_t end, bool exclusive)
{
    for (uint64_t segment_index = start, next; segment_index < end; segment_index = next) {
        next = root_end(segment_index, end);
        if (segment_index < INLINE_SEGMENTS)
            words_release(&tree->first_words[segment_index], next - segment_index, exclusive);
        else
            release_node(arena, &tree->roots[get_root_index(segment_index)],
                         get_root_index(segment_index), segment_index, next, exclusive);
    }
}

static void free_subtree(const struct arena *arena, arena_ref node, unsigned height)
{
    if (!node)
        return;
    const struct branch *branches = arena_at(arena, node);
    for (unsigned i = 0; height > 0 && i < FANOUT; i++)
        free_subtree(arena, branches[i].child, height - 1);
    arena_free(arena, node, get_node_bytes(height));
}

void segment_tree_destroy(const struct arena *arena, struct segment_tree *tree)
{
    for (unsigned height = 0; height < SEGMENT_TREE_ROOTS; height++)
        free_subtree(arena, tree->roots[height], height);
}
