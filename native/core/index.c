#include "core/index.h"

/* A link is one word. From the high bits down, it holds the node's arena offset, the number of the
 * first leaf under the node, and the node's height. */
enum {
    BRANCH_BITS = 6,
    BRANCHES = 1 << BRANCH_BITS,
    HEIGHT_BITS = 3,
    OFFSET_SHIFT = HEIGHT_BITS + 32 - LEAF_BITS,
    NODE_ALIGNMENT = LEAF_SLOTS * sizeof(uint64_t),
};
_Static_assert(ARENA_MAX_BYTES / NODE_ALIGNMENT <= UINT64_C(1) << (64 - OFFSET_SHIFT),
               "a link holds any arena offset");

static int get_height(uint64_t link)
{
    return link % (1 << HEIGHT_BITS);
}

static uint64_t get_first_key(uint64_t link)
{
    return link % (UINT64_C(1) << OFFSET_SHIFT) >> HEIGHT_BITS << LEAF_BITS;
}

static arena_ref get_node_ref(uint64_t link)
{
    return (link >> OFFSET_SHIFT) * NODE_ALIGNMENT;
}

static _Atomic uint64_t *get_node(const struct arena *arena, uint64_t link)
{
    return arena_at(arena, get_node_ref(link));
}

/* A node of `height` covers 2 to the power of the result keys. */
static int count_key_bits(int height)
{
    return LEAF_BITS + height * BRANCH_BITS;
}

static int count_slot_bits(int height)
{
    return height ? count_key_bits(height - 1) : 0;
}

static uint64_t count_slots(int height)
{
    return height ? BRANCHES : LEAF_SLOTS;
}

static uint64_t get_node_bytes(int height)
{
    return count_slots(height) * sizeof(uint64_t);
}

static bool is_key_covered(uint64_t link, uint64_t key)
{
    return link && !((key ^ get_first_key(link)) >> count_key_bits(get_height(link)));
}

/* Replaces `old_link` by the lowest node that covers both that link and `key`, unless another
 * thread changes `*link` first. Returns false if the arena is full. */
static bool install_node(struct index_cursor *cursor, _Atomic uint64_t *link, uint64_t old_link,
                         uint64_t key)
{
    ASSERT(!is_key_covered(old_link, key));
    int height = 0;
    while (old_link && (key ^ get_first_key(old_link)) >> count_key_bits(height))
        height++;
    arena_ref node = arena_alloc(cursor->arena, get_node_bytes(height));
    if (!node)
        return false;
    uint64_t first_leaf = key >> count_key_bits(height) << (count_key_bits(height) - LEAF_BITS);
    uint64_t new_link = node / NODE_ALIGNMENT << OFFSET_SHIFT | first_leaf << HEIGHT_BITS | height;
    if (old_link)
        get_node(cursor->arena,
                 new_link)[(get_first_key(old_link) >> count_slot_bits(height)) % BRANCHES] =
            old_link;
    if (atomic_compare_exchange_strong(link, &old_link, new_link))
        cursor->index->bytes += get_node_bytes(height);
    else
        arena_free(cursor->arena, node, get_node_bytes(height));
    return true;
}

_Atomic uint64_t *index_find_leaf(struct index_cursor *cursor, uint64_t key, bool create)
{
    for (_Atomic uint64_t *slot = &cursor->index->root;;) {
        uint64_t link = load_acquire(slot);
        int height = get_height(link);
        if (!is_key_covered(link, key)) {
            if (!create || !install_node(cursor, slot, link, key))
                return NULL;
        } else if (height) {
            slot = &get_node(cursor->arena, link)[(key >> count_key_bits(height - 1)) % BRANCHES];
        } else {
            return get_node(cursor->arena, link);
        }
    }
}

/* Children lie anywhere in the arena, so a scan would otherwise miss the cache for each in turn. */
static void prefetch_children(const struct arena *arena, _Atomic uint64_t *node)
{
    for (int i = 0; i < BRANCHES; i++) {
        uint64_t child = load_relaxed(&node[i]);
        for (int offset = 0; child && offset < NODE_ALIGNMENT; offset += CACHE_LINE)
            __builtin_prefetch((char *)get_node(arena, child) + offset);
    }
}

static uint64_t search_subtree(struct index_cursor *cursor, uint64_t link, uint64_t key)
{
    int height = get_height(link);
    uint64_t base = get_first_key(link);
    _Atomic uint64_t *node = get_node(cursor->arena, link);
    if (height && key <= base)
        prefetch_children(cursor->arena, node);
    for (uint64_t i = key > base ? (key - base) >> count_slot_bits(height) : 0;
         i < count_slots(height); i++) {
        uint64_t child = load_acquire(&node[i]);
        if (child && !height) {
            cursor->leaf = node;
            cursor->leaf_number = base / LEAF_SLOTS;
            return base + i;
        }
        uint64_t next_key = child ? search_subtree(cursor, child, key) : INDEX_END;
        if (next_key < INDEX_END)
            return next_key;
    }
    return INDEX_END;
}

uint64_t index_find_next(struct index_cursor *cursor, uint64_t key)
{
    for (; cursor->leaf && cursor->leaf_number == key / LEAF_SLOTS; key++)
        if (load_relaxed(&cursor->leaf[key % LEAF_SLOTS]))
            return key;
    uint64_t root = load_acquire(&cursor->index->root);
    return root ? search_subtree(cursor, root, key) : INDEX_END;
}

static void prune_subtree(struct index_cursor *cursor, _Atomic uint64_t *slot, uint64_t first_key,
                          uint64_t end_key)
{
    uint64_t link = load_relaxed(slot), in_use = 0;
    int height = get_height(link);
    if (!link || get_first_key(link) >= end_key ||
        get_first_key(link) + (UINT64_C(1) << count_key_bits(height)) <= first_key)
        return;
    _Atomic uint64_t *node = get_node(cursor->arena, link);
    for (uint64_t i = 0; i < count_slots(height); i++) {
        if (height)
            prune_subtree(cursor, &node[i], first_key, end_key);
        in_use |= load_relaxed(&node[i]);
    }
    if (!in_use) {
        arena_free(cursor->arena, get_node_ref(link), get_node_bytes(height));
        cursor->index->bytes -= get_node_bytes(height);
        store_relaxed(slot, 0);
    }
}

void index_prune(struct index_cursor *cursor, uint64_t first_key, uint64_t end_key)
{
    prune_subtree(cursor, &cursor->index->root, first_key, end_key);
    cursor->leaf = NULL;
}

static void destroy_subtree(const struct arena *arena, uint64_t link)
{
    if (!link)
        return;
    for (int i = 0; get_height(link) && i < BRANCHES; i++)
        destroy_subtree(arena, load_relaxed(&get_node(arena, link)[i]));
    arena_free(arena, get_node_ref(link), get_node_bytes(get_height(link)));
}

void index_destroy(const struct arena *arena, struct index *index)
{
    destroy_subtree(arena, index->root);
    index->root = 0;
    index->bytes = 0;
}
