#include "file/file.h"

#include "file/data.h"
#include "file/inode_lock.h"
#include "file/log.h"
#include "file/seek.h"
#include "inode/table.h"
#include "inode/tx.h"
#include "space/space.h"

enum {
    /* A range lock may exceed the size that its file's data justifies by these amounts. */
    SPARE_LOCK_BYTES = 4 << 20,
    SPARE_ARRAY_SPAN_BYTES = 64 << 20,
};

static uint64_t compute_array_span(const struct engine *engine, const struct file *file)
{
    uint64_t data_limit_bytes =
        SPARE_ARRAY_SPAN_BYTES + 16 * page_offset(load_relaxed(&file->data_pages));
    return MIN(MIN(load_relaxed(&file->size_bytes), data_limit_bytes),
               page_offset(engine->page_count));
}

arena_ref file_create_range_lock(const struct engine *engine, const struct file *file)
{
    struct range_lock_config config = engine->shared->lock_config;
    config.array_bytes = compute_array_span(engine, file);
    return range_lock_create(&engine->arena, &config);
}

bool file_has_outgrown_lock(const struct engine *engine, const struct file *file)
{
    uint64_t max_bytes = SPARE_LOCK_BYTES + UINT64_C(16) * load_relaxed(&file->data_pages);
    return range_lock_is_outgrown(file_get_range_lock(engine, file),
                                  compute_array_span(engine, file), max_bytes);
}

void file_describe(const struct file *file, struct inode_record *record)
{
    record->size_bytes = load_acquire(&file->size_bytes);
    record->data_pages = load_relaxed(&file->data_pages);
    record->flags &= ~(INODE_UNLOGGED_LOSS | INODE_MAPPED_WRITABLE);
    record->flags |= load_relaxed(&file->stores.page_count) ? INODE_MAPPED_WRITABLE : 0;
    record->flags |= file->has_unlogged_loss ? INODE_UNLOGGED_LOSS : 0;
    record->flags |= load_relaxed(&file->flags) & INODE_SHARES;
    int64_t written_ns = load_relaxed(&file->written_ns);
    if (!written_ns)
        return;
    bool rounds_down = written_ns % SECOND_NS < 0;
    record->mtime_s = written_ns / SECOND_NS - rounds_down;
    record->mtime_ns = (uint32_t)(written_ns % SECOND_NS + rounds_down * SECOND_NS);
    bool ctime_is_later = record->ctime_s != record->mtime_s ? record->ctime_s > record->mtime_s
                                                             : record->ctime_ns > record->mtime_ns;
    if (!ctime_is_later || !load_relaxed(&file->cell_has_own_ctime)) {
        record->ctime_s = record->mtime_s;
        record->ctime_ns = record->mtime_ns;
    }
}

static void set_log(const struct engine *engine, struct inode_record *record, struct log_root root,
                    uint64_t log_pages)
{
    record->flags &= ~INODE_INLINE;
    record->log = root;
    record->parent_or_device = engine->is_format_2 ? (uint32_t)log_pages : 0;
}

void file_describe_for_commit(const struct engine *engine, struct file *file,
                              const struct file_log *log, struct inode_record *record)
{
    ASSERT(file_has_exclusive_access(file));
    file_describe(file, record);
    set_log(engine, record, log_get_root(log), log->page_count);
    if (log->head_page || !record->data_pages)
        return;
    struct inline_pages inlined;
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for (int page = 0; page < INLINE_PAGES; page++)
        inlined.pages[page] = mapping_get_page(index_get(&cursor, page));
    memcpy(&record->log, &inlined, sizeof(inlined));
    record->flags |= INODE_INLINE;
}

void file_mark_committed(struct file *file)
{
    store_relaxed(&file->written_ns, 0);
    store_relaxed(&file->accessed_ns, 0);
    store_relaxed(&file->cell_has_own_ctime, false);
    store_relaxed(&file->is_mtime_observed, true);
}

struct cell_change {
    const struct engine *engine;
    uint64_t cell;
    struct file *file; /* NULL to change only the root */
    const struct file_log *log;
    struct log_root root;
};

static int change_cell(struct tx *tx, void *context)
{
    const struct cell_change *change = context;
    struct inode_record record;
    int error = tx_read(tx, change->cell, &record);
    if (error)
        return error;
    if (change->file)
        file_describe_for_commit(change->engine, change->file, change->log, &record);
    else
        set_log(change->engine, &record, change->root, 1);
    return tx_write(tx, change->cell, &record);
}

static int commit_cell(struct engine *engine, uint32_t ino, struct cell_change change)
{
    change.engine = engine;
    int error = table_find_cell(engine, ino, &change.cell);
    return error ? error : tx_run(engine, change_cell, &change);
}

int file_switch_log(struct engine *engine, struct file *file, const struct file_log *log)
{
    ASSERT(file_has_exclusive_access(file) && !file_is_frozen(file));
    int error = commit_cell(engine, file->ino, (struct cell_change){.file = file, .log = log});
    if (!error) {
        memmove(&file->log, log, sizeof(*log));
        file_mark_committed(file);
    }
    return error;
}

int file_checkpoint(struct engine *engine, struct file *file)
{
    return file_switch_log(engine, file, &file->log);
}

int file_commit_log_head(struct engine *engine, const struct file *file, struct log_root root)
{
    ASSERT(mutex_is_held(&file->log.tail_lock));
    return commit_cell(engine, file->ino, (struct cell_change){.root = root});
}

void file_destroy_index(const struct engine *engine, struct file *file)
{
    index_destroy(&engine->arena, &file->index);
    index_destroy(&engine->arena, &file->seek_cache);
}

void file_free_contents(struct engine *engine, struct file *file, const struct log_root *root)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    struct extent run = {0};
    for_each_mapped (page, &cursor, 0, FILE_MAX_PAGES)
        space_free_later(engine, &run, mapping_get_page(index_get(&cursor, page)));
    space_free_flush(engine, &run);
    file_destroy_index(engine, file);
    store_relaxed(&file->data_pages, 0);
    log_free(engine, root);
}

int64_t file_apply_entry(struct engine *engine, struct file *file, struct index_cursor *cursor,
                         const struct extent_entry *entry, uint64_t position, bool frees)
{
    ASSERT(range_is_within(entry->file_page, entry->page_count, FILE_MAX_PAGES));
    uint64_t first = entry->file_page, end = first + entry->page_count;
    struct extent replaced = {0};
    int64_t change = 0, pinned = 0;
    bool changes_seeks = entry->head.kind == ENTRY_HOLE;
    if (entry->head.kind == ENTRY_HOLE) {
        for_each_mapped (page, cursor, first, end) {
            if (frees)
                space_free_later(engine, &replaced, mapping_get_page(index_get(cursor, page)));
            pinned -= mapping_is_pinned(index_get(cursor, page));
            store_relaxed(index_get_slot(cursor, page, false), 0);
            change--;
        }
    } else {
        bool is_lost = entry->head.kind == ENTRY_LOST;
        uint64_t state = is_lost ? MAPPING_UNWRITTEN : mapping_decode_flags(entry->head.flags);
        mapping new_mapping = mapping_make(entry->first_page, state, position);
        for (uint64_t page = first; page < end; page++, new_mapping += !is_lost) {
            _Atomic mapping *slot = index_get_slot(cursor, page, false);
            ASSERT(slot);
            mapping old = load_relaxed(slot);
            store_relaxed(slot, new_mapping);
            change += !old;
            changes_seeks |= mapping_is_seek_data(old) != mapping_is_seek_data(new_mapping);
            pinned += mapping_is_pinned(new_mapping) - mapping_is_pinned(old);
            if (frees && old && mapping_get_page(old) != mapping_get_page(new_mapping))
                space_free_later(engine, &replaced, mapping_get_page(old));
        }
    }
    space_free_flush(engine, &replaced);
    if (changes_seeks && first < end)
        seek_cache_invalidate(engine, file, first, end);
    if (pinned)
        file->pinned_pages += (uint32_t)pinned;
    return change;
}

void file_advance_size_and_time(struct file *file, const struct extent_entry *entry)
{
    uint64_t size = load_relaxed(&file->size_bytes);
    while ((size < entry->size_bytes || entry->head.flags & ENTRY_SETS_SIZE) &&
           !atomic_compare_exchange_weak(&file->size_bytes, &size, entry->size_bytes))
        ;
    int64_t time_ns = load_relaxed(&file->written_ns);
    while ((!time_ns || time_ns < entry->time_ns) &&
           !atomic_compare_exchange_weak(&file->written_ns, &time_ns, entry->time_ns))
        ;
}

bool file_zero_past_end(struct engine *engine, struct file *file)
{
    ASSERT(file_has_exclusive_access(file));
    struct index_cursor cursor = index_cursor(engine, &file->index);
    mapping last = index_get(&cursor, file->size_bytes / PAGE_BYTES);
    if (!last || mapping_get_state(last) || engine->data_checksums)
        return false;
    uint64_t offset = page_offset(mapping_get_page(last)) + file->size_bytes % PAGE_BYTES;
    uint64_t size = PAGE_BYTES - offset % PAGE_BYTES;
    if (!memcmp(engine->media->base + offset, zero_page, size))
        return false;
    persist_bytes(engine->media, offset, zero_page, size);
    return true;
}

void file_zero_pinned(struct engine *engine, struct file *file, uint64_t start, uint64_t end)
{
    ASSERT(inode_is_locked(file));
    if (!load_relaxed(&file->pinned_pages) || start >= end)
        return;
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for_each_mapped (page, &cursor, start / PAGE_BYTES, DIVIDE_UP(end, PAGE_BYTES)) {
        mapping value = index_get(&cursor, page);
        uint64_t from = MAX(start, page_offset(page)), to = MIN(end, page_offset(page + 1));
        if (mapping_is_pinned(value))
            data_write_pinned(engine, mapping_get_page(value), from % PAGE_BYTES,
                              (uint32_t)(to - from), zero_page);
    }
}

uint32_t file_get_ino(struct engine *engine, uint64_t handle)
{
    return file_from_handle(engine, handle)->ino;
}

void file_mark_preserved(struct engine *engine, uint64_t handle)
{
    file_from_handle(engine, handle)->preserved_epoch = engine->shared->snapshot_epoch;
}

int64_t file_get_change_time(struct engine *engine, struct file *file)
{
    if (!load_relaxed(&file->is_mtime_observed))
        return engine_get_coarse_time_ns(engine);
    store_relaxed(&file->is_mtime_observed, false);
    return engine_get_time_ns(engine);
}

uint64_t file_get_size(struct engine *engine, uint64_t handle)
{
    return load_acquire(&file_from_handle(engine, handle)->size_bytes);
}
