/* The segment range lock as one array of lock words, allocated whole. Segments past its end wrap
 * around and share words with earlier ones.
 *
 * Each group of words has a cover, which long ranges use as segment_tree.h describes. */
#pragma once

#include "sync/arena.h"
#include "sync/lock_word.h"

struct segment_array {
    arena_ref words;
    arena_ref covers;
    uint64_t word_count; /* a power of two */
};

/* Rounds the number of segments up. */
int segment_array_create(const struct arena *arena, struct segment_array *array,
                         uint64_t segment_count);
void segment_array_destroy(const struct arena *arena, struct segment_array *array);

void segment_array_prefetch(const struct arena *arena, const struct segment_array *array,
                            uint64_t segment);
/* Takes one segment if that needs no wait. Release the word that it returns. */
lock_word *segment_array_try_one(const struct arena *arena, const struct segment_array *array,
                                 uint64_t segment, bool exclusive);
int segment_array_acquire(const struct arena *arena, const struct segment_array *array,
                          uint64_t start, uint64_t end, struct claim claim);
void segment_array_release(const struct arena *arena, const struct segment_array *array,
                           uint64_t start, uint64_t end, bool exclusive);

uint64_t segment_array_get_bytes(const struct segment_array *array);
