/* A *witness* tells the next daemon whether one change has committed.
 *
 * Every commit ends with one cache line of the pool becoming valid: a log entry, or an inode's
 * version that no transaction log rolls back. The witness gets a copy of that line before it is
 * stored, and the outcome before the locks that protect the line are released. So if the process
 * dies in between, the line is still in the pool exactly if the change has committed.
 *
 *                    witness_record                 witness_complete, restart_resolve_witnesses
 *     WITNESS_NONE ----------------> WITNESS_RECORDED ----------------> WITNESS_COMMITTED
 *                  <----------------
 *                  the same two, after a failure
 *
 * A change can need several commits, as for a snapshot's copy or a new log. Only the one that
 * programs can observe uses the witness. */
#pragma once

#include "core/core.h"

enum witness_state {
    WITNESS_NONE,
    WITNESS_RECORDED,
    WITNESS_COMMITTED,
};

/* It is the start of each block that has one. */
struct witness {
    _Atomic uint32_t state;
    uint32_t ino;          /* the inode that the change is to */
    bool is_for_contents;  /* otherwise the change is a call of inode_commit */
    uint64_t change_id;    /* for the owner of the witness */
    uint64_t offset, size; /* the range of the file that a write or a clone has changed */
    uint64_t line_offset;
    char line[CACHE_LINE];
};

/* The witness of the change that this thread is making, or NULL. */
extern _Thread_local struct witness *thread_witness;
/* The witness that this thread's next inode transaction must record, or NULL. */
extern _Thread_local struct witness *transaction_witness;

/* Returns `thread_witness` if it is for this kind of change to `ino`, and else NULL. */
static inline struct witness *witness_find(uint32_t ino, bool is_for_contents)
{
    struct witness *witness = thread_witness;
    return witness && witness->ino == ino && witness->is_for_contents == is_for_contents ? witness
                                                                                         : NULL;
}

/* These two bracket the store of `line` at `line_offset` of the pool. `witness` may be NULL. */
static inline void witness_record(struct witness *witness, uint64_t line_offset, const void *line)
{
    if (!witness)
        return;
    store_release(&witness->state, WITNESS_NONE);
    atomic_signal_fence(memory_order_seq_cst);
    witness->line_offset = line_offset;
    memcpy(witness->line, line, CACHE_LINE);
    store_release(&witness->state, WITNESS_RECORDED);
}

static inline void witness_complete(struct witness *witness, bool has_committed)
{
    if (witness)
        store_release(&witness->state, has_committed ? WITNESS_COMMITTED : WITNESS_NONE);
}

/* Makes `witness` the calling thread's until witness_end. It keeps its state if `change_id` is the
 * same as before. */
void witness_begin(struct witness *witness, uint64_t change_id, uint32_t ino, bool is_for_contents);
void witness_end(void);

static inline bool witness_has_committed(const struct witness *witness, uint64_t change_id)
{
    return witness->change_id == change_id && load_relaxed(&witness->state) == WITNESS_COMMITTED;
}

/* Copies the outcome of `source` to `target`, if it has committed the change `change_id`. */
void witness_copy(struct witness *target, const struct witness *source, uint64_t change_id);
