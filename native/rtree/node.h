/* The nodes of a tree, and the ordered stores that change them. Invariants:
 *
 * 1. An entry is durable before the bit that makes it valid. After that only its box changes.
 * 2. A box changes one word at a time, and covers its child before, during and after the change.
 * 3. While a moving entry is in two nodes, one of those nodes has version 0.
 *
 * A writer locks a child before it unlocks the parent; the anchor is the root's parent. Each page
 * has a shadow in DRAM, with the node's lock and a 64-bit change count. Both outlive the node. */
#pragma once

#include "debug/assertions.h"
#include "media/mirror.h"
#include "rtree/api.h"
#include "rtree/box.h"
#include "sync/lock_word.h"

enum {
    LEAF_BIT = 1,
    VERSION_SHIFT = 1,
    VERSION_MASK = 0xff << VERSION_SHIFT,
    FIRST_SLOT_BIT = 9,
    MAX_WIDTH = 64 * RTREE_STATE_WORDS - FIRST_SLOT_BIT,
    MIN_WIDTH = 6,
    MAX_LEVELS = 32,
    NO_SLOT = MAX_WIDTH,
};

/* Results that never leave native/rtree. They are below every negative errno.
 */
enum {
    RESULT_STALE_PATH = -5000,
    RESULT_PARENT_CHANGED,
};

struct shadow {
    /* Incremented after each change of the bitmap, and before the node is freed. */
    _Atomic uint64_t changes;
    lock_word lock;
    _Atomic uint32_t verified; /* the result of `node_verify`, or 0 */
};

struct rtree {
    struct engine *engine;
    struct media *media;
    struct shadow *shadows;
    uint32_t anchor_page;
    uint32_t id;
    uint32_t dimensions;
    uint32_t width;
    uint32_t node_pages;
    uint32_t entry_bytes;
    uint32_t state_words;
    bool copies_on_write;
    bool searches_with_locks; /* required with a mirror, where a search repairs what it reads */
    bool is_freed;            /* under the anchor's lock */
    struct rtree_progress *progress; /* or NULL */
};

/* Returns the counter that is incremented before any box in the pool shrinks. It is in the
 * superblock's shadow. */
static inline _Atomic uint64_t *get_shrink_counter(const struct rtree *tree)
{
    return &tree->shadows[0].changes;
}

/* Type, version and bitmap. */
struct state {
    uint64_t words[RTREE_STATE_WORDS];
};

/* A copy of a node's head. */
struct node {
    uint32_t page;
    uint32_t level; /* 0 for a leaf */
    struct state state;
};

static inline uint32_t state_get_version(const struct state *state)
{
    return (state->words[0] & VERSION_MASK) >> VERSION_SHIFT;
}

static inline void state_set(struct state *state, uint32_t slot, bool is_used)
{
    ASSERT(slot < MAX_WIDTH);
    uint32_t bit = slot + FIRST_SLOT_BIT;
    state->words[bit / 64] &= ~(UINT64_C(1) << bit % 64);
    state->words[bit / 64] |= (uint64_t)is_used << bit % 64;
}

/* Returns the first slot from `slot` on whose bit equals `is_used`, or at least the width if there
 * is none. */
static inline uint32_t state_find_slot(const struct state *state, uint32_t slot, bool is_used)
{
    for (uint32_t bit = slot + FIRST_SLOT_BIT; bit < 64 * RTREE_STATE_WORDS; bit += 64 - bit % 64) {
        uint64_t matches = (is_used ? state->words[bit / 64] : ~state->words[bit / 64]) >> bit % 64;
        if (matches)
            return bit + (uint32_t)__builtin_ctzll(matches) - FIRST_SLOT_BIT;
    }
    return NO_SLOT;
}

#define for_each_slot(slot, node)                                                                  \
    for (uint32_t slot = state_find_slot(&(node)->state, 0, true); slot != NO_SLOT;                \
         slot = state_find_slot(&(node)->state, slot + 1, true))

uint32_t node_count_entries(const struct node *node);

static inline uint64_t get_entry_offset(const struct rtree *tree, uint32_t page, uint32_t slot)
{
    return page_offset(page) + sizeof(struct rtree_node) + slot * tree->entry_bytes;
}

/* Returns the entry on the media, of which only `entry_bytes` are valid. The caller holds the
 * node's lock. */
static inline const struct rtree_entry *get_entry(const struct rtree *tree, const struct node *node,
                                                  uint32_t slot)
{
    return (const struct rtree_entry *)(tree->media->base +
                                        get_entry_offset(tree, node->page, slot));
}

uint32_t rtree_compute_entry_checksum(const struct rtree *tree, const struct rtree_entry *entry,
                                      bool is_leaf);
/* Copies the entry in `slot`, which may be changing. Returns whether its checksum is valid. */
bool entry_load(const struct rtree *tree, const struct node *node, uint32_t slot,
                struct rtree_entry *entry);
struct rtree_entry create_child_entry(const struct rtree *tree, const struct node *child);

#define ANY_LEVEL UINT32_MAX

/* Loads the head of `page` without a lock. Returns EUCLEAN unless it is a node of `tree` at
 * `level`. */
int node_load(const struct rtree *tree, uint32_t page, uint32_t level, struct node *node);

enum head_rank {
    HEAD_IS_DAMAGED,
    HEAD_HAS_NO_CHECKSUM,
    HEAD_IS_VALID,
    HEAD_HAS_LIVE_LOG,
};

/* Returns the enum head_rank of the node head `copy`. A mirror keeps the replica with the higher
 * rank. */
uint64_t node_rank_head(const void *copy, uint64_t offset, const void *tree);
/* Makes the node at `page` equal in both replicas. The caller holds its lock, shared or
 * exclusive. */
void node_reconcile(const struct rtree *tree, uint32_t page);
/* Stores the checksums of the current state of `node` and of `next`, which makes either state
 * valid. */
void node_store_checksums(const struct rtree *tree, const struct node *node,
                          const struct state *next);

int load_root_page(const struct rtree *tree, uint32_t *page);
/* Returns the bounding box of the entries of the nonempty `node`. */
struct box node_compute_box(const struct rtree *tree, const struct node *node);
/* Returns the slot of `parent` that points to `page`, or NO_SLOT. */
uint32_t node_find_child(const struct rtree *tree, const struct node *parent, uint32_t page);

void page_lock(const struct rtree *tree, uint32_t page, bool exclusive);
void page_unlock(const struct rtree *tree, uint32_t page, bool exclusive);
/* Both functions lock a node exclusively and load it. After a failure it is not locked. The caller
 * holds the lock of the anchor or of `parent`. */
int lock_root(const struct rtree *tree, struct node *root);
int lock_child(const struct rtree *tree, const struct node *parent, uint32_t slot,
               struct node *child);

/* Allocates an empty node, which `node_append` fills and `node_store_head` completes. */
int node_allocate(const struct rtree *tree, uint32_t level, bool may_use_reserve,
                  struct node *node);
void node_store_head(const struct rtree *tree, const struct node *node);
void node_free(const struct rtree *tree, uint32_t page);

/* Stores `entry` in a slot that is free in `state`, and sets its bit there. The entry is valid once
 * `state` is published. */
void node_append(const struct rtree *tree, const struct node *node, struct state *state,
                 const struct rtree_entry *entry);
/* Fences earlier stores, then durably makes `state` the state of `node`. The version becomes 0 if
 * `is_intermediate`, and is otherwise incremented. */
int node_publish(const struct rtree *tree, struct node *node, struct state state,
                 bool is_intermediate);
/* Completes a multi-word change of `node` that a crash interrupted. Returns 1 if there was one. */
int node_redo_log(const struct rtree *tree, struct node *node);
/* Durably sets the box in `slot`. Stores nothing if it equals `box`. */
int node_set_box(const struct rtree *tree, const struct node *node, uint32_t slot,
                 const struct box *box);
int anchor_set_root(const struct rtree *tree, uint32_t page);
/* Copies the anchor at `page` to `anchor`, with both sealed words unsealed. EUCLEAN if it is
 * damaged. */
int anchor_load(struct engine *engine, uint32_t page, struct rtree_anchor *anchor);

/* Extends the shadows to the end of the pool. Call it before a grown pool uses its new pages. */
int rtree_extend_shadows(struct engine *engine);
