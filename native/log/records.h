/* Record logs: lists of byte strings, which are staged past a committed end. log/api.h declares the
 * functions that Python calls. */
#pragma once

#include "log/api.h"
#include "log/log_page.h"
#include "space/space.h"

static inline uint64_t records_count_pages(uint64_t slots)
{
    return slots / SLOTS_PER_PAGE + (slots % SLOTS_PER_PAGE != 0);
}

static inline uint64_t records_count_slots(uint64_t size_bytes)
{
    return size_bytes ? DIVIDE_UP(size_bytes, RECORD_SLOT_BYTES) : 1;
}

/* Copies the next record of the log at `root` to `record`, and returns its size. `cursor` describes
 * the part of the log that has been read, and starts zeroed. Returns -EUCLEAN if the record is
 * damaged or exceeds `capacity`. */
int64_t records_read_next(const struct engine *engine, const struct log_root *root,
                          struct record_log *cursor, void *record, uint64_t capacity);

/* Charges for the pages that `slots` more slots need. records_stage must then fill those slots. */
int records_charge(struct engine *engine, const struct record_log *log, uint64_t slots,
                   enum charge charge);
void records_stage(struct engine *engine, struct record_log *log, const char *record,
                   uint64_t size);

/* Lists the committed pages of the record log at `root`. Results and cleanup are as for
 * chain_read. */
int records_read_chain(const struct engine *engine, const struct log_root *root,
                       struct chain *chain);

/* Like records_append, for one `record` without a length prefix. It may use the pool's reserve. */
int records_append_one(struct engine *engine, struct record_log *log, const void *record,
                       uint64_t size);
