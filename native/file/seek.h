/* SEEK_DATA and SEEK_HOLE, and the cache that keeps their cost independent of the file's size. */
#pragma once

#include "file/file.h"

/* Invalidates the cached results for the pages from `first_page` up to `end_page`. Call it under
 * the inode lock, after each change of mapping_is_seek_data for one of those pages. */
void seek_cache_invalidate(const struct engine *engine, struct file *file, uint64_t first_page,
                           uint64_t end_page);

/* A lost page counts as data, so that a sparse copy gets its read error instead of making a
 * hole. */
static inline bool mapping_is_seek_data(mapping value)
{
    return mapping_has_data(value) || mapping_is_lost(value);
}
