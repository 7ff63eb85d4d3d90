/* The loaded files, in a set-associative cache. file/api.h declares file_acquire and
 * file_release. */
#pragma once

#include "file/file.h"

enum {
    CACHE_SET_BITS = 7,
    CACHE_SETS = 1 << CACHE_SET_BITS,
    CACHE_WAYS = 4,
    CACHE_IDLE_BYTES = 32 << 20, /* the budget for the page indexes of all idle files */
};

/* Fibonacci hashing, which spreads consecutive and strided numbers alike. */
static inline uint32_t cache_get_set_index(uint32_t ino)
{
    return ino * UINT32_C(0x9e3779b1) >> (32 - CACHE_SET_BITS);
}

struct cache *cache_create(const struct engine *engine);
/* Makes all sets share one lock, as a baseline for benchmarks. No other thread may be using the
 * engine. */
void cache_use_one_lock(struct engine *engine);
/* Makes the stores to all direct mappings durable. */
int cache_flush_mapped_files(struct engine *engine);
uint64_t cache_count_files(const struct engine *engine);

/* Like file_acquire, but returns 0 instead of loading or activating the file. The inode's cell is
 * then up to date. */
uint64_t cache_acquire_if_active(struct engine *engine, uint32_t ino);
/* Unloads a file whose cell has been freed. The caller must have the only reference, apart from
 * those that `transient_references` counts. */
void cache_discard(struct engine *engine, struct file *file);
