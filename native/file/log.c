#include "file/log.h"

#include "core/lock_order.h"
#include "file/inode_lock.h"
#include "space/space.h"

#include <stdlib.h>

enum {
    /* Half a page, so that a writer that adds a page leaves slots for the next writer. */
    BATCH_MAX_SLOTS = (SLOTS_PER_PAGE + 1) / 2
};

void log_blank_page(struct log_page *page)
{
    for (int slot = 0; slot < SLOTS_PER_PAGE; slot++)
        for (int word = 0; word < 8; word++)
            page->slots[slot].words[word] = BLANK_WORD;
}

/* Fills `entry` with the pages that are inline in the cell, as the first entry of the log `id`.
 * Returns the number of slots used, which is 0 or 1. */
static uint32_t log_inline_pages(struct engine *engine, struct file *file, uint32_t id,
                                 union entry *entry)
{
    if (!load_relaxed(&file->data_pages))
        return 0;
    *entry = (union entry){.head = {.kind = ENTRY_MAP, .length = INLINE_PAGES}};
    memset(&entry->map.file_page, 0, sizeof(*entry) - sizeof(entry->head));
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for (int page = 0; page < INLINE_PAGES; page++)
        entry->map.pages[page] = mapping_get_page(index_get(&cursor, page));
    entry->head.checksum = entry_compute_checksum(entry, id, 0);
    return 1;
}

static int create_log(struct engine *engine, struct file *file)
{
    ASSERT(mutex_is_held(&file->log.tail_lock) && !engine->reserve);
    int error = space_charge(engine, 1, CHARGE_METADATA);
    if (error)
        return error;
    struct log_root root = {space_take_page(engine), engine_allocate_id(engine), 0};
    struct log_page contents;
    log_blank_page(&contents);
    contents.header = log_header_make(root.head_page, root.id, 0, 0);
    root.position = log_inline_pages(engine, file, root.id, &contents.slots[0]);
    persist_bytes(engine->media, page_offset(root.head_page), &contents, sizeof(contents));
    error = file_commit_log_head(engine, file, root);
    if (error == -EUCLEAN) {
        space_free_page(engine, root.head_page);
        return error;
    }
    if (error) {
        /* The commit may or may not be durable, so the page can be neither used nor freed. */
        engine_refuse_changes(engine, EIO);
        return error;
    }
    struct file_log *log = &file->log;
    log->id = root.id;
    log->tail_page = root.head_page;
    log->next_position = root.position;
    log->end_position = SLOTS_PER_PAGE;
    store_relaxed(&log->page_count, 1);
    store_release(&log->head_page, root.head_page);
    return 0;
}

static int link_pages(struct engine *engine, struct file *file, uint32_t first_page)
{
    /* The pages are durably blank before they join the log, so no stale entry can be replayed. */
    int error = persist_fence(engine->media);
    if (error)
        return error;
    persist_sealed(engine->media, log_get_link_offset(file->log.tail_page), first_page);
    /* Other writers will commit in these pages, and their fences do not cover this thread's
     * link. */
    return persist_fence(engine->media);
}

static int extend_log(struct engine *engine, struct file *file, uint64_t count,
                      uint32_t *first_page)
{
    ASSERT(mutex_is_held(&file->log.tail_lock) && count > 0);
    struct file_log *log = &file->log;
    if (!media_probe(engine->media, page_offset(log->tail_page)))
        return -EHWPOISON;
    int error = space_charge(engine, count, CHARGE_METADATA);
    if (error)
        return error;
    uint64_t sequence = log->end_position / SLOTS_PER_PAGE;
    uint32_t page = *first_page = space_take_page(engine);
    struct log_page contents;
    log_blank_page(&contents);
    for (uint64_t i = 0; i < count; i++) {
        uint32_t next = i + 1 < count ? space_take_page(engine) : 0;
        contents.header = log_header_make(page, log->id, (uint32_t)(sequence + i), next);
        persist_bytes(engine->media, page_offset(page), &contents, sizeof(contents));
        page = next ? next : page;
    }
    if ((error = link_pages(engine, file, *first_page))) {
        engine_refuse_changes(engine, EIO); /* the link may or may not be durable */
        return error;
    }
    log->tail_page = page;
    log->end_position += count * SLOTS_PER_PAGE;
    store_relaxed(&log->page_count, load_relaxed(&log->page_count) + count);
    return 0;
}

static bool lock_tail(struct engine *engine, struct file *file)
{
    return engine_lock_unless(engine, CLASS_LOG_TAIL, &file->log.tail_lock,
                              &file->locks_are_abandoned);
}

int log_start(struct engine *engine, struct file *file)
{
    if (load_acquire(&file->log.head_page))
        return 0;
    if (!lock_tail(engine, file))
        return RESULT_LOCK_ABANDONED;
    int error = file->log.head_page ? 0 : create_log(engine, file);
    engine_unlock(CLASS_LOG_TAIL, &file->log.tail_lock);
    return error;
}

/* Reserves `count` slots, and up to `*spare` more if the tail page has them. Stores the number of
 * additional slots in `*spare`. */
static int reserve_slots(struct engine *engine, struct file *file, uint64_t count, uint32_t *spare,
                         struct log_cursor *cursor)
{
    ASSERT(inode_is_locked(file) && count > 0);
    struct file_log *log = &file->log;
    bool is_new = !load_relaxed(&log->head_page);
    int error = log_start(engine, file);
    if (error || !lock_tail(engine, file))
        return error ? error : RESULT_LOCK_ABANDONED;
    ASSERT(log->next_position <= log->end_position);
    *cursor = (struct log_cursor){
        .page = log->tail_page, .position = log->next_position, .log_grew = is_new};
    uint64_t free_slots = log->end_position - log->next_position;
    if (count > free_slots) {
        uint32_t first_page = 0;
        error =
            extend_log(engine, file, DIVIDE_UP(count - free_slots, SLOTS_PER_PAGE), &first_page);
        cursor->page = free_slots ? cursor->page : first_page;
        cursor->log_grew = true;
    }
    *spare = error ? 0 : (uint32_t)MIN(*spare, log->end_position - log->next_position - count);
    if (!error)
        log->next_position += count + *spare;
    cursor->id = log->id;
    file->version++;
    engine_unlock(CLASS_LOG_TAIL, &log->tail_lock);
    return error;
}

int log_reserve(struct engine *engine, struct file *file, uint64_t count, struct log_cursor *cursor)
{
    return reserve_slots(engine, file, count, &(uint32_t){0}, cursor);
}

int log_reserve_in_batch(struct engine *engine, struct file *file, struct log_batch *batch,
                         uint64_t min_position, struct log_cursor *cursor)
{
    bool is_current = batch->log_epoch == file->log_epoch;
    if (is_current && batch->remaining && batch->next.position >= min_position &&
        min_position <= MAPPING_MAX_POSITION) {
        *cursor = batch->next;
        batch->next.position++;
        batch->remaining--;
        return 0;
    }
    /* A batch grows only after it was exhausted, which bounds the wasted slots. */
    bool was_exhausted = is_current && !batch->remaining;
    batch->size = was_exhausted ? MIN(2 * batch->size, BATCH_MAX_SLOTS) : MAX(batch->size / 2, 1);
    uint32_t spare = batch->size - 1;
    int error = reserve_slots(engine, file, 1, &spare, cursor);
    batch->log_epoch = file->log_epoch;
    batch->remaining = error ? 0 : spare;
    if (!error)
        batch->next = (struct log_cursor){cursor->page, cursor->id, cursor->position + 1, false};
    return error;
}

uint64_t log_assign_slot(const struct engine *engine, struct log_cursor *cursor, union entry *entry)
{
    entry->head.checksum = entry_compute_checksum(entry, cursor->id, cursor->position);
    uint64_t offset = log_get_slot_offset(cursor->page, cursor->position++);
    if (entry->extent.following && cursor->position % SLOTS_PER_PAGE == 0) {
        uint32_t next;
        load_sealed(engine->media, log_get_link_offset(cursor->page), &next);
        /* This check fails only for a page with two owners. Even then, stores must stay inside the
         * pool. */
        if (pages_are_valid(engine, next, 1))
            cursor->page = next;
    }
    return offset;
}

static int compare_pages(const void *left, const void *right)
{
    const struct chain_link *a = left, *b = right;
    return (a->page > b->page) - (a->page < b->page);
}

void log_free(struct engine *engine, const struct log_root *root)
{
    struct chain chain;
    int error = chain_read(engine, root, WHOLE_CHAIN, &chain);
    /* Damage without a bad page may be a page with two owners, and further changes would spread
     * it. */
    if (error && media_has_bad_pages(engine->media))
        engine->shared->has_leaked = true;
    else if (error)
        engine_refuse_changes(engine, -error);
    uint64_t count = error ? 0 : chain.count;
    /* In ascending order, consecutive insertions follow the same path in the tree of extents. */
    if (count > 1)
        qsort(chain.links, count, sizeof(*chain.links), compare_pages);
    struct extent run = {0};
    for (uint64_t i = 0; i < count; i++)
        space_free_later(engine, &run, chain.links[i].page);
    space_free_flush(engine, &run);
    chain_release(&chain);
}
