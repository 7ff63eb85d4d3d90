/* Python's use of a witness. A BLOCK_OUTCOME starts with one, which is initially zeroed, and
 * pmfs/engine/outcome_record.py defines the rest. */
#pragma once

#include "restart/api.h"

enum {
    OUTCOME_WITNESS_BYTES = 128
};

/* Until outcome_end_commit, `block` records this thread's inode transactions that write `ino`. */
void outcome_begin_commit(void *block, uint32_t ino);
void outcome_end_commit(void);
bool outcome_has_committed(const void *block);
