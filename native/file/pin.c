/* Pinning: pages that programs map directly stay where they are, and are written in place.
 *
 * A pinned page needs a pool page of its own, so pinning fills holes and copies shared pages.
 * Unpinning reverses that for each page whose contents have not changed. The log records which
 * pages were holes. `pin_origins` records the other cases in memory only: ORIGIN_UNWRITTEN, or the
 * number of the shared page, which then counts the entry as one of its owners. */
#include "file/pin.h"

#include "file/clean.h"
#include "file/data.h"
#include "file/inode_lock.h"
#include "space/shares.h"
#include "space/space.h"

#define ORIGIN_UNWRITTEN (UINT64_C(1) << 32)

enum {
    /* Each run of pages costs the program one of its mappings. */
    MAX_RUNS_IN_CHUNK = 2,
    MAX_RUNS_IN_PARTIAL_CHUNK = 4,
};

/* The pages that one exclusive inode lock covers: a chunk of the file, or a part of one. */
struct chunk {
    uint64_t first;
    uint32_t count;
    mapping old[CHUNK_PAGES];
    bool needs_page[CHUNK_PAGES];
    uint32_t pinned, missing, runs;
};

static void scan_chunk(struct edit *edit, struct chunk *chunk)
{
    ASSERT(chunk->count > 0 && chunk->count <= CHUNK_PAGES);
    for (uint32_t i = 0; i < chunk->count; i++) {
        mapping old = chunk->old[i] = index_get(&edit->cursor, chunk->first + i);
        chunk->needs_page[i] =
            !mapping_get_page(old) || shares_get_count(edit->engine, mapping_get_page(old));
        chunk->pinned += mapping_is_pinned(old);
        chunk->missing += chunk->needs_page[i];
        chunk->runs += !i || mapping_get_page(old) != mapping_get_page(chunk->old[i - 1]) + 1;
    }
}

/* Allocates contiguous pages for all of `chunk`, if it is fragmented or needs alignment. Returns an
 * empty extent if the chunk should not or cannot move. */
static struct extent allocate_contiguous_pages(struct engine *engine, const struct chunk *chunk,
                                               int flags)
{
    bool is_whole = chunk->count == CHUNK_PAGES;
    bool is_fragmented = chunk->runs > (is_whole ? MAX_RUNS_IN_CHUNK : MAX_RUNS_IN_PARTIAL_CHUNK);
    bool is_aligned = chunk->runs == 1 && mapping_get_page(chunk->old[0]) % CHUNK_PAGES == 0;
    bool needs_alignment = is_whole && (!is_aligned || chunk->missing) &&
                           (is_fragmented || flags & (PIN_WRITABLE | PIN_ALIGNED));
    if (chunk->pinned || !(is_fragmented || needs_alignment) ||
        space_charge(engine, chunk->count, CHARGE_GROWTH))
        return (struct extent){0};
    struct extent target = space_take_run(engine, chunk->count, is_whole ? CHUNK_PAGES : 1);
    if (!target.count && is_whole && is_fragmented && !(flags & PIN_ALIGNED))
        target = space_take_run(engine, chunk->count, 1);
    if (!target.count)
        space_refund(engine, chunk->count);
    return target;
}

/* Replaces the origin of `file_page`. Without memory for a slot it records nothing. */
static void set_origin(struct engine *engine, struct file *file, uint64_t file_page,
                       uint64_t origin)
{
    ASSERT(inode_is_locked_exclusive(file));
    _Atomic uint64_t *slot = index_lookup_slot(engine, &file->pin_origins, file_page, origin);
    if (!slot || ((uint32_t)origin && shares_add(engine, (uint32_t)origin, 1)))
        return;
    uint32_t previous_page = (uint32_t)atomic_exchange(slot, origin);
    if (previous_page)
        space_free_page(engine, previous_page);
}

static void drop_unpinned_origins(struct engine *engine, struct file *file, uint64_t first,
                                  uint64_t end)
{
    struct index_cursor pages = index_cursor(engine, &file->index);
    struct index_cursor origins = index_cursor(engine, &file->pin_origins);
    for_each_mapped (page, &origins, first, end)
        if (!mapping_is_pinned(index_get(&pages, page)))
            set_origin(engine, file, page, 0);
    index_prune(&origins, first, end);
}

static void pin_page(struct edit *edit, uint64_t file_page, mapping old, uint32_t page, int flags)
{
    ASSERT(!mapping_is_pinned(old));
    struct engine *engine = edit->engine;
    char copy[PAGE_BYTES];
    bool is_past_end = page_offset(file_page) >= edit->file->size_bytes;
    bool is_zero = is_past_end || (!mapping_has_data(old) && !file_page_is_lost(edit->file, old));
    bool keeps_page = page == mapping_get_page(old);
    /* Verify the checksum here, since that of a pinned page is not maintained. */
    if (!edit->error && !is_zero &&
        (!keeps_page || engine->data_checksums || !mapping_has_data(old)))
        edit->error = data_read(engine, edit->file, old, 0, PAGE_BYTES, copy);
    if (!edit->error && (is_zero || !keeps_page))
        edit->error = data_write_pinned(engine, page, 0, PAGE_BYTES, is_zero ? zero_page : copy);
    bool was_hole = !mapping_get_page(old) && !(flags & PIN_PERMANENT);
    edit_map(edit, file_page, page, ENTRY_PINNED | (was_hole ? ENTRY_UNWRITTEN : 0), !keeps_page);
    if (mapping_get_page(old) && mapping_is_unwritten(old))
        set_origin(engine, edit->file, file_page, ORIGIN_UNWRITTEN);
    else if (mapping_get_page(old) && shares_get_count(engine, mapping_get_page(old)))
        set_origin(engine, edit->file, file_page, mapping_get_page(old));
}

static void pin_chunk(struct edit *edit, struct chunk *chunk, int flags)
{
    struct engine *engine = edit->engine;
    struct extent allocated = allocate_contiguous_pages(engine, chunk, flags);
    bool moves = allocated.count;
    bool is_aligned = chunk->runs == 1 && mapping_get_page(chunk->old[0]) % CHUNK_PAGES == 0;
    if (!moves && flags & PIN_ALIGNED && (!is_aligned || chunk->missing))
        edit->error = -ENOSPC;
    if (!moves &&
        (edit->error || (edit->error = space_charge(engine, chunk->missing, CHARGE_GROWTH))))
        return;
    for (uint32_t i = 0; i < chunk->count; i++) {
        uint32_t page = mapping_get_page(chunk->old[i]);
        if (moves || chunk->needs_page[i]) {
            allocated = allocated.count ? allocated : space_take(engine, chunk->missing);
            page = allocated.first_page++;
            allocated.count--;
            chunk->missing -= chunk->needs_page[i];
        }
        if (!mapping_is_pinned(chunk->old[i]))
            pin_page(edit, chunk->first + i, chunk->old[i], page, flags);
    }
}

static int commit_and_checkpoint(struct edit *edit)
{
    edit->keeps_time = true;
    int error = edit_commit(edit, edit->file->size_bytes, false);
    return error ? error : file_checkpoint(edit->engine, edit->file);
}

static int pin_locked(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                      int flags)
{
    int error = flags & PIN_WRITABLE ? file_get_change_error(engine, file, false) : 0;
    if (error || (error = engine_get_change_error(engine)))
        return error;
    struct chunk chunk = {first, (uint32_t)(end - first), .pinned = 0};
    struct edit edit;
    edit_begin(&edit, engine, file);
    scan_chunk(&edit, &chunk);
    if (chunk.pinned == chunk.count)
        return 0;
    pin_chunk(&edit, &chunk, flags);
    return commit_and_checkpoint(&edit);
}

/* Returns whether the pool page `page` equals `contents`. A lost page equals nothing, although it
 * reads as zeros. */
static bool compare_page(struct engine *engine, uint32_t page, const void *contents)
{
    return !memcmp(page_at(engine->media, page), contents, PAGE_BYTES) &&
           !media_is_lost(engine->media, page_offset(page), PAGE_BYTES);
}

static uint64_t get_origin(struct engine *engine, struct file *file, uint64_t file_page)
{
    struct index_cursor origins = index_cursor(engine, &file->pin_origins);
    return index_get(&origins, file_page);
}

bool pin_verify_unwritten(struct engine *engine, struct file *file, uint64_t file_page,
                          mapping value)
{
    ASSERT(inode_is_locked_exclusive(file) && mapping_is_pinned(value));
    return (mapping_is_pinned_hole(value) ||
            get_origin(engine, file, file_page) == ORIGIN_UNWRITTEN) &&
           !file->has_unlogged_loss && compare_page(engine, mapping_get_page(value), zero_page);
}

uint32_t pin_find_original(struct engine *engine, struct file *file, uint64_t file_page,
                           mapping value)
{
    ASSERT(inode_is_locked_exclusive(file) && mapping_is_pinned(value));
    uint32_t page = (uint32_t)get_origin(engine, file, file_page);
    bool is_unchanged = page && !data_verify(engine, mapping_make(page, 0, 0)) &&
                        compare_page(engine, mapping_get_page(value), page_at(engine->media, page));
    return is_unchanged ? page : 0;
}

/* Adds the run for a pinned page. Returns false instead if the page is to become a hole. */
static bool unpin_page(struct edit *edit, uint64_t file_page, mapping value)
{
    struct engine *engine = edit->engine;
    struct file *file = edit->file;
    uint32_t page = mapping_get_page(value);
    if (engine->media->mirror)
        data_verify(engine, value);
    bool lacks_data = page_offset(file_page) >= file->size_bytes ||
                      pin_verify_unwritten(engine, file, file_page, value);
    uint32_t original = lacks_data ? 0 : pin_find_original(engine, file, file_page, value);
    if (lacks_data && mapping_is_pinned_hole(value))
        return false;
    if (lacks_data)
        edit_map(edit, file_page, page, ENTRY_UNWRITTEN, false);
    else if (original && shares_get_count(engine, original) && !shares_add(engine, original, 1))
        edit_map(edit, file_page, original, 0, true);
    else
        edit_map(edit, file_page, page, 0, false);
    return true;
}

static int unpin_locked(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                        int flags __attribute__((unused)))
{
    struct edit edit;
    edit_begin(&edit, engine, file);
    if (edit.error)
        return edit.error;
    uint64_t size = file->size_bytes, size_pages = DIVIDE_UP(size, PAGE_BYTES), hole_start = first;
    if (first < size_pages && size_pages <= end)
        file_zero_pinned(engine, file, size, page_offset(size_pages));
    for (uint64_t page = first; page < end; page++) {
        mapping value = index_get(&edit.cursor, page);
        if (mapping_is_pinned(value) && !unpin_page(&edit, page, value))
            continue;
        edit_unmap(&edit, hole_start, page, true);
        hole_start = page + 1;
    }
    edit_unmap(&edit, hole_start, end, true);
    for (const struct run *run = edit.runs; run < edit.runs + edit.run_count; run++)
        if (engine->data_checksums && run->kind == ENTRY_WRITE && !run->flags && !run->is_fresh)
            data_store_checksums(engine, run->first_page, (uint32_t)run->page_count);
    return edit.run_count || edit.error ? commit_and_checkpoint(&edit) : 0;
}

void edit_mark_pinned_holes(struct edit *edit, uint64_t first_page, uint64_t end_page)
{
    ASSERT(inode_is_locked_exclusive(edit->file));
    for_each_mapped (page, &edit->cursor, first_page, edit->file->pinned_pages ? end_page : 0) {
        mapping value = index_get(&edit->cursor, page);
        if (mapping_is_pinned(value) && !mapping_is_pinned_hole(value))
            edit_map(edit, page, mapping_get_page(value), ENTRY_PINNED | ENTRY_UNWRITTEN, false);
    }
}

void edit_reserve_pinned(struct edit *edit, uint64_t first_page, uint64_t end_page)
{
    ASSERT(inode_is_locked_exclusive(edit->file));
    struct file *file = edit->file;
    struct index_cursor origins = index_cursor(edit->engine, &file->pin_origins);
    for_each_mapped (page, &edit->cursor, first_page, file->pinned_pages ? end_page : 0) {
        mapping value = index_get(&edit->cursor, page);
        if (mapping_is_pinned_hole(value))
            edit_map(edit, page, mapping_get_page(value), ENTRY_PINNED, false);
        if (mapping_is_pinned_hole(value) || index_get(&origins, page))
            set_origin(edit->engine, file, page, ORIGIN_UNWRITTEN);
    }
}

typedef int (*chunk_step)(struct engine *, struct file *, uint64_t first, uint64_t end, int flags);

/* Calls `step` under the exclusive inode lock, for the part of the range in the chunk of `first`,
 * so that writers can run between chunks. Returns the end of that part, or an error. */
static int64_t run_chunk_step(struct engine *engine, struct file *file, uint64_t first,
                              uint64_t end, int flags, chunk_step step)
{
    int error = inode_lock_exclusive(engine, file);
    if (error)
        return error;
    end = range_clip_to_block(first, end, CHUNK_PAGES);
    error = step(engine, file, first, end, flags);
    drop_unpinned_origins(engine, file, first, end);
    file_clean_locked(engine, file);
    inode_unlock_exclusive(file);
    return error ? error : (int64_t)end;
}

int file_pin(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page,
             int flags)
{
    struct file *file = file_from_handle(engine, handle);
    if (!engine->is_format_2 || file_is_frozen(file))
        return -EOPNOTSUPP;
    if (end_page > FILE_MAX_PAGES)
        return -EFBIG;
    int64_t next_page = (int64_t)first_page;
    while (next_page >= 0 && (uint64_t)next_page < end_page)
        next_page = run_chunk_step(engine, file, (uint64_t)next_page, end_page, flags, pin_locked);
    return (int)MIN(next_page, 0);
}

static uint64_t find_next_mapped(struct engine *engine, struct file *file, uint64_t page)
{
    struct operation_slot *slot = inode_lock_shared(engine, file);
    struct index_cursor cursor = index_cursor(engine, &file->index);
    page = page < FILE_MAX_PAGES && file->pinned_pages ? index_find_next(&cursor, page)
                                                       : FILE_MAX_PAGES;
    inode_unlock_shared(file, slot);
    return page;
}

int file_unpin(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page)
{
    struct file *file = file_from_handle(engine, handle);
    end_page = MIN(end_page, FILE_MAX_PAGES);
    int64_t next_page = (int64_t)first_page;
    for (uint64_t first; next_page >= 0 &&
                         (first = find_next_mapped(engine, file, (uint64_t)next_page)) < end_page;)
        next_page = run_chunk_step(engine, file, first, end_page, 0, unpin_locked);
    return (int)MIN(next_page, 0);
}

int file_flush_pinned(struct engine *engine, uint64_t handle, uint64_t first_page,
                      uint64_t end_page)
{
    struct file *file = file_from_handle(engine, handle);
    end_page = MIN(end_page, FILE_MAX_PAGES);
    for (uint64_t first = first_page; (first = find_next_mapped(engine, file, first)) < end_page;
         first += CHUNK_PAGES) {
        struct operation_slot *slot = inode_lock_shared(engine, file);
        struct index_cursor cursor = index_cursor(engine, &file->index);
        for_each_mapped (page, &cursor, first, MIN(first + CHUNK_PAGES, end_page)) {
            mapping value = index_get(&cursor, page);
            if (mapping_is_pinned(value))
                persist_again(engine->media, page_offset(mapping_get_page(value)), PAGE_BYTES);
        }
        inode_unlock_shared(file, slot);
    }
    persist_fence(engine->media);
    return engine_get_change_error(engine);
}

int64_t file_list_runs(struct engine *engine, uint64_t handle, uint64_t first_page,
                       uint64_t end_page, struct page_run *runs, uint64_t capacity)
{
    struct file *file = file_from_handle(engine, handle);
    int64_t count = inode_lock_exclusive(engine, file);
    if (count)
        return count;
    struct index_cursor cursor = index_cursor(engine, &file->index);
    struct page_run run = {0};
    for_each_mapped (page, &cursor, first_page, end_page) {
        mapping value = index_get(&cursor, page);
        if (!mapping_has_data(value))
            continue;
        if (!count || run.file_page + run.count != page ||
            run.first_page + run.count != mapping_get_page(value)) {
            run = (struct page_run){(uint32_t)page, mapping_get_page(value), 0};
            count++;
        }
        run.count++;
        if ((uint64_t)count <= capacity)
            runs[count - 1] = run;
    }
    inode_unlock_exclusive(file);
    return count;
}

bool file_has_pinned_pages(struct engine *engine, uint64_t handle, uint64_t offset, uint64_t size)
{
    struct file *file = file_from_handle(engine, handle);
    if (!file->pinned_pages || (!offset && size >= FILE_MAX_BYTES))
        return file->pinned_pages;
    struct operation_slot *slot = inode_lock_shared(engine, file);
    struct index_cursor cursor = index_cursor(engine, &file->index);
    bool has_any = false;
    for_each_mapped (page, &cursor, offset / PAGE_BYTES, DIVIDE_UP(offset + size, PAGE_BYTES))
        if ((has_any = mapping_is_pinned(index_get(&cursor, page))))
            break;
    inode_unlock_shared(file, slot);
    return has_any;
}

void engine_set_checksum_file(struct engine *engine, uint64_t handle)
{
    engine->shared->checksum_index =
        arena_ref_of(&engine->arena, &file_from_handle(engine, handle)->index);
}

int file_store_checksums(struct engine *engine, uint64_t handle)
{
    struct index_cursor cursor = index_cursor(engine, &file_from_handle(engine, handle)->index);
    for_each_mapped (page, &cursor, 0, FILE_MAX_PAGES)
        if (!mapping_get_state(index_get(&cursor, page)))
            data_store_checksums(engine, mapping_get_page(index_get(&cursor, page)), 1);
    return engine_get_change_error(engine);
}
