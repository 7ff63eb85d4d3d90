/* Truncation and fallocate, which run under the exclusive inode lock. */
#include "file/clean.h"
#include "file/edit.h"
#include "file/inode_lock.h"
#include "file/log.h"
#include "file/pin.h"
#include "file/stores.h"
#include "restart/witness.h"

#include <linux/falloc.h>

/* Frees every page of `file`, and sets its size. The file then needs no log, so this works without
 * any free space. */
static int drop_contents(struct engine *engine, struct file *file, uint64_t size)
{
    ASSERT(inode_is_locked_exclusive(file) && !file->pinned_pages);
    int error = engine_get_change_error(engine);
    if (error)
        return error;
    struct log_root old_log = log_get_root(&file->log);
    struct file emptied = {
        .ino = file->ino,
        .size_bytes = size,
        .written_ns = engine_get_time_ns(engine),
        .has_unlogged_loss = file->has_unlogged_loss && size,
    };
    transaction_witness = witness_find(file->ino, true);
    error = file_checkpoint(engine, &emptied);
    transaction_witness = NULL;
    if (error)
        return error;
    memset(&file->log, 0, sizeof(file->log));
    file->size_bytes = size;
    file->has_unlogged_loss = emptied.has_unlogged_loss;
    file->version++;
    file_mark_committed(file);
    file_free_contents(engine, file, &old_log);
    return 0;
}

static bool are_all_pages_in_range(struct engine *engine, struct file *file, uint64_t first_page,
                                   uint64_t end_page)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    return !file->pinned_pages && index_find_next(&cursor, 0) >= first_page &&
           index_find_next(&cursor, end_page) == FILE_MAX_PAGES;
}

static int set_size(struct engine *engine, struct file *file, uint64_t size)
{
    if (stores_forbid_truncation(engine, file, size))
        return -ETXTBSY;
    /* As on ext4, only growth keeps pages that were reserved past the end. */
    uint64_t kept_pages = size > file->size_bytes ? FILE_MAX_PAGES : DIVIDE_UP(size, PAGE_BYTES);
    if (are_all_pages_in_range(engine, file, kept_pages, FILE_MAX_PAGES))
        return drop_contents(engine, file, size);
    struct edit edit;
    edit_begin(&edit, engine, file);
    edit_use_witness(&edit, 0, 0);
    /* A pinned page changes in place, so it is zeroed only after the commit has moved the end of
     * the file. */
    uint64_t old_size = file->size_bytes, page_end = align_up(size, PAGE_BYTES);
    if (size < old_size && !mapping_is_pinned(index_get(&edit.cursor, size / PAGE_BYTES)))
        edit_zero(&edit, size, page_end - size);
    edit_mark_pinned_holes(&edit, kept_pages, FILE_MAX_PAGES);
    edit_unmap(&edit, kept_pages, FILE_MAX_PAGES, false);
    if (!edit.error)
        file_zero_pinned(engine, file, old_size, size);
    int error = edit_commit(&edit, size, true);
    if (!error && size < old_size)
        file_zero_pinned(engine, file, size, page_end);
    return error;
}

int file_truncate(struct engine *engine, uint64_t handle, uint64_t size)
{
    if (size > FILE_MAX_BYTES)
        return -EFBIG;
    struct file *file = file_from_handle(engine, handle);
    int error = inode_lock_exclusive(engine, file);
    if (error)
        return error;
    if (!(error = engine_admit_change(engine)) &&
        !(error = file_get_change_error(engine, file, false)))
        error = set_size(engine, file, size);
    file_clean_locked(engine, file);
    inode_unlock_exclusive(file);
    return error;
}

/* Zeroes the bytes from `start` up to `end`, which lie within one page. With `reserves`, a hole
 * there gets an unwritten page. */
static void clear_edge(struct edit *edit, uint64_t start, uint64_t end, bool reserves)
{
    if (start >= end)
        return;
    edit_zero(edit, start, end - start);
    if (reserves)
        edit_allocate(edit, start / PAGE_BYTES, start / PAGE_BYTES + 1, false);
}

static int apply_fallocate(struct engine *engine, struct file *file, int mode, uint64_t start,
                           uint64_t end)
{
    ASSERT(start < end && end <= FILE_MAX_BYTES);
    uint64_t size = mode & FALLOC_FL_KEEP_SIZE ? file->size_bytes : MAX(file->size_bytes, end);
    uint64_t first_whole = DIVIDE_UP(start, PAGE_BYTES);
    uint64_t end_whole = MAX(first_whole, end / PAGE_BYTES);
    bool punches = mode & FALLOC_FL_PUNCH_HOLE;
    if (punches && are_all_pages_in_range(engine, file, first_whole, end_whole))
        return drop_contents(engine, file, size);

    struct edit edit;
    edit_begin(&edit, engine, file);
    edit_use_witness(&edit, 0, 0);
    if (punches)
        edit_mark_pinned_holes(&edit, first_whole, end_whole);
    else
        edit_reserve_pinned(&edit, start / PAGE_BYTES, DIVIDE_UP(end, PAGE_BYTES));
    if (punches || mode & FALLOC_FL_ZERO_RANGE) {
        clear_edge(&edit, start, MIN(end, page_offset(first_whole)), !punches);
        clear_edge(&edit, page_offset(end_whole), end, !punches);
        if (punches)
            edit_unmap(&edit, first_whole, end_whole, false);
        else
            edit_allocate(&edit, first_whole, end_whole, true);
        if (!edit.error)
            file_zero_pinned(engine, file, page_offset(first_whole), page_offset(end_whole));
    } else {
        edit_allocate(&edit, start / PAGE_BYTES, DIVIDE_UP(end, PAGE_BYTES), false);
        edit_unshare(&edit, start / PAGE_BYTES, DIVIDE_UP(end, PAGE_BYTES));
    }
    if (!edit.error)
        file_zero_pinned(engine, file, file->size_bytes, size);
    int error = edit_commit(&edit, size, false);
    /* The failed commit has retired the bad page, so a retry allocates another one. */
    bool should_retry = error == -EHWPOISON && edit.can_retry && !file->log.is_broken;
    return should_retry ? apply_fallocate(engine, file, mode, start, end) : error;
}

int file_allocate(struct engine *engine, uint64_t handle, int mode, uint64_t offset, uint64_t size)
{
    int action = mode & ~FALLOC_FL_KEEP_SIZE;
    if (action && action != FALLOC_FL_ZERO_RANGE &&
        mode != (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE))
        return -EOPNOTSUPP;
    if (!size)
        return -EINVAL;
    if (!range_is_within(offset, size, FILE_MAX_BYTES))
        return -EFBIG;
    struct file *file = file_from_handle(engine, handle);
    int error = inode_lock_exclusive(engine, file);
    if (error)
        return error;
    if (!(error = engine_admit_change(engine)) &&
        !(error = file_get_change_error(engine, file, !action)))
        error = apply_fallocate(engine, file, mode, offset, offset + size);
    file_clean_locked(engine, file);
    inode_unlock_exclusive(file);
    return error;
}
