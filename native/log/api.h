#pragma once

#include "core/api.h"

/* A record log and its last page. In the buffers of these functions, each record is preceded by its
 * 32-bit length. */
struct record_log {
    struct log_root root;
    uint32_t tail_page;
};
/* Copies every record of `log` to `records`, which needs RECORD_SLOT_BYTES + 4 bytes for each slot.
 * Sets `log->tail_page`, and returns the bytes filled or -EUCLEAN. */
int64_t records_read(struct engine *engine, struct record_log *log, void *records);
/* Stages the `size` bytes of `records` past the committed end of `log`. They take effect when the
 * updated `log->root` is committed. */
int records_append(struct engine *engine, struct record_log *log, const void *records,
                   uint64_t size, bool may_use_reserve);
/* Stages in `copy` a new log with the records of the log at `root`. */
int records_copy(struct engine *engine, const struct log_root *root, struct record_log *copy);

/* Frees the pages of the log at `root`, except those that hold its first `kept_slots` slots. */
int records_free(struct engine *engine, const struct log_root *root, uint64_t kept_slots);
