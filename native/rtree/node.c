#include "rtree/node.h"

#include "space/space.h"

#include <stddef.h>
#include <stdlib.h>

#define IDENTITY_BYTES                                                                             \
    (offsetof(struct rtree_node, state_checksums) - offsetof(struct rtree_node, checksum))
#define LOG_IS_LIVE (UINT64_C(1) << 32)

uint32_t node_count_entries(const struct node *node)
{
    uint32_t count = (uint32_t)__builtin_popcountll(node->state.words[0] >> FIRST_SLOT_BIT);
    for (int i = 1; i < RTREE_STATE_WORDS; i++)
        count += node->state.words[i] ? (uint32_t)__builtin_popcountll(node->state.words[i]) : 0;
    return count;
}

/* The seed is the tree's id and not the offset, so that an entry moves unchanged. An inner entry's
 * checksum excludes its box, which changes in place. */
uint32_t rtree_compute_entry_checksum(const struct rtree *tree, const struct rtree_entry *entry,
                                      bool is_leaf)
{
    uint64_t size = is_leaf ? tree->entry_bytes : offsetof(struct rtree_entry, box);
    return checksum_after_first(tree->id, entry, size);
}

bool entry_load(const struct rtree *tree, const struct node *node, uint32_t slot,
                struct rtree_entry *entry)
{
    *entry = (struct rtree_entry){0};
    load_words(tree->media, get_entry_offset(tree, node->page, slot), entry, tree->entry_bytes);
    return entry->checksum == rtree_compute_entry_checksum(tree, entry, node->level == 0);
}

struct rtree_entry create_child_entry(const struct rtree *tree, const struct node *child)
{
    struct rtree_entry entry = {.ino_or_page = child->page};
    struct box box = node_compute_box(tree, child);
    memcpy(entry.box, box.sides, sizeof(box));
    entry.checksum = rtree_compute_entry_checksum(tree, &entry, false);
    return entry;
}

static uint32_t compute_identity_checksum(uint32_t page, const struct rtree_node *head)
{
    return checksum_after_first(get_offset_seed(page_offset(page)), &head->checksum,
                                IDENTITY_BYTES);
}

static bool state_is_valid(const struct rtree *tree, const struct node *node)
{
    bool is_leaf = node->state.words[0] & LEAF_BIT;
    return is_leaf == (node->level == 0) &&
           state_find_slot(&node->state, tree->width, true) == NO_SLOT;
}

static uint64_t get_log_offset(uint32_t page)
{
    return page_offset(page) + offsetof(struct rtree_node, logged_state);
}

static uint64_t compute_log_mark(uint32_t page, const void *state)
{
    return LOG_IS_LIVE | crc32c(get_offset_seed(get_log_offset(page)), state, sizeof(struct state));
}

/* The checksum covers only whether the version is 0, so that one store changes everything that it
 * covers. */
static uint32_t compute_state_checksum(uint32_t page, struct state state)
{
    state.words[0] = (state.words[0] & ~(uint64_t)VERSION_MASK) |
                     (uint64_t)(state_get_version(&state) > 0) << VERSION_SHIFT;
    return crc32c(get_offset_seed(page_offset(page)), &state, sizeof(state));
}

static bool has_checksum_of(uint32_t page, const struct rtree_node *head, const uint64_t *words)
{
    struct state state;
    memcpy(state.words, words, sizeof(state));
    uint32_t checksum = compute_state_checksum(page, state);
    return head->state_checksums[0] == checksum || head->state_checksums[1] == checksum;
}

static uint64_t validate_identity(const void *copy, uint64_t offset, const void *tree)
{
    struct rtree_node head;
    memcpy(&head.checksum, copy, IDENTITY_BYTES);
    return head.checksum == compute_identity_checksum((uint32_t)(offset / PAGE_BYTES), &head) &&
           head.magic == RTREE_NODE_MAGIC && head.tree_id == ((const struct rtree *)tree)->id;
}

uint64_t node_rank_head(const void *copy, uint64_t offset, const void *tree)
{
    const struct rtree_node *head = copy;
    struct node node = {(uint32_t)(offset / PAGE_BYTES), head->level, {{0}}};
    memcpy(node.state.words, head->state, sizeof(head->state));
    if (!validate_identity(&head->checksum, offset, tree) || !state_is_valid(tree, &node))
        return HEAD_IS_DAMAGED;
    if (head->log_mark && head->log_mark == compute_log_mark(node.page, head->logged_state))
        return HEAD_HAS_LIVE_LOG;
    if (!head->state_checksums[0] && !head->state_checksums[1])
        return HEAD_HAS_NO_CHECKSUM;
    return has_checksum_of(node.page, head, head->state) ? HEAD_IS_VALID : HEAD_IS_DAMAGED;
}

static bool is_at_level(uint32_t actual, uint32_t level)
{
    return level == ANY_LEVEL ? actual < MAX_LEVELS : actual == level;
}

int node_load(const struct rtree *tree, uint32_t page, uint32_t level, struct node *node)
{
    if (!pages_are_valid(tree->engine, page, tree->node_pages))
        return -EUCLEAN;
    struct rtree_node head;
    head.log_mark = 0;
    /* Only a state of several words is ever logged. */
    load_words(tree->media, page_offset(page), &head,
               tree->state_words > 1 ? sizeof(head) : offsetof(struct rtree_node, logged_state));
    *node = (struct node){.page = page, .level = head.level};
    memcpy(node->state.words, head.state, sizeof(head.state));
    if (!node_rank_head(&head, page_offset(page), tree) || !is_at_level(head.level, level))
        return -EUCLEAN;
    /* Zeros read from a bad later page would look like boxes that nothing intersects. */
    for (uint32_t i = 1; i < tree->node_pages; i++)
        if (!media_probe(tree->media, page_offset(page + i)))
            return -EUCLEAN;
    return 0;
}

static uint64_t get_root_offset(const struct rtree *tree)
{
    return page_offset(tree->anchor_page) + offsetof(struct rtree_anchor, root_page);
}

int load_root_page(const struct rtree *tree, uint32_t *page)
{
    bool is_valid = load_sealed(tree->media, get_root_offset(tree), page) &&
                    pages_are_valid(tree->engine, *page, tree->node_pages);
    return is_valid ? 0 : -EUCLEAN;
}

struct box node_compute_box(const struct rtree *tree, const struct node *node)
{
    struct box box = {0};
    uint32_t first = state_find_slot(&node->state, 0, true);
    if (first != NO_SLOT)
        memcpy(box.sides, get_entry(tree, node, first)->box, 2 * tree->dimensions * sizeof(double));
    for_each_slot (slot, node)
        box_include(box.sides, get_entry(tree, node, slot)->box, tree->dimensions);
    return box;
}

uint32_t node_find_child(const struct rtree *tree, const struct node *parent, uint32_t page)
{
    for_each_slot (slot, parent)
        if (get_entry(tree, parent, slot)->ino_or_page == page)
            return slot;
    return NO_SLOT;
}

void page_lock(const struct rtree *tree, uint32_t page, bool exclusive)
{
    static const _Atomic uint32_t never;
    word_acquire(&tree->shadows[page].lock, (struct claim){exclusive, &never});
}

void page_unlock(const struct rtree *tree, uint32_t page, bool exclusive)
{
    word_release(&tree->shadows[page].lock, exclusive);
}

/* Validates the node before locking it, so that a damaged pointer cannot lead to a lock that the
 * caller holds. */
static int lock_node(const struct rtree *tree, uint32_t page, uint32_t level, struct node *node)
{
    if (!pages_are_valid(tree->engine, page, tree->node_pages))
        return -EUCLEAN;
    uint64_t offset = page_offset(page) + offsetof(struct rtree_node, checksum);
    mirror_reconcile(tree->media, offset, IDENTITY_BYTES, validate_identity, tree);
    struct rtree_node head;
    load_words(tree->media, offset, &head.checksum, IDENTITY_BYTES);
    if (!validate_identity(&head.checksum, offset, tree) || !is_at_level(head.level, level))
        return -EUCLEAN;
    page_lock(tree, page, true);
    node_reconcile(tree, page);
    int error = node_load(tree, page, level, node);
    if (error)
        page_unlock(tree, page, true);
    return error;
}

int lock_root(const struct rtree *tree, struct node *root)
{
    uint32_t page;
    int error = load_root_page(tree, &page);
    return error ? error : lock_node(tree, page, ANY_LEVEL, root);
}

int lock_child(const struct rtree *tree, const struct node *parent, uint32_t slot,
               struct node *child)
{
    ASSERT(parent->level > 0);
    struct rtree_entry entry;
    if (slot >= tree->width || !entry_load(tree, parent, slot, &entry))
        return -EUCLEAN;
    return lock_node(tree, entry.ino_or_page, parent->level - 1, child);
}

static bool is_usable(const struct engine *engine, struct extent extent, uint32_t pages)
{
    for (uint32_t i = 0; i < extent.count; i++)
        if (!media_probe(engine->media, page_offset(extent.first_page + i)))
            return false;
    return extent.count == pages;
}

/* Allocates `pages` contiguous, readable pages, or returns an empty extent. The allocator returns
 * what its nearest shard has, so unusable extents are retained until the end, which moves it on to
 * other shards. */
static struct extent allocate_contiguous(struct engine *engine, uint32_t pages)
{
    struct extent extent, *unusable = NULL, *grown;
    uint64_t count = 0;
    while (!is_usable(engine, extent = space_take(engine, pages), pages)) {
        if ((grown = realloc(unusable, (count + 1) * sizeof(*unusable))))
            unusable = grown;
        if (!grown || space_charge(engine, extent.count, CHARGE_GROWTH)) {
            space_refund(engine, pages - extent.count);
            space_free(engine, extent);
            extent.count = 0;
            break;
        }
        unusable[count++] = extent;
    }
    while (count)
        space_free(engine, unusable[--count]);
    free(unusable);
    return extent;
}

int node_allocate(const struct rtree *tree, uint32_t level, bool may_use_reserve, struct node *node)
{
    ASSERT(level < MAX_LEVELS);
    struct engine *engine = tree->engine;
    int error =
        space_charge(engine, tree->node_pages, may_use_reserve ? CHARGE_BORROWED : CHARGE_GROWTH);
    if (error)
        return error;
    struct extent extent = allocate_contiguous(engine, tree->node_pages);
    if (!extent.count)
        return -ENOSPC;
    *node = (struct node){extent.first_page, level, {{1 << VERSION_SHIFT | (level == 0)}}};
    return 0;
}

void node_store_head(const struct rtree *tree, const struct node *node)
{
    struct rtree_node head = {.magic = RTREE_NODE_MAGIC, .tree_id = tree->id, .level = node->level};
    memcpy(head.state, node->state.words, sizeof(head.state));
    head.checksum = compute_identity_checksum(node->page, &head);
    if (tree->engine->is_format_2)
        head.state_checksums[0] = head.state_checksums[1] =
            compute_state_checksum(node->page, node->state);
    persist_words(tree->media, page_offset(node->page), &head, sizeof(head));
}

void node_free(const struct rtree *tree, uint32_t page)
{
    ASSERT(pages_are_valid(tree->engine, page, tree->node_pages));
    tree->shadows[page].changes++;
    space_free(tree->engine, (struct extent){page, tree->node_pages});
}

void node_append(const struct rtree *tree, const struct node *node, struct state *state,
                 const struct rtree_entry *entry)
{
    uint32_t slot = state_find_slot(state, 0, false);
    persist_words(tree->media, get_entry_offset(tree, node->page, slot), entry, tree->entry_bytes);
    state_set(state, slot, true);
}

/* Stores `state`. Searches must see `changes` increase between two steps, and before a slot or a
 * page is reused. */
static void store_state(const struct rtree *tree, struct node *node, const struct state *state)
{
    /* The version is stored first when it becomes 0, and otherwise last. */
    for (uint32_t step = 0; step < tree->state_words; step++) {
        uint32_t i = state_get_version(state) ? tree->state_words - 1 - step : step;
        if (node->state.words[i] != state->words[i])
            persist_words(tree->media, page_offset(node->page) + i * sizeof(uint64_t),
                          &state->words[i], sizeof(uint64_t));
    }
    node->state = *state;
    tree->shadows[node->page].changes++;
}

void node_store_checksums(const struct rtree *tree, const struct node *node,
                          const struct state *next)
{
    uint32_t checksums[] = {compute_state_checksum(node->page, node->state),
                            compute_state_checksum(node->page, *next)};
    uint64_t offset = page_offset(node->page) + offsetof(struct rtree_node, state_checksums);
    if (tree->engine->is_format_2)
        persist_words(tree->media, offset, checksums, sizeof(checksums));
}

/* Stores the logged `state`. Concurrent searches see version 0, and every entry of both states. */
static int apply_log(const struct rtree *tree, struct node *node, const struct state *state)
{
    struct state both = *state;
    for (uint32_t i = 0; i < tree->state_words; i++)
        both.words[i] |= node->state.words[i];
    both.words[0] &= ~(uint64_t)VERSION_MASK;
    store_state(tree, node, &both);
    store_state(tree, node, state);
    /* The state must be durable before its log is cleared. */
    int error = persist_fence(tree->media);
    if (!error)
        persist_words(tree->media, get_log_offset(node->page) + sizeof(*state), &(uint64_t){0},
                      sizeof(uint64_t));
    return error;
}

/* Returns true unless one atomic store makes the change. Recovery reads from the version only
 * whether it is 0. */
static bool needs_log(const struct rtree *tree, const struct state *old, const struct state *new)
{
    uint32_t changed = ((old->words[0] ^ new->words[0]) & ~(uint64_t)VERSION_MASK) ||
                       !state_get_version(old) != !state_get_version(new);
    for (uint32_t i = 1; i < tree->state_words; i++)
        changed += old->words[i] != new->words[i];
    return changed > 1;
}

int node_publish(const struct rtree *tree, struct node *node, struct state state,
                 bool is_intermediate)
{
    uint64_t version = is_intermediate ? 0 : state_get_version(&node->state) % 0xff + 1;
    state.words[0] = (state.words[0] & ~(uint64_t)VERSION_MASK) | version << VERSION_SHIFT;
    node_store_checksums(tree, node, &state);
    /* Entries and new nodes must be durable before the bits that make them valid. */
    int error = persist_fence(tree->media);
    if (error)
        return error;
    if (needs_log(tree, &node->state, &state)) {
        struct {
            struct state state;
            uint64_t mark;
        } log = {state, compute_log_mark(node->page, &state)};
        persist_words(tree->media, get_log_offset(node->page), &log, sizeof(log));
        /* The log must be durable before the first word changes. */
        if ((error = persist_fence(tree->media)) || (error = apply_log(tree, node, &state)))
            return error;
    } else {
        store_state(tree, node, &state);
    }
    /* The change must be durable before the next depends on it, and before the old state's checksum
     * is replaced. */
    if (!(error = persist_fence(tree->media)))
        node_store_checksums(tree, node, &state);
    return error;
}

int node_redo_log(const struct rtree *tree, struct node *node)
{
    struct node logged = *node;
    load_words(tree->media, get_log_offset(node->page), &logged.state, sizeof(logged.state));
    if (load_word(tree->media, get_log_offset(node->page) + sizeof(logged.state)) !=
        compute_log_mark(node->page, &logged.state))
        return 0;
    if (!state_is_valid(tree, &logged))
        return -EUCLEAN;
    /* Nothing has verified the checksums, which apply again once the log is cleared. */
    node_store_checksums(tree, &logged, &logged.state);
    int error = apply_log(tree, node, &logged.state);
    /* The log must be durably cleared before a later change, which a replay would undo. */
    return error || (error = persist_fence(tree->media)) ? error : 1;
}

int node_set_box(const struct rtree *tree, const struct node *node, uint32_t slot,
                 const struct box *box)
{
    ASSERT(slot < tree->width);
    uint64_t size = 2 * tree->dimensions * sizeof(double);
    if (!memcmp(get_entry(tree, node, slot)->box, box, size))
        return 0;
    if (!box_contains(box->sides, get_entry(tree, node, slot)->box, tree->dimensions))
        ++*get_shrink_counter(tree);
    uint64_t offset = get_entry_offset(tree, node->page, slot) + offsetof(struct rtree_entry, box);
    persist_words(tree->media, offset, box, size);
    /* Another writer may rely on a larger box as soon as it has the lock. */
    return persist_fence(tree->media);
}

int anchor_set_root(const struct rtree *tree, uint32_t page)
{
    /* A new root is durable before the anchor points to it. */
    int error = persist_fence(tree->media);
    if (error)
        return error;
    persist_sealed(tree->media, get_root_offset(tree), page);
    tree->shadows[tree->anchor_page].changes++;
    /* The anchor must be durable before the old root is split or reused. */
    return persist_fence(tree->media);
}
