/* The FBR-tree: a failure-atomic R-tree in the pool's pages. docs/format.md has its layout.
 *
 * A box is all its minima followed by all its maxima, and includes its faces. Inserts, deletes and
 * searches are thread-safe; every other call needs exclusive use of the tree. Each insert and each
 * delete is atomic, and durable when it returns. Results are as in engine/api.h. */
#pragma once

#include "core/api.h"

struct rtree;

/* Stores an empty tree and returns its anchor page. The tree exists once the caller links that
 * page.
 *
 * The caller fills in `prototype` except for its checksum, magic, id and root. Its `next_page` is
 * an unsealed page number. */
int64_t rtree_create(struct engine *engine, const struct rtree_anchor *prototype);
/* Returns how many entries of `dimensions` dimensions fit in a node of `node_pages` pages. */
uint32_t rtree_get_capacity(uint32_t dimensions, uint32_t node_pages);

/* Opens the tree at `anchor_page`, and copies its anchor to `anchor` with both sealed words
 * unsealed. EUCLEAN if the anchor is damaged. */
int rtree_open(struct engine *engine, uint32_t anchor_page, struct rtree_anchor *anchor,
               struct rtree **opened);
void rtree_close(struct rtree *tree);
/* Durably links `next_page` after `tree` in the chain of anchors. */
int rtree_set_next(struct rtree *tree, uint32_t next_page);
/* Frees every page of the unlinked `tree`, which the caller must still close. A concurrent or later
 * search is memory-safe, but its result is undefined. */
int rtree_free_pages(struct rtree *tree);

/* Selects the variants that the paper compares with, for benchmarks and tests. Neither changes the
 * format. */
void rtree_set_style(struct rtree *tree, bool copies_on_write, bool searches_with_locks);

/* Inserts `entries`, ignoring their `checksum` and `serial`. Returns EINVAL for a NaN or an
 * inverted box, before any change. Sets `done` to the number inserted, also after a failure. */
int rtree_insert(struct rtree *tree, const struct rtree_entry *entries, uint64_t count,
                 uint64_t *done);
/* Deletes one equal entry, if there is one, for each of `entries`. Sets `done` to the number
 * deleted. */
int rtree_delete(struct rtree *tree, const struct rtree_entry *entries, uint64_t count,
                 uint64_t *done);

/* How far a series of inserts or deletes has got, in memory that outlives the process. */
struct rtree_progress {
    /* The entries that have been processed << 32 | those that have changed the tree << 1 | whether
     * `entry` is pending. Only a search for its serial shows whether a pending entry has changed
     * the tree. */
    uint64_t state;
    struct rtree_entry entry;
};
/* Has each insert and delete update `progress`, which may be NULL. Only one thread may change the
 * tree meanwhile. */
void rtree_set_progress(struct rtree *tree, struct rtree_progress *progress);

/* A growable array to which searches append. All zeros is an empty one. */
struct rtree_hits {
    struct rtree_entry *entries;
    uint64_t count;
    uint64_t capacity;
};
/* Appends to `hits`, once each, the entries that intersect `box`. These include every entry that
 * was in the tree for the whole search. */
int rtree_search(struct rtree *tree, const double *box, struct rtree_hits *hits);
enum {
    RTREE_ENOUGH_HITS = 65536
};
/* Searches for each of `boxes` until `hits` has RTREE_ENOUGH_HITS, and returns how many boxes it
 * has searched for. Each hit's `checksum` is replaced by the index of its box. */
int64_t rtree_search_many(struct rtree *tree, const double *boxes, uint32_t count,
                          struct rtree_hits *hits);
void rtree_hits_free(struct rtree_hits *hits);

/* For each of `keys`, which is generation << 32 | ino, stores 0 in `codes` if that file exists, or
 * else an errno. */
void rtree_check_files(struct engine *engine, const uint64_t *keys, uint64_t count, uint8_t *codes);

/* Returns 1 if `tree` has no entries, 0 if it has some, or a negative errno. */
int rtree_is_empty(struct rtree *tree);

struct rtree_pages {
    uint32_t *pages;
    uint64_t count;
    uint64_t capacity;
    uint64_t entries;
    uint64_t recovered_nodes;
    bool checks_entries; /* set by the caller, to verify the leaves and the anchor too */
};
/* Appends the pages of `tree` to `listing`. With `recovers`, first completes or undoes each split
 * or merge that a crash interrupted. */
int rtree_walk(struct rtree *tree, bool recovers, struct rtree_pages *listing);
void rtree_pages_free(struct rtree_pages *listing);
