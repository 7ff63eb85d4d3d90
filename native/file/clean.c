#include "file/clean.h"

#include "file/inode_lock.h"
#include "file/log.h"
#include "inode/table.h"
#include "space/space.h"

#include <stdlib.h>

enum {
    OPEN_SLACK_PAGES = 32,
    /* Cleaning blocks every writer of the file, so a contended file is cleaned less often. */
    CONTENDED_SLACK_PAGES = 64,
    /* Positions must fit a mapping. Compaction restarts them from 0. */
    FAST_CLEANING_MAX_POSITION = 1 << 29,
};

static uint64_t get_page_limit(const struct engine *engine, const struct file *file, bool is_open)
{
    uint64_t slots = (uint64_t)load_relaxed(&file->data_pages) * 3 / 2;
    uint64_t slack = load_relaxed(&file->is_contended) ? CONTENDED_SLACK_PAGES : OPEN_SLACK_PAGES;
    return MAX(DIVIDE_UP(slots, SLOTS_PER_PAGE), 1) +
           (is_open && !space_is_scarce(engine) ? slack : 0);
}

bool log_needs_cleaning(const struct engine *engine, const struct file *file, bool is_open)
{
    return load_relaxed(&file->log.page_count) > get_page_limit(engine, file, is_open) ||
           load_relaxed(&file->log.is_broken);
}

/* Reads the log page at `link`, and returns whether it has an ENTRY_HOLE or is lost. */
static bool scan_for_hole_entry(const struct engine *engine, uint32_t id, struct chain_link link)
{
    for (uint64_t slot = 0; slot < SLOTS_PER_PAGE; slot++) {
        uint64_t position = (uint64_t)link.sequence * SLOTS_PER_PAGE + slot;
        if (log_read_slot(engine, link.page, id, position)->head.kind == ENTRY_HOLE)
            return true;
    }
    return media_is_lost(engine->media, page_offset(link.page), PAGE_BYTES);
}

/* The sequence numbers of log pages, hashed by their low bits. A collision only keeps a dead
 * page. */
struct sequence_set {
    bool *buckets;
    uint64_t mask;
};

/* Adds to `used` each log page that the page index refers to. Returns false as soon as there are
 * more than `max_pages`. */
static bool find_used_pages(struct engine *engine, struct file *file, uint64_t max_pages,
                            struct sequence_set used)
{
    uint64_t used_count = 0;
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for_each_mapped (page, &cursor, 0, FILE_MAX_PAGES) {
        uint64_t sequence = mapping_get_position(index_get(&cursor, page)) / SLOTS_PER_PAGE;
        used_count += !used.buckets[sequence & used.mask];
        used.buckets[sequence & used.mask] = true;
        if (used_count > max_pages)
            return false;
    }
    return true;
}

/* Sets `is_live` for each page of `chain` that must stay, and returns their count. */
static uint64_t find_live_pages(struct engine *engine, struct file *file, const struct chain *chain,
                                struct sequence_set used, bool *is_live)
{
    uint64_t live_count = 0;
    for (uint64_t i = 0; i < chain->count; i++) {
        const struct chain_link *link = &chain->links[i];
        /* A hole entry must stay while an earlier live page could map what it removed. */
        is_live[i] =
            i == chain->count - 1 || used.buckets[link->sequence & used.mask] ||
            (live_count && file->log.has_holes && scan_for_hole_entry(engine, file->log.id, *link));
        live_count += is_live[i];
    }
    return live_count;
}

static int unlink_dead_pages(struct engine *engine, struct file *file, const struct chain *chain,
                             const bool *is_live)
{
    uint64_t head = 0, dropped = 0;
    while (!is_live[head])
        head++;
    /* The cell records the size and time of the dead entries before any of them is unlinked. */
    struct file_log log;
    memcpy(&log, &file->log, sizeof(log));
    log.head_page = chain->links[head].page;
    int error = file_switch_log(engine, file, &log);
    if (error)
        return error;
    for (uint64_t previous = head, i = head + 1; i < chain->count; i++) {
        if (is_live[i] && previous + 1 != i)
            persist_sealed(engine->media, log_get_link_offset(chain->links[previous].page),
                           chain->links[i].page);
        previous = is_live[i] ? i : previous;
    }
    /* The pages are durably unlinked before they are reused. */
    if ((error = persist_fence(engine->media)))
        return error;
    for (uint64_t i = 0; i < chain->count; i++) {
        if (!is_live[i])
            space_free_page(engine, chain->links[i].page);
        dropped += !is_live[i];
    }
    file->log.page_count -= dropped;
    engine->shared->fast_cleanings++;
    engine->shared->cleaned_log_pages += dropped;
    return 0;
}

/* Unlinks the dead pages, if at most `max_pages` remain, and returns whether it did. Writes no
 * entry and needs no free space. */
static bool clean_fast(struct engine *engine, struct file *file, uint64_t max_pages)
{
    if (file->log.end_position > FAST_CLEANING_MAX_POSITION || file->log.is_broken)
        return false;
    struct log_root root = log_get_root(&file->log);
    uint64_t bucket_count = UINT64_C(8) << (64 - __builtin_clzll(file->log.page_count));
    struct sequence_set used = {calloc(bucket_count, sizeof(bool)), bucket_count - 1};
    struct chain chain = {0};
    bool *is_live = NULL;
    /* The page index comes first, since reading the chain misses the cache at each page. */
    bool is_done = used.buckets && find_used_pages(engine, file, max_pages, used) &&
                   !chain_read(engine, &root, WHOLE_CHAIN, &chain) &&
                   (is_live = calloc(chain.count, sizeof(*is_live))) &&
                   find_live_pages(engine, file, &chain, used, is_live) <= max_pages &&
                   !unlink_dead_pages(engine, file, &chain, is_live);
    free(used.buckets);
    free(is_live);
    chain_release(&chain);
    return is_done;
}

static mapping replace_position(mapping value, uint64_t position)
{
    return mapping_make(mapping_get_page(value), mapping_get_state(value), position);
}

/* Fills `entry` with as many file pages from `first` on as it can describe, and returns their
 * count. */
static uint32_t pack_entry(struct index_cursor *cursor, uint64_t first, union entry *entry)
{
    mapping head = index_get(cursor, first);
    *entry = (union entry){.words = {0}};
    entry->head.flags = mapping_encode_flags(head);
    entry->map.file_page = (uint32_t)first;

    uint32_t count = 1;
    if (mapping_is_lost(head)) {
        while (count < EXTENT_MAX_PAGES && mapping_is_lost(index_get(cursor, first + count)))
            count++;
        entry->head = (struct entry_head){.kind = ENTRY_LOST};
        entry->extent.page_count = count;
        return count;
    }
    while (count < EXTENT_MAX_PAGES && replace_position(head, 0) + count ==
                                           replace_position(index_get(cursor, first + count), 0))
        count++;
    if (count > MAP_ENTRY_PAGES) {
        entry->head.kind = ENTRY_WRITE;
        entry->extent.first_page = mapping_get_page(head);
        entry->extent.page_count = count;
        return count;
    }
    count = (uint32_t)MIN(MAP_ENTRY_PAGES, FILE_MAX_PAGES - first);
    for (uint32_t i = 0; i < count; i++) {
        mapping value = index_get(cursor, first + i);
        if (value &&
            (mapping_get_state(value) != mapping_get_state(head) || mapping_is_lost(value)))
            count = i;
        else
            entry->map.pages[i] = mapping_get_page(value);
    }
    entry->head.kind = ENTRY_MAP;
    entry->head.length = (uint16_t)count;
    return count;
}

static void set_positions(struct index_cursor *cursor, uint64_t first, uint32_t count,
                          uint64_t position)
{
    for (uint64_t page = first; page < first + count; page++) {
        mapping value = index_get(cursor, page);
        if (value)
            store_relaxed(index_get_slot(cursor, page, false), replace_position(value, position));
    }
}

/* Fills charged pages with entries for the whole index, and points the index at those entries. */
static void write_compact_log(struct engine *engine, struct file *file, struct file_log *log)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    uint64_t file_page = index_find_next(&cursor, 0);
    uint32_t next = log->page_count ? space_take_page(engine) : 0;
    log->head_page = next;
    log->id = next ? engine_allocate_id(engine) : 0;
    for (uint32_t sequence = 0; next; sequence++) {
        struct log_page contents;
        log_blank_page(&contents);
        for (int slot = 0; slot < SLOTS_PER_PAGE && file_page < FILE_MAX_PAGES; slot++) {
            union entry *entry = &contents.slots[slot];
            uint32_t count = pack_entry(&cursor, file_page, entry);
            entry->head.checksum = entry_compute_checksum(entry, log->id, log->next_position);
            set_positions(&cursor, file_page, count, log->next_position++);
            file_page = index_find_next(&cursor, file_page + count);
        }
        log->tail_page = next;
        log->end_position += SLOTS_PER_PAGE;
        next = sequence + 1 < log->page_count ? space_take_page(engine) : 0;
        contents.header = log_header_make(log->tail_page, log->id, sequence, next);
        persist_bytes(engine->media, page_offset(log->tail_page), &contents, sizeof(contents));
    }
}

static int stage_compact_log(struct engine *engine, struct file *file, enum charge charge,
                             struct file_log *log)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    uint64_t entries = 0;
    union entry entry;
    for (uint64_t page = index_find_next(&cursor, 0); page < FILE_MAX_PAGES; entries++)
        page = index_find_next(&cursor, page + pack_entry(&cursor, page, &entry));
    *log = (struct file_log){.page_count = DIVIDE_UP(entries, SLOTS_PER_PAGE)};
    int error = space_charge(engine, log->page_count, charge);
    if (!error)
        write_compact_log(engine, file, log);
    return error;
}

/* Replaces the log by a compact one, and stores in `obsolete` the log that the caller must free.
 * Returns false if it changed nothing. */
static bool compact_log(struct engine *engine, struct file *file, struct log_root *obsolete)
{
    ASSERT(file_has_exclusive_access(file));
    struct file_log log;
    if (table_read(engine, file->ino, &(struct inode_record){0}) ||
        stage_compact_log(engine, file, CHARGE_METADATA, &log))
        return false;
    struct log_root old = log_get_root(&file->log);
    uint64_t old_page_count = file->log.page_count;
    if (file_switch_log(engine, file, &log)) {
        /* The positions in the index belong to an uncommitted log. */
        engine_refuse_changes(engine, EIO);
        return true;
    }
    engine->shared->thorough_cleanings++;
    engine->shared->cleaned_log_pages += old_page_count - MIN(old_page_count, log.page_count);
    *obsolete = old;
    return true;
}

void log_clean_thoroughly(struct engine *engine, struct file *file)
{
    struct log_root obsolete;
    if (compact_log(engine, file, &obsolete))
        log_free(engine, &obsolete);
}

/* A file whose log has lost a page can be saved only while its page index is in memory. */
static void detect_lost_log_pages(struct engine *engine, struct file *file)
{
    struct log_root root = log_get_root(&file->log);
    struct chain chain;
    if (chain_read(engine, &root, WHOLE_CHAIN, &chain) == -EUCLEAN)
        file->log.is_broken = true;
    chain_release(&chain);
}

static bool can_inline_pages(const struct engine *engine, struct file *file)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for_each_mapped (page, &cursor, 0, FILE_MAX_PAGES)
        if (page >= INLINE_PAGES || mapping_get_state(index_get(&cursor, page)))
            return false;
    return engine->is_format_2;
}

/* The pool's reserve has no page for the log of each small file, so on a full pool such a file
 * drops its log after every change. This tests the size, which unlike the page index needs no
 * exclusive inode lock. */
static bool can_drop_open_log(const struct engine *engine, const struct file *file)
{
    return load_relaxed(&file->size_bytes) <= page_offset(INLINE_PAGES) &&
           load_relaxed(&file->log.head_page) && space_reserve_is_in_use(engine);
}

static void drop_log(struct engine *engine, struct file *file)
{
    struct log_root old = log_get_root(&file->log);
    if (engine_get_change_error(engine) || file_switch_log(engine, file, &(struct file_log){0}))
        return;
    struct index_cursor cursor = index_cursor(engine, &file->index);
    set_positions(&cursor, 0, INLINE_PAGES, 0);
    log_free(engine, &old);
}

/* Returns the log that the caller must free, which is empty unless it has been replaced. */
static struct log_root clean_log(struct engine *engine, struct file *file, bool is_open)
{
    struct log_root obsolete = {0};
    if ((is_open ? can_drop_open_log(engine, file) : file->log.head_page) &&
        can_inline_pages(engine, file)) {
        drop_log(engine, file);
        return obsolete;
    }
    if (!is_open && media_has_bad_pages(engine->media))
        detect_lost_log_pages(engine, file);
    if (!log_needs_cleaning(engine, file, is_open) || engine_get_change_error(engine))
        return obsolete;
    uint64_t pages = file->log.page_count;
    if (!clean_fast(engine, file, get_page_limit(engine, file, is_open) / 2) &&
        !compact_log(engine, file, &obsolete))
        clean_fast(engine, file, pages - 1);
    return obsolete;
}

int log_stage_for_copy(struct engine *engine, struct file *frozen)
{
    ASSERT(file_is_frozen(frozen));
    return can_inline_pages(engine, frozen)
               ? 0
               : stage_compact_log(engine, frozen, CHARGE_GROWTH, &frozen->log);
}

void log_clean_closed_file(struct engine *engine, struct file *file)
{
    ASSERT(file->reference_count == 0);
    struct log_root obsolete = clean_log(engine, file, false);
    log_free(engine, &obsolete);
}

bool file_needs_cleaning(const struct engine *engine, const struct file *file)
{
    ASSERT(inode_is_locked(file));
    return log_needs_cleaning(engine, file, true) || file_has_outgrown_lock(engine, file) ||
           can_drop_open_log(engine, file);
}

static void replace_outgrown_lock(struct engine *engine, struct file *file)
{
    arena_ref lock =
        file_has_outgrown_lock(engine, file) ? file_create_range_lock(engine, file) : 0;
    if (lock) {
        range_lock_destroy(&engine->arena, file_get_range_lock(engine, file));
        file->range_lock = lock;
    }
}

void file_clean_locked(struct engine *engine, struct file *file)
{
    ASSERT(inode_is_locked_exclusive(file));
    struct log_root obsolete = clean_log(engine, file, true);
    log_free(engine, &obsolete);
    replace_outgrown_lock(engine, file);
}

void file_clean(struct engine *engine, struct file *file)
{
    if (inode_lock_exclusive(engine, file))
        return;
    struct log_root obsolete = clean_log(engine, file, true);
    replace_outgrown_lock(engine, file);
    /* Freeing the old log takes longer than writing the new one, so the file's other writers wait
     * for it only if they may need its pages. */
    bool is_scarce = space_is_scarce(engine);
    if (is_scarce)
        log_free(engine, &obsolete);
    inode_unlock_exclusive(file);
    if (!is_scarce)
        log_free(engine, &obsolete);
    arena_trim(&engine->arena);
}
