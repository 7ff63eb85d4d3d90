/* The baseline range lock of the paper: an interval tree of requests under one mutex.
 *
 * A request counts the earlier requests that conflict with it, and waits until all are released, so
 * conflicting requests are served in order. Nodes are freed only with the lock: once it is
 * abandoned, a caller returns without unlinking a node that others may still visit. */
#pragma once

#include "sync/arena.h"
#include "sync/lock_word.h"

/* Zeroed is empty. */
struct interval_lock {
    struct mutex mutex;
    arena_ref root;
    arena_ref spare_nodes;
    _Atomic arena_ref all_nodes;
};

int interval_lock_acquire(const struct arena *arena, struct interval_lock *lock, uint64_t start,
                          uint64_t end, struct claim claim, arena_ref *node_ref);
void interval_lock_release(const struct arena *arena, struct interval_lock *lock,
                           arena_ref node_ref, const _Atomic uint32_t *abandoned);

uint64_t interval_lock_get_bytes(const struct arena *arena, const struct interval_lock *lock);
void interval_lock_destroy(const struct arena *arena, struct interval_lock *lock);
