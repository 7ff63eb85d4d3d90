#include "log/records.h"

#include "space/space.h"

int records_read_chain(const struct engine *engine, const struct log_root *root,
                       struct chain *chain)
{
    uint64_t pages = records_count_pages(root->position);
    int error = chain_read(engine, root, pages, chain);
    if (error)
        return error;
    bool is_complete = chain->count == pages && !root->head_page == !pages &&
                       (!pages || chain->links[pages - 1].sequence == pages - 1);
    return is_complete ? 0 : -EUCLEAN;
}

static int read_next_slot(const struct engine *engine, const struct log_root *root,
                          struct record_log *cursor, union entry *entry)
{
    uint64_t position = cursor->root.position++;
    if (position >= root->position)
        return -EUCLEAN;
    if (position % SLOTS_PER_PAGE == 0) {
        uint32_t page = root->head_page;
        if (position && !load_sealed(engine->media, log_get_link_offset(cursor->tail_page), &page))
            return -EUCLEAN;
        const struct log_header *header = log_read_header(engine, page, root->id);
        if (!header || header->sequence != position / SLOTS_PER_PAGE)
            return -EUCLEAN;
        *cursor = (struct record_log){{root->head_page, root->id, position + 1}, page};
    }
    *entry = *log_read_slot(engine, cursor->tail_page, root->id, position);
    bool is_valid = entry->head.checksum == entry_compute_checksum(entry, root->id, position) &&
                    entry->head.kind == ENTRY_RECORD && entry->head.length <= RECORD_SLOT_BYTES;
    return is_valid ? 0 : -EUCLEAN;
}

int64_t records_read_next(const struct engine *engine, const struct log_root *root,
                          struct record_log *cursor, void *record, uint64_t capacity)
{
    for (uint64_t size = 0;;) {
        union entry entry;
        int error = read_next_slot(engine, root, cursor, &entry);
        if (error)
            return error;
        bool is_first = entry.head.flags & ENTRY_FIRST, is_last = entry.head.flags & ENTRY_LAST;
        if (is_first != !size || size + entry.head.length > capacity ||
            (!is_last && entry.head.length < RECORD_SLOT_BYTES))
            return -EUCLEAN;
        memcpy((char *)record + size, entry.record.bytes, entry.head.length);
        size += entry.head.length;
        if (is_last)
            return (int64_t)size;
    }
}

int64_t records_read(struct engine *engine, struct record_log *log, void *records)
{
    if (!log->root.head_page != !log->root.position)
        return -EUCLEAN;
    struct record_log cursor = {0};
    char *end = records;
    while (cursor.root.position < log->root.position) {
        int64_t size =
            records_read_next(engine, &log->root, &cursor, end + sizeof(uint32_t), UINT32_MAX);
        if (size < 0)
            return size;
        memcpy(end, &(uint32_t){(uint32_t)size}, sizeof(uint32_t));
        end += sizeof(uint32_t) + (uint64_t)size;
    }
    log->tail_page = cursor.tail_page;
    return end - (char *)records;
}

static void add_page(struct engine *engine, struct record_log *log)
{
    ASSERT(log->root.position % SLOTS_PER_PAGE == 0);
    uint32_t page = space_take_page(engine);
    uint32_t sequence = (uint32_t)(log->root.position / SLOTS_PER_PAGE);
    if (sequence)
        persist_sealed(engine->media, log_get_link_offset(log->tail_page), page);
    else
        log->root = (struct log_root){.head_page = page, .id = engine_allocate_id(engine)};
    struct log_header header = log_header_make(page, log->root.id, sequence, 0);
    persist_bytes(engine->media, page_offset(page), &header, sizeof(header));
    log->tail_page = page;
    if (sequence >= DEEP_RECORD_SEQUENCE)
        space_add_deep_pages(engine, 1);
}

static void stage_slot(struct engine *engine, struct record_log *log, union entry *entry)
{
    ASSERT(entry->head.kind == ENTRY_RECORD && entry->head.length <= RECORD_SLOT_BYTES);
    if (log->root.position % SLOTS_PER_PAGE == 0)
        add_page(engine, log);
    entry->head.checksum = entry_compute_checksum(entry, log->root.id, log->root.position);
    persist_bytes(engine->media, log_get_slot_offset(log->tail_page, log->root.position++), entry,
                  sizeof(*entry));
}

void records_stage(struct engine *engine, struct record_log *log, const char *record, uint64_t size)
{
    for (uint64_t i = 0, slots = records_count_slots(size); i < slots; i++) {
        union entry entry = {.words = {0}};
        entry.head.kind = ENTRY_RECORD;
        entry.head.flags = (i == 0 ? ENTRY_FIRST : 0) | (i == slots - 1 ? ENTRY_LAST : 0);
        entry.head.length = (uint16_t)MIN(size - i * RECORD_SLOT_BYTES, RECORD_SLOT_BYTES);
        memcpy(entry.record.bytes, record + i * RECORD_SLOT_BYTES, entry.head.length);
        stage_slot(engine, log, &entry);
    }
}

int records_charge(struct engine *engine, const struct record_log *log, uint64_t slots,
                   enum charge charge)
{
    uint64_t position = log->root.position;
    if (position && !media_probe(engine->media, page_offset(log->tail_page)))
        return -EHWPOISON;
    return space_charge(
        engine, records_count_pages(position + slots) - records_count_pages(position), charge);
}

int records_append_one(struct engine *engine, struct record_log *log, const void *record,
                       uint64_t size)
{
    int error = records_charge(engine, log, records_count_slots(size), CHARGE_METADATA);
    if (!error)
        records_stage(engine, log, record, size);
    return error;
}

static uint32_t load_length(const char *record)
{
    uint32_t length;
    memcpy(&length, record, sizeof(length));
    return length;
}

int records_append(struct engine *engine, struct record_log *log, const void *records,
                   uint64_t size, bool may_use_reserve)
{
    const char *end = (const char *)records + size;
    uint64_t slots = 0;
    for (const char *record = records; record < end;
         record += sizeof(uint32_t) + load_length(record))
        slots += records_count_slots(load_length(record));
    int error = engine_get_change_error(engine);
    if (!error)
        error =
            records_charge(engine, log, slots, may_use_reserve ? CHARGE_METADATA : CHARGE_GROWTH);
    for (const char *record = records; !error && record < end;
         record += sizeof(uint32_t) + load_length(record))
        records_stage(engine, log, record + sizeof(uint32_t), load_length(record));
    return error;
}

int records_copy(struct engine *engine, const struct log_root *root, struct record_log *copy)
{
    *copy = (struct record_log){0};
    int error = engine_get_change_error(engine);
    if (error || (error = records_charge(engine, copy, root->position, CHARGE_GROWTH)))
        return error;
    struct record_log cursor = {0};
    union entry entry;
    while (cursor.root.position < root->position &&
           !(error = read_next_slot(engine, root, &cursor, &entry)))
        stage_slot(engine, copy, &entry);
    if (error) {
        space_refund(engine, records_count_pages(root->position) -
                                 records_count_pages(copy->root.position));
        records_free(engine, &copy->root, 0);
    }
    return error;
}

int records_free(struct engine *engine, const struct log_root *root, uint64_t kept_slots)
{
    struct chain chain;
    int error = records_read_chain(engine, root, &chain);
    for (uint64_t i = records_count_pages(kept_slots); !error && i < chain.count; i++) {
        space_free_page(engine, chain.links[i].page);
        if (i >= DEEP_RECORD_SEQUENCE)
            space_add_deep_pages(engine, -1);
    }
    chain_release(&chain);
    return error;
}
