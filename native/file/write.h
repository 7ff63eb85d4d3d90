/* Writes under the inode lock, for clients. file/api.h declares file_write, file_write_back and
 * file_append. */
#pragma once

#include "file/inode_lock.h"

struct write {
    const void *bytes;
    uint64_t size;
    uint64_t offset;
    bool must_be_at_end; /* otherwise the result is RESULT_APPEND_OFFSET_STALE */
    bool is_write_back;  /* the bytes come from the kernel's page cache */
    bool should_clean;   /* output: the caller should call file_clean */
    bool can_retry;      /* output: see struct edit */
};

/* Returns the maximum number of data and log pages that `write` allocates. */
static inline uint32_t write_count_max_pages(const struct write *write)
{
    uint64_t pages = DIVIDE_UP(write->offset % PAGE_BYTES + write->size, PAGE_BYTES);
    return (uint32_t)(pages + DIVIDE_UP(pages, SLOTS_PER_PAGE));
}

/* Performs `write`, for a caller that holds the shared inode lock in `slot`. Returns 0, the errors
 * of file_write, or RESULT_LOCK_ABANDONED. A client can also get RESULT_PAGE_RESERVE_UNAVAILABLE or
 * RESULT_PAGE_CACHED. */
int file_write_locked(struct engine *engine, struct file *file, struct operation_slot *slot,
                      struct write *write);
