#include "file/readahead.h"

#include "file/inode_lock.h"

enum {
    /* A read that reaches a multiple of this also fetches the next two windows. That needs no
     * history, and rarely affects a random read. */
    WINDOW_PAGES = 256,
    /* One page of this many is tested for presence in the host's page cache. */
    SAMPLE_PAGES = 32,
};

static void prefetch_pages(struct engine *engine, struct index_cursor *cursor, uint64_t first,
                           uint64_t end)
{
    while (end > first && !mapping_has_data(index_get(cursor, end - 1)))
        end--;
    if (end == first || media_query_page_cache(engine->media, page_offset(mapping_get_page(
                                                                  index_get(cursor, end - 1)))))
        return;
    for (uint64_t page = first, count; page < end; page += count) {
        mapping start = index_get(cursor, page);
        count = 1;
        if (!mapping_has_data(start))
            continue;
        while (page + count < end &&
               mapping_get_page(index_get(cursor, page + count)) == mapping_get_page(start) + count)
            count++;
        media_prefetch(engine->media, page_offset(mapping_get_page(start)), page_offset(count));
    }
}

void read_ahead(struct engine *engine, struct file *file, uint64_t offset, uint64_t size)
{
    ASSERT(inode_is_locked(file));
    uint64_t first = offset / PAGE_BYTES, end = DIVIDE_UP(offset + size, PAGE_BYTES);
    if (-offset % page_offset(WINDOW_PAGES) < size)
        end = MIN(end + 2 * WINDOW_PAGES, DIVIDE_UP(load_relaxed(&file->size_bytes), PAGE_BYTES));
    if (end <= first + 1)
        return;
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for (; first < end; first += SAMPLE_PAGES)
        prefetch_pages(engine, &cursor, first, MIN(first + SAMPLE_PAGES, end));
}
