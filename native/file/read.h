/* Reads under the inode lock, for clients. file/api.h declares file_read. */
#pragma once

#include "file/inode_lock.h"

/* Like file_read, for a caller that holds the shared inode lock in `slot`. Returns
 * RESULT_LOCK_ABANDONED if it would have to wait for an abandoned lock. */
int64_t file_read_locked(struct engine *engine, struct file *file, struct operation_slot *slot,
                         void *bytes, uint64_t size, uint64_t offset);

/* Call after file_read_locked: whether the range lock should be replaced. A read that locked a
 * single word has allocated nothing in it. */
static inline bool read_has_outgrown_lock(const struct engine *engine, const struct file *file,
                                          const struct operation_slot *slot)
{
    return !slot->hold.word && file_has_outgrown_lock(engine, file);
}
