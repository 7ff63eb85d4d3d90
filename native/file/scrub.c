/* Verifies the log and the data of a file that may be in use, and repairs damaged replicas. */
#include "file/clean.h"
#include "file/data.h"
#include "file/inode_lock.h"
#include "file/readahead.h"
#include "file/stall.h"

static int verify_log(struct engine *engine, const struct log_root *root)
{
    struct chain chain;
    int error = chain_read(engine, root, WHOLE_CHAIN, &chain);
    for (uint64_t i = 0; i < chain.count * SLOTS_PER_PAGE; i++) {
        struct chain_link link = chain.links[i / SLOTS_PER_PAGE];
        uint64_t position = (uint64_t)link.sequence * SLOTS_PER_PAGE + i % SLOTS_PER_PAGE;
        if (log_rank_slot(log_read_slot(engine, link.page, root->id, position), 0,
                          &(uint32_t){(uint32_t)(root->id + position)}) < SLOT_IS_BLANK)
            error = -EUCLEAN;
    }
    chain_release(&chain);
    return error;
}

int file_scrub_log(struct engine *engine, uint64_t handle)
{
    struct file *file = file_from_handle(engine, handle);
    int result = inode_lock_exclusive(engine, file);
    if (result)
        return result;
    struct log_root root = log_get_root(&file->log);
    if ((result = verify_log(engine, &root)) == -EUCLEAN) {
        file->log.is_broken = true;
        file_clean_locked(engine, file);
        result = file->log.is_broken ? result : 1;
    }
    inode_unlock_exclusive(file);
    return result;
}

static void scrub_range(struct engine *engine, struct file *file, struct data_scrub *scrub,
                        uint64_t first, uint64_t end)
{
    ASSERT(file_has_locked_range(file) && end - first <= SCRUB_STEP_PAGES);
    struct index_cursor cursor = index_cursor(engine, &file->index);
    if (media_is_paged(engine->media))
        read_ahead(engine, file, page_offset(first), page_offset(end - first));
    for_each_mapped (file_page, &cursor, first, end) {
        mapping value = index_get(&cursor, file_page);
        uint32_t page = mapping_get_page(value);
        bool is_tracked = page < scrub->page_count;
        if (!mapping_has_data(value) ||
            (is_tracked && scrub->valid_page_bitmap[page / 8] >> page % 8 & 1))
            continue;
        scrub->checked_pages++;
        if (data_verify(engine, value))
            scrub->damaged[scrub->damaged_count++] = (uint32_t)file_page;
        else if (is_tracked)
            scrub->valid_page_bitmap[page / 8] |= 1 << page % 8;
    }
}

int64_t file_scrub_data(struct engine *engine, uint64_t handle, uint64_t first_page,
                        struct data_scrub *scrub)
{
    struct file *file = file_from_handle(engine, handle);
    int error = inode_replace_abandoned_locks(engine, file);
    if (error)
        return error;
    struct stall_watch watch;
    struct operation_slot *slot = inode_lock_shared(engine, file);
    stall_watch_begin(&watch, engine, file);
    struct index_cursor cursor = index_cursor(engine, &file->index);
    uint64_t first =
        first_page < FILE_MAX_PAGES ? index_find_next(&cursor, first_page) : FILE_MAX_PAGES;
    uint64_t end = MIN(first + SCRUB_STEP_PAGES, FILE_MAX_PAGES);
    scrub->checked_pages = scrub->damaged_count = 0;
    if (first < end && !(error = slot_lock_range(engine, file, slot, page_offset(first),
                                                 page_offset(end - first), false))) {
        scrub_range(engine, file, scrub, first, end);
        slot_unlock_range(engine, file, slot);
    }
    stall_watch_end(&watch);
    inode_unlock_shared(file, slot);
    return error == RESULT_LOCK_ABANDONED ? -EBUSY : error ? error : first < end ? (int64_t)end : 0;
}
