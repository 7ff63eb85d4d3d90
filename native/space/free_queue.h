/* Deferred updates to the tree of free extents, after LDU (lightweight deferred updates).
 *
 * Each copy-on-write frees a page and takes one, and the two updates would undo each other in the
 * tree. A free is therefore only logged in a queue, with no lock and no timestamp, since inserts
 * commute. A record is one word that encodes the extent, and is marked while it is nonzero. An
 * allocation clears the mark, which cancels the insert against its own removal, and the next free
 * reuses the record. */
#pragma once

#include "core/core.h"
#include "space/extents.h"

enum {
    QUEUE_RECORDS = 15,
    /* After this many updates the queue is applied to the tree, so that its extents coalesce. */
    QUEUE_PERIOD_UPDATES = 4096,
};

struct free_queue {
    _Alignas(CACHE_LINE) struct mutex applying; /* there is one consumer at a time */
    _Atomic uint32_t updates;
    _Atomic uint64_t records[QUEUE_RECORDS];
};

static inline struct extent queue_decode_record(uint64_t record)
{
    return (struct extent){(uint32_t)record, (uint32_t)(record >> 32)};
}

static inline uint64_t queue_encode_record(struct extent extent)
{
    return (uint64_t)extent.count << 32 | extent.first_page;
}

/* Logs the insert of `extent`. Returns false if every record is in use. */
static inline bool queue_log_insert(struct free_queue *queue, struct extent extent)
{
    ASSERT(extent.count > 0);
    uint64_t marked = queue_encode_record(extent);
    for (_Atomic uint64_t *record = queue->records; record < queue->records + QUEUE_RECORDS;
         record++)
        if (!load_relaxed(record) && atomic_compare_exchange_strong(record, &(uint64_t){0}, marked))
            return true;
    return false;
}

/* Removes and returns the first `count` pages of the first record that has that many, or returns an
 * empty extent. The remainder never leaves the record, because a charge that is short of pages must
 * find it there. */
static inline struct extent queue_cancel_insert(struct free_queue *queue, uint32_t count)
{
    ASSERT(count > 0);
    for (_Atomic uint64_t *record = queue->records; record < queue->records + QUEUE_RECORDS;
         record++) {
        uint64_t value = load_relaxed(record);
        for (struct extent logged; (logged = queue_decode_record(value)).count >= count;) {
            struct extent remainder = {logged.first_page + count, logged.count - count};
            if (atomic_compare_exchange_weak(record, &value,
                                             remainder.count ? queue_encode_record(remainder) : 0))
                return (struct extent){logged.first_page, count};
        }
    }
    return (struct extent){0};
}

/* Counts one update, and returns whether the period has ended. The count is not atomic: a lost
 * update only lengthens the period. */
static inline bool queue_count_update(struct free_queue *queue)
{
    uint32_t updates = load_relaxed(&queue->updates) + 1;
    store_relaxed(&queue->updates, updates);
    return updates % QUEUE_PERIOD_UPDATES == 0;
}

static inline uint64_t queue_count_pages(const struct free_queue *queue)
{
    uint64_t pages = 0;
    for (int i = 0; i < QUEUE_RECORDS; i++)
        pages += queue_decode_record(load_relaxed(&queue->records[i])).count;
    return pages;
}
