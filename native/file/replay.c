#include "file/replay.h"

#include "inode/table.h"

enum slot_state {
    SLOT_BLANK,
    SLOT_UNCOMMITTED,
    SLOT_COMMITTED,
    SLOT_DAMAGED,
};

static bool is_map_valid(const struct engine *engine, const struct map_entry *map)
{
    if (map->head.length > MAP_ENTRY_PAGES ||
        !range_is_within(map->file_page, map->head.length, FILE_MAX_PAGES))
        return false;
    for (int i = 0; i < map->head.length; i++)
        if (map->pages[i] && !pages_are_valid(engine, map->pages[i], 1))
            return false;
    return true;
}

static bool is_entry_valid(const struct engine *engine, const union entry *entry)
{
    if (entry->head.kind == ENTRY_MAP)
        return is_map_valid(engine, &entry->map);
    const struct extent_entry *extent = &entry->extent;
    if (extent->size_bytes > FILE_MAX_BYTES ||
        !range_is_within(extent->file_page, extent->page_count, FILE_MAX_PAGES))
        return false;
    if (entry->head.kind == ENTRY_LOST)
        return extent->page_count <= EXTENT_MAX_PAGES && !extent->first_page;
    if (entry->head.kind != ENTRY_WRITE)
        return entry->head.kind == ENTRY_HOLE;
    return !extent->page_count || (extent->page_count <= EXTENT_MAX_PAGES &&
                                   pages_are_valid(engine, extent->first_page, extent->page_count));
}

/* Reads the slot at `position`, which ends an operation, and returns whether it was filled. A slot
 * whose page is missing from `chain` was filled, since cleaning unlinks only pages of committed
 * entries. */
static bool find_commit_mark(const struct engine *engine, const struct chain *chain, uint32_t id,
                             uint64_t position)
{
    uint64_t sequence = position / SLOTS_PER_PAGE, low = 0, high = chain->count;
    while (low < high) {
        uint64_t middle = (low + high) / 2;
        if (chain->links[middle].sequence < sequence)
            low = middle + 1;
        else
            high = middle;
    }
    return low < chain->count &&
           (chain->links[low].sequence != sequence ||
            !entry_count_blank_words(log_read_slot(engine, chain->links[low].page, id, position)));
}

static enum slot_state classify_slot(const struct engine *engine, const struct chain *chain,
                                     uint32_t id, const union entry *entry, uint64_t position)
{
    int blank_count = entry_count_blank_words(entry);
    if (blank_count)
        return blank_count == 8 ? SLOT_BLANK : SLOT_UNCOMMITTED;
    if (entry->head.checksum != entry_compute_checksum(entry, id, position) ||
        !is_entry_valid(engine, entry))
        return SLOT_DAMAGED;
    bool awaits_mark = entry->head.kind != ENTRY_MAP && entry->extent.following;
    return awaits_mark && !find_commit_mark(engine, chain, id, position + entry->extent.following)
               ? SLOT_UNCOMMITTED
               : SLOT_COMMITTED;
}

static int apply_extent(struct engine *engine, struct file *file, struct index_cursor *cursor,
                        const struct extent_entry *extent, uint64_t position)
{
    uint64_t data_pages = load_relaxed(&file->data_pages);
    if (extent->head.kind == ENTRY_HOLE) {
        file->log.has_holes = true;
    } else {
        /* This also bounds the memory that a forged log can claim. */
        if (data_pages > file_get_max_pages(engine) + engine->page_count)
            return -EUCLEAN;
        for (uint64_t i = 0; i < extent->page_count; i++)
            if (!index_get_slot(cursor, extent->file_page + i, true))
                return -ENOMEM;
    }
    data_pages += (uint64_t)file_apply_entry(engine, file, cursor, extent, position, false);
    if (extent->head.kind == ENTRY_HOLE)
        index_prune(cursor, extent->file_page, extent->file_page + extent->page_count);
    store_relaxed(&file->data_pages, (uint32_t)data_pages);
    return 0;
}

static int apply_entry(struct engine *engine, struct file *file, struct index_cursor *cursor,
                       const union entry *entry, uint64_t position)
{
    if (entry->head.kind != ENTRY_MAP)
        return apply_extent(engine, file, cursor, &entry->extent, position);
    int error = 0;
    for (uint32_t i = 0; i < entry->head.length && !error; i++) {
        struct extent_entry page_entry = {
            .head = {.kind = entry->map.pages[i] ? ENTRY_WRITE : ENTRY_HOLE,
                     .flags = entry->head.flags},
            .file_page = entry->map.file_page + i,
            .first_page = entry->map.pages[i],
            .page_count = 1,
        };
        if (page_entry.first_page || index_get(cursor, page_entry.file_page))
            error = apply_extent(engine, file, cursor, &page_entry, position);
    }
    return error;
}

static int replay_page(struct engine *engine, struct file *file, const struct inode_record *record,
                       struct replay *replay, struct chain_link link)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    uint64_t position = (uint64_t)link.sequence * SLOTS_PER_PAGE;
    file->log.tail_page = link.page;
    file->log.next_position = position;
    file->log.end_position = position + SLOTS_PER_PAGE;
    int error = 0;
    for (; position < file->log.end_position && error != -ENOMEM; position++) {
        union entry entry = *log_read_slot(engine, link.page, record->log.id, position);
        enum slot_state state =
            classify_slot(engine, &replay->chain, record->log.id, &entry, position);
        replay->uncommitted_entries += state == SLOT_UNCOMMITTED;
        if (state == SLOT_DAMAGED)
            error = -EUCLEAN;
        if (state != SLOT_COMMITTED)
            continue;
        int result = apply_entry(engine, file, &cursor, &entry, position);
        error = result ? result : error;
        file->log.next_position = position + 1;
        if (position >= record->log.position && entry.head.kind != ENTRY_MAP) {
            file_advance_size_and_time(file, &entry.extent);
            replay->recent_entries++;
        }
    }
    return error;
}

static bool has_data_past_end(struct engine *engine, struct file *file)
{
    struct index_cursor cursor = index_cursor(engine, &file->index);
    for_each_mapped (page, &cursor, DIVIDE_UP(file->size_bytes, PAGE_BYTES), FILE_MAX_PAGES)
        if (!mapping_get_state(index_get(&cursor, page)))
            return true;
    return false;
}

static bool is_consistent_with_cell(struct engine *engine, struct file *file,
                                    const struct inode_record *record, const struct replay *replay)
{
    return !has_data_past_end(engine, file) && record->log.position <= file->log.end_position &&
           (replay->recent_entries || file->data_pages == record->data_pages);
}

static int replay_inline(struct engine *engine, struct file *file,
                         const struct inode_record *record)
{
    union entry entry = {.head = {.kind = ENTRY_MAP, .length = INLINE_PAGES}};
    entry.map.file_page = 0;
    memcpy(entry.map.pages, inode_get_inline_pages(record).pages, sizeof(struct inline_pages));
    struct index_cursor cursor = index_cursor(engine, &file->index);
    int error = apply_entry(engine, file, &cursor, &entry, 0);
    bool is_consistent = file->data_pages == record->data_pages && !has_data_past_end(engine, file);
    return error || is_consistent ? error : -EUCLEAN;
}

int replay_log(struct engine *engine, struct file *file, const struct inode_record *record,
               struct replay *replay)
{
    ASSERT(!file->index.root && !file->reference_count);
    *replay = (struct replay){0};
    file->size_bytes = record->size_bytes;
    file->is_mtime_observed = true;
    file->flags = record->flags;
    file->has_unlogged_loss = record->flags & INODE_UNLOGGED_LOSS;
    if (record->flags & INODE_INLINE)
        return replay_inline(engine, file, record);
    int error = chain_read(engine, &record->log, WHOLE_CHAIN, &replay->chain);
    file->log.head_page = record->log.head_page;
    file->log.id = record->log.id;
    file->log.page_count = replay->chain.count;
    for (uint64_t i = 0; i < replay->chain.count && error != -ENOMEM; i++) {
        int result = replay_page(engine, file, record, replay, replay->chain.links[i]);
        error = result ? result : error;
    }
    file->log.next_position = MAX(file->log.next_position, record->log.position);
    file->cell_has_own_ctime = replay->recent_entries;
    return error || is_consistent_with_cell(engine, file, record, replay) ? error : -EUCLEAN;
}

void replay_erase_uncommitted(struct engine *engine, const struct file *file,
                              const struct replay *replay)
{
    union entry blank;
    for (int word = 0; word < 8; word++)
        blank.words[word] = BLANK_WORD;
    for (uint64_t i = 0; i < replay->chain.count; i++) {
        struct chain_link link = replay->chain.links[i];
        for (uint64_t slot = 0; slot < SLOTS_PER_PAGE; slot++) {
            uint64_t position = (uint64_t)link.sequence * SLOTS_PER_PAGE + slot;
            const union entry *entry = log_read_slot(engine, link.page, file->log.id, position);
            if (classify_slot(engine, &replay->chain, file->log.id, entry, position) ==
                SLOT_UNCOMMITTED)
                persist_bytes(engine->media, log_get_slot_offset(link.page, position), &blank,
                              sizeof(blank));
        }
    }
}
