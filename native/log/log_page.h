/* The pages and slots that file logs and record logs share. */
#pragma once

#include "core/core.h"
#include "media/mirror.h"

struct chain_link {
    uint32_t page;
    uint32_t sequence;
};

/* The pages of a log, in order. */
struct chain {
    struct chain_link *links;
    uint64_t count;
};

#define WHOLE_CHAIN UINT64_MAX

/* Reads and validates the headers of up to `max_pages` pages of the log at `root`. After -EUCLEAN,
 * `chain` holds the pages before the damage. Call chain_release whatever the result. */
int chain_read(const struct engine *engine, const struct log_root *root, uint64_t max_pages,
               struct chain *chain);
void chain_release(struct chain *chain);

/* Returns the header of `page`, after repairing its replicas, or NULL unless the page belongs to
 * the log `id`. */
const struct log_header *log_read_header(const struct engine *engine, uint32_t page, uint32_t id);
struct log_header log_header_make(uint32_t page, uint32_t id, uint32_t sequence, uint32_t next);

static inline uint64_t log_get_link_offset(uint32_t page)
{
    return page_offset(page) + offsetof(struct log_header, next_page);
}

static inline uint64_t log_get_slot_offset(uint32_t page, uint64_t position)
{
    return page_offset(page) + offsetof(struct log_page, slots) +
           position % SLOTS_PER_PAGE * sizeof(union entry);
}

static inline int entry_count_blank_words(const union entry *entry)
{
    int count = 0;
    for (int word = 0; word < 8; word++)
        count += entry->words[word] == BLANK_WORD;
    return count;
}

enum slot_rank {
    SLOT_IS_DAMAGED,
    SLOT_IS_TORN,
    SLOT_IS_BLANK,
    SLOT_IS_VALID,
};

/* Returns the `enum slot_rank` of one replica of a slot. `seed` points to the log's id plus the
 * slot's position, in 32 bits. */
uint64_t log_rank_slot(const void *copy, uint64_t offset, const void *seed);

/* Returns the slot at `position`, which lies in `page`, after repairing its replicas. No thread may
 * be storing to the slot. */
static inline const union entry *log_read_slot(const struct engine *engine, uint32_t page,
                                               uint32_t id, uint64_t position)
{
    uint64_t offset = log_get_slot_offset(page, position);
    mirror_reconcile(engine->media, offset, sizeof(union entry), log_rank_slot,
                     &(uint32_t){(uint32_t)(id + position)});
    return (const union entry *)(engine->media->base + offset);
}

static inline uint32_t entry_compute_checksum(const union entry *entry, uint32_t id,
                                              uint64_t position)
{
    return checksum_after_first((uint32_t)(id + position), entry, sizeof(*entry));
}
