/* A reader-writer lock over the byte ranges of one file, in four interchangeable kinds.
 *
 * Locks live in the arena and work across processes. No waiter starves. Nothing here calls malloc
 * or changes errno. A thread holds one range of a lock at a time. */
#pragma once

#include "sync/arena.h"
#include "sync/futex.h"

enum range_lock_kind {
    LOCK_SRL_TREE,
    LOCK_SRL_ARRAY,
    LOCK_INTERVAL,
    LOCK_FILE,
};

struct range_lock_config {
    uint32_t kind;
    uint32_t segment_shift; /* 12 to 30; every kind rounds a range out to whole segments */
    uint64_t array_bytes;   /* srl-array covers at least this much; later offsets wrap around */
};

struct range_lock;

/* One acquisition. The caller keeps it, untouched, until the release. */
struct range_hold {
    arena_ref word; /* if one lock word is all that is held */
    arena_ref node; /* of the interval tree */
    uint64_t start_segment;
    uint64_t end_segment;
    int64_t waited_ns;
    bool exclusive;
};

/* Returns 0 when the arena is full. */
arena_ref range_lock_create(const struct arena *arena, const struct range_lock_config *config);
/* No thread may be in a function of `lock`. The ranges of dead processes need no release. */
void range_lock_destroy(const struct arena *arena, struct range_lock *lock);

/* Starts to load the cache line that locking `offset` will change, if one line is known. */
void range_lock_prefetch(const struct arena *arena, const struct range_lock *lock, uint64_t offset);
/* `size` is above 0 and the range ends at or before 2^44. Fails, holding nothing, with -ENOMEM,
 * or with RESULT_LOCK_ABANDONED if it would have to wait on an abandoned lock. */
int range_lock_acquire(const struct arena *arena, struct range_lock *lock, struct range_hold *hold,
                       uint64_t offset, uint64_t size, bool exclusive);
void range_lock_release(const struct arena *arena, struct range_lock *lock,
                        struct range_hold *hold);

/* Call it when a holder has died, at any instruction. Every wait on `lock` then fails soon, live
 * holders stay protected until they release, and `lock` can only be destroyed. */
void range_lock_abandon(struct range_lock *lock);

/* The arena bytes that the lock has allocated. Nothing may be acquiring it. */
uint64_t range_lock_get_bytes(const struct arena *arena, const struct range_lock *lock);
/* Returns whether to replace `lock`: a tree exceeds `max_bytes`, or an array covers less than
 * `array_bytes`. */
bool range_lock_is_outgrown(const struct range_lock *lock, uint64_t array_bytes,
                            uint64_t max_bytes);
