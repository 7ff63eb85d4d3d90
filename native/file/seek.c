/* A chunk is an aligned range of 2^order pages. `seek_cache` records the chunks that a seek has
 * scanned completely and found uniform, and later seeks skip those. Only seeks add records, under
 * the exclusive inode lock, so a file without seeks has none and an overwrite touches none. */
#include "file/seek.h"

#include "file/inode_lock.h"

#include <unistd.h>

enum {
    ORDER_STEP = 4,
    MIN_ORDER = 8,
    MAX_ORDER = 32,
};

enum chunk_state {
    CHUNK_UNKNOWN,
    CHUNK_ALL_DATA,
    CHUNK_NO_DATA,
};

struct scan {
    struct index_cursor pages, cache;
    enum chunk_state skipped_state;
};

/* Each order has its own range of keys, as each level of a binary heap has. */
static uint64_t get_chunk_key(uint64_t page, int order)
{
    return (INDEX_END + page) >> order;
}

void seek_cache_invalidate(const struct engine *engine, struct file *file, uint64_t first_page,
                           uint64_t end_page)
{
    ASSERT(first_page < end_page && end_page <= FILE_MAX_PAGES);
    if (!load_relaxed(&file->seek_cache.root))
        return;
    struct index_cursor cache = index_cursor(engine, &file->seek_cache);
    for (int order = MIN_ORDER; order <= MAX_ORDER; order += ORDER_STEP) {
        uint64_t last_key = get_chunk_key(end_page - 1, order);
        for (uint64_t key = get_chunk_key(first_page, order); key <= last_key;) {
            if (index_get(&cache, key))
                store_relaxed(index_get_slot(&cache, key, false), CHUNK_UNKNOWN);
            /* A truncation covers all keys, of which few are in use. */
            key = last_key - key > LEAF_SLOTS ? index_find_next(&cache, key + 1) : key + 1;
        }
    }
}

/* Returns the first page from `page` on that the scan does not skip. If the chunk of `order` around
 * `page` has none, returns the end of that chunk. An order of 0 is one page. */
static uint64_t scan_chunk(struct scan *scan, uint64_t page, int order)
{
    bool skips_data = scan->skipped_state == CHUNK_ALL_DATA;
    if (!order)
        return page + (mapping_is_seek_data(index_get(&scan->pages, page)) == skips_data);
    uint64_t start = page >> order << order, end = start + (UINT64_C(1) << order);
    if (index_get(&scan->cache, get_chunk_key(page, order)) == scan->skipped_state)
        return end;
    bool is_whole = page == start;
    int child_order = order > MIN_ORDER ? order - ORDER_STEP : 0;
    while (page < end) {
        uint64_t child_end = ((page >> child_order) + 1) << child_order;
        /* A child without any mapping needs no scan, and no record. */
        uint64_t mapped = skips_data ? page : index_find_next(&scan->pages, page);
        if (mapped >= child_end)
            page = mapped >> child_order << child_order;
        else if ((page = scan_chunk(scan, page, child_order)) < child_end)
            return page;
    }
    _Atomic uint64_t *slot =
        is_whole ? index_get_slot(&scan->cache, get_chunk_key(start, order), true) : NULL;
    if (slot)
        store_relaxed(slot, scan->skipped_state);
    return end;
}

static int64_t find_offset(struct engine *engine, struct file *file, uint64_t offset, int whence)
{
    ASSERT(inode_is_locked_exclusive(file));
    uint64_t size = file->size_bytes;
    if (offset >= size)
        return -ENXIO;
    if (file->has_unlogged_loss)
        return (int64_t)(whence == SEEK_HOLE ? size : offset);
    struct scan scan = {
        .pages = index_cursor(engine, &file->index),
        .cache = index_cursor(engine, &file->seek_cache),
        .skipped_state = whence == SEEK_HOLE ? CHUNK_ALL_DATA : CHUNK_NO_DATA,
    };
    uint64_t result = MAX(offset, page_offset(scan_chunk(&scan, offset / PAGE_BYTES, MAX_ORDER)));
    return result >= size && whence == SEEK_DATA ? -ENXIO : (int64_t)MIN(result, size);
}

int64_t file_seek(struct engine *engine, uint64_t handle, uint64_t offset, int whence)
{
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    struct file *file = file_from_handle(engine, handle);
    int64_t result = inode_lock_exclusive(engine, file);
    if (result)
        return result;
    result = find_offset(engine, file, offset, whence);
    inode_unlock_exclusive(file);
    return result;
}
