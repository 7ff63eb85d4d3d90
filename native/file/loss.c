/* Lost ranges: pages whose data is gone, so that reads fail until they are written again. */
#include "file/clean.h"
#include "file/edit.h"
#include "file/inode_lock.h"
#include "space/space.h"

/* Whether the log can record `pages` lost pages. The pool is probably full, and removals and
 * overwrites still need its reserve. */
static bool can_log_loss(const struct engine *engine, const struct file *file, uint64_t pages)
{
    uint64_t entries = DIVIDE_UP(pages, EXTENT_MAX_PAGES);
    return file->data_pages + pages <= file_get_max_pages(engine) &&
           (entries <= file->log.end_position - file->log.next_position ||
            space_can_spare_reserve(engine, DIVIDE_UP(entries, SLOTS_PER_PAGE)));
}

static bool has_data_in_range(struct engine *engine, struct file *file, uint64_t first,
                              uint64_t end)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for_each_mapped (page, &cursor, first, end)
        if (mapping_has_data(index_get(&cursor, page)))
            return true;
    return false;
}

static int record_loss(struct engine *engine, struct file *file, uint64_t first, uint64_t end)
{
    ASSERT(inode_is_locked_exclusive(file) && first < end);
    /* INODE_UNLOGGED_LOSS needs no space, but it does not apply to pages that have older data. */
    if (has_data_in_range(engine, file, first, end) ||
        (!file->has_unlogged_loss && can_log_loss(engine, file, end - first))) {
        struct edit edit;
        edit_begin(&edit, engine, file);
        edit_mark_lost(&edit, first, end);
        return edit_commit(&edit, file->size_bytes, false);
    }
    int error = engine_get_change_error(engine);
    if (error || file->has_unlogged_loss)
        return error;
    file->has_unlogged_loss = true;
    file->version++;
    return file_checkpoint(engine, file);
}

int file_mark_lost(struct engine *engine, uint64_t handle, uint64_t offset, uint64_t size)
{
    struct file *file = file_from_handle(engine, handle);
    int error = inode_lock_exclusive(engine, file);
    if (error)
        return error;
    /* The loss must be recorded even if there is no space to preserve the file for a snapshot. */
    if (size && offset < file->size_bytes) {
        uint64_t end = offset + MIN(size, file->size_bytes - offset);
        error = record_loss(engine, file, offset / PAGE_BYTES, DIVIDE_UP(end, PAGE_BYTES));
        file_clean_locked(engine, file);
    }
    inode_unlock_exclusive(file);
    return error;
}

int64_t file_find_lost_boundary(struct engine *engine, uint64_t handle, uint64_t page, bool is_lost)
{
    struct file *file = file_from_handle(engine, handle);
    struct operation_slot *slot = inode_lock_shared(engine, file);
    struct index_cursor cursor = index_cursor(engine, &file->index);
    uint64_t end_page = DIVIDE_UP(load_acquire(&file->size_bytes), PAGE_BYTES);
    bool skips_holes = file->has_unlogged_loss != is_lost;
    while (page < end_page && file_page_is_lost(file, index_get(&cursor, page)) != is_lost)
        page = skips_holes ? index_find_next(&cursor, page + 1) : page + 1;
    inode_unlock_shared(file, slot);
    return page < end_page ? (int64_t)page : -ENXIO;
}

bool file_has_lost_pages(struct engine *engine, uint64_t handle)
{
    return file_find_lost_boundary(engine, handle, 0, true) >= 0;
}
