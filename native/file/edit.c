/* An edit's list of runs, the steps that only remap pages, and the commit to the file's log. */
#include "core/lock_order.h"
#include "file/edit_internal.h"
#include "file/inode_lock.h"
#include "restart/witness.h"
#include "space/space.h"

void edit_begin(struct edit *edit, struct engine *engine, struct file *file)
{
    ASSERT(inode_is_locked_exclusive(file) || file_has_locked_range(file));
    ASSERT(!file_is_frozen(file));
    edit->engine = engine;
    edit->file = file;
    edit->cursor = index_cursor(engine, &file->index);
    edit->batch = NULL;
    edit->least_position = 0;
    edit->witness = NULL;
    edit->error = engine_get_change_error(engine);
    edit->is_borrowing = edit->log_grew = edit->keeps_time = edit->can_retry = false;
    edit->in_place.size = 0;
    edit->runs = edit->inline_runs;
    edit->run_count = 0;
    edit->run_capacity = EDIT_INLINE_RUNS;
}

void edit_use_witness(struct edit *edit, uint64_t offset, uint64_t size)
{
    if (!(edit->witness = witness_find(edit->file->ino, true)))
        return;
    edit->witness->offset = offset;
    edit->witness->size = size;
}

static void release_runs(struct edit *edit)
{
    if (edit->runs != edit->inline_runs)
        engine_free(edit->engine, edit->runs, edit->run_capacity * sizeof(struct run));
}

bool edit_reserve_run(struct edit *edit)
{
    if (edit->run_count < edit->run_capacity)
        return true;
    struct run *runs = engine_alloc(edit->engine, 4 * edit->run_capacity * sizeof(*runs));
    if (!runs) {
        edit->error = -ENOMEM;
        return false;
    }
    memcpy(runs, edit->runs, edit->run_count * sizeof(*runs));
    release_runs(edit);
    edit->runs = runs;
    edit->run_capacity *= 4;
    return true;
}

void edit_create_slots(struct edit *edit, uint64_t first, uint64_t end)
{
    for (uint64_t page = first; page < end && !edit->error; page += LEAF_SLOTS - page % LEAF_SLOTS)
        if (!index_get_slot(&edit->cursor, page, true))
            edit->error = -ENOMEM;
}

void edit_map(struct edit *edit, uint64_t file_page, uint32_t page, uint8_t flags, bool owns_page)
{
    ASSERT(page && file_page < FILE_MAX_PAGES);
    edit_create_slots(edit, file_page, file_page + 1);
    struct run *last = edit->run_count ? &edit->runs[edit->run_count - 1] : NULL;
    if (last && last->kind == ENTRY_WRITE && last->flags == flags && last->is_fresh == owns_page &&
        last->page_count < EXTENT_MAX_PAGES && last->file_page + last->page_count == file_page &&
        last->first_page + last->page_count == page)
        last->page_count++;
    else if (edit_reserve_run(edit))
        edit->runs[edit->run_count++] =
            (struct run){ENTRY_WRITE, flags, owns_page, (uint32_t)file_page, page, 1};
    else if (owns_page)
        space_free_page(edit->engine, page);
}

static uint64_t find_next_pinned(struct edit *edit, uint64_t first, uint64_t end)
{
    if (load_relaxed(&edit->file->pinned_pages))
        for_each_mapped (page, &edit->cursor, first, end)
            if (mapping_is_pinned(index_get(&edit->cursor, page)))
                return page;
    return end;
}

void edit_unmap(struct edit *edit, uint64_t first_page, uint64_t end_page, bool unpins)
{
    ASSERT(inode_is_locked_exclusive(edit->file) && end_page <= FILE_MAX_PAGES);
    for (uint64_t first = first_page, end; first < end_page && !edit->error; first = end + 1) {
        end = unpins ? end_page : find_next_pinned(edit, first, end_page);
        if (index_find_next(&edit->cursor, first) >= end || !edit_reserve_run(edit))
            continue;
        edit->runs[edit->run_count++] = (struct run){
            .kind = ENTRY_HOLE,
            .file_page = (uint32_t)first,
            .page_count = end - first,
        };
        edit->file->log.has_holes = true;
    }
}

void edit_mark_lost(struct edit *edit, uint64_t first_page, uint64_t end_page)
{
    ASSERT(inode_is_locked_exclusive(edit->file) && end_page <= FILE_MAX_PAGES);
    edit_create_slots(edit, first_page, end_page);
    for (uint64_t page = first_page, end; page < end_page && !edit->error && edit_reserve_run(edit);
         page = MAX(end, page + 1)) {
        end = find_next_pinned(edit, page, MIN(end_page, page + EXTENT_MAX_PAGES));
        if (page < end)
            edit->runs[edit->run_count++] = (struct run){
                .kind = ENTRY_LOST,
                .file_page = (uint32_t)page,
                .page_count = end - page,
            };
    }
}

static void describe_run(const struct edit *edit, uint64_t i, struct extent_entry *entry)
{
    const struct run *run = &edit->runs[i];
    entry->head.kind = run->kind;
    entry->head.flags = run->flags;
    entry->file_page = run->file_page;
    entry->first_page = run->first_page;
    entry->page_count = run->page_count;
    entry->following = (uint32_t)(edit->run_count - 1 - i);
}

static int log_runs(struct edit *edit, struct log_cursor cursor, union entry *entry)
{
    ASSERT(edit->run_count > 0);
    struct engine *engine = edit->engine;
    if (edit->in_place.size)
        persist_bytes(engine->media, edit->in_place.offset, edit->in_place.bytes,
                      edit->in_place.size);
    for (uint64_t i = 0; i + 1 < edit->run_count; i++) {
        describe_run(edit, i, &entry->extent);
        uint64_t offset = log_assign_slot(engine, &cursor, entry);
        persist_bytes(engine->media, offset, entry, sizeof(*entry));
    }
    describe_run(edit, edit->run_count - 1, &entry->extent);
    uint64_t offset = log_assign_slot(engine, &cursor, entry);
    /* The data and the earlier entries are durable before the last entry, which commits them. */
    int error = persist_fence(engine->media);
    if (error)
        return error;
    witness_record(edit->witness, offset, entry);
    persist_bytes(engine->media, offset, entry, sizeof(*entry));
    /* The change is durable before another thread sees it, and before the old pages are reused. */
    error = persist_fence(engine->media);
    witness_complete(edit->witness, !error);
    return error;
}

static int commit_runs(struct edit *edit, uint64_t size, bool sets_size)
{
    struct engine *engine = edit->engine;
    struct file *file = edit->file;
    if (!edit->run_count)
        edit->runs[edit->run_count++] = (struct run){.kind = ENTRY_WRITE};
    if (sets_size)
        edit->runs[edit->run_count - 1].flags |= ENTRY_SETS_SIZE;
    struct log_cursor cursor;
    int error = edit->batch && edit->run_count == 1
                    ? log_reserve_in_batch(engine, file, edit->batch, edit->least_position, &cursor)
                    : log_reserve(engine, file, edit->run_count, &cursor);
    if (!error && !media_probe(engine->media, page_offset(cursor.page)))
        error = -EHWPOISON;
    if (error == -EHWPOISON)
        edit->can_retry = file->log.is_broken = true;
    int64_t time_ns = edit->keeps_time ? 0 : file_get_change_time(engine, file);
    union entry entry = {.extent = {.size_bytes = size, .time_ns = time_ns}};
    if (error || (error = log_runs(edit, cursor, &entry)))
        return error;

    int64_t added_pages = 0;
    for (uint64_t i = 0; i < edit->run_count; i++) {
        describe_run(edit, i, &entry.extent);
        added_pages +=
            file_apply_entry(engine, file, &edit->cursor, &entry.extent, cursor.position + i, true);
    }
    /* Pruning waits until all runs are applied, since the slots of a later run are still empty
     * before that. */
    for (const struct run *run = edit->runs; run < edit->runs + edit->run_count; run++)
        if (run->kind == ENTRY_HOLE)
            index_prune(&edit->cursor, run->file_page, run->file_page + run->page_count);
    if (added_pages)
        file->data_pages += (uint32_t)added_pages;
    file_advance_size_and_time(file, &entry.extent);
    edit->log_grew = cursor.log_grew;
    return 0;
}

int edit_commit(struct edit *edit, uint64_t size, bool sets_size)
{
    ASSERT(size <= FILE_MAX_BYTES);
    ASSERT(!sets_size || inode_is_locked_exclusive(edit->file));
    int error = edit->error ? edit->error : commit_runs(edit, size, sets_size);
    /* After a failed fence the entries may still be durable, so their pages stay allocated. */
    for (uint64_t i = 0; error && !media_has_failed(edit->engine->media) && i < edit->run_count;
         i++) {
        const struct run *run = &edit->runs[i];
        if (run->is_fresh)
            space_free(edit->engine, (struct extent){run->first_page, (uint32_t)run->page_count});
    }
    if (edit->is_borrowing)
        engine_unlock(CLASS_BORROWING, space_get_borrowing_lock(edit->engine));
    release_runs(edit);
    return error;
}
