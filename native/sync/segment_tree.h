/* The segment range lock as a radix tree of lock words, grown by compare-and-swap.
 *
 * The first segments need no node. They are followed by four roots of increasing height, so a small
 * offset has a short path and no root is ever replaced. With 4 KiB segments the roots reach 1 MiB,
 * 256 MiB, 64 GiB and 16 TiB.
 *
 * Each child has a cover: a lock word for its whole subtree. A long range locks the cover, and then
 * waits for the holders below it. A short range locks its own words, and then reads the covers
 * above them. Both write before they read, so at least one sees the other; the short range then
 * unlocks, and locks its words again while it holds the cover. Covers are locked before their
 * subtrees and segments in ascending order, so no deadlock is possible. */
#pragma once

#include "sync/arena.h"
#include "sync/lock_word.h"

enum {
    SEGMENT_TREE_ROOTS = 4,
    INLINE_SEGMENTS = CACHE_LINE / sizeof(lock_word),
};

/* Zeroed is empty. */
struct segment_tree {
    _Atomic arena_ref roots[SEGMENT_TREE_ROOTS];
    _Atomic uint64_t node_bytes;
    _Alignas(CACHE_LINE) lock_word first_words[INLINE_SEGMENTS];
};

/* Takes one segment if that needs no wait and no new node. Release the word that it returns. */
lock_word *segment_tree_try_one(const struct arena *arena, struct segment_tree *tree,
                                uint64_t segment, bool exclusive);
/* Segments from `start` up to `end`, which is at most 2^32. */
int segment_tree_acquire(const struct arena *arena, struct segment_tree *tree, uint64_t start,
                         uint64_t end, struct claim claim);
void segment_tree_release(const struct arena *arena, struct segment_tree *tree, uint64_t start,
                          uint64_t end, bool exclusive);

void segment_tree_destroy(const struct arena *arena, struct segment_tree *tree);
