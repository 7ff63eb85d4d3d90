/* Appending to a file's log. Writers reserve slots under the tail lock, and then fill them in any
 * order. */
#pragma once

#include "file/file.h"
#include "log/log_page.h"

struct log_cursor {
    uint32_t page;
    uint32_t id;
    uint64_t position;
    bool log_grew;
};

/* Slots of one page that a writer has reserved in advance, so that it rarely locks the tail. */
struct log_batch {
    uint64_t log_epoch;
    struct log_cursor next;
    uint32_t remaining;
    uint32_t size;
};

static inline struct log_root log_get_root(const struct file_log *log)
{
    return (struct log_root){log->head_page, log->id, log->next_position};
}

/* Creates a log for `file` if it has none. That needs a transaction, which a client cannot run. */
int log_start(struct engine *engine, struct file *file);
/* Reserves `count` consecutive slots, and points `cursor` at the first. A slot that is never filled
 * stays blank, which is valid. */
int log_reserve(struct engine *engine, struct file *file, uint64_t count,
                struct log_cursor *cursor);
/* Reserves one slot at `min_position` or later, for a write that does not extend the file. Between
 * two exclusive inode locks, only the order of entries for the same page matters. */
int log_reserve_in_batch(struct engine *engine, struct file *file, struct log_batch *batch,
                         uint64_t min_position, struct log_cursor *cursor);
/* Sets the checksum of `entry` for the slot at `cursor`, and returns the pool offset of that slot.
 * Advances `cursor` to the next reserved slot if `entry` has following entries. */
uint64_t log_assign_slot(const struct engine *engine, struct log_cursor *cursor,
                         union entry *entry);

/* Fills every slot of the in-memory `page` with BLANK_WORD. */
void log_blank_page(struct log_page *page);
/* Frees a log that no cell points to. */
void log_free(struct engine *engine, const struct log_root *root);
