/* The state that all transactions share, and the stripes that lock cells.
 *
 * Each cell hashes to a stripe, which is a sequence lock: its low bit is set during a commit, and
 * each commit to one of its cells increases it by 2. */
#pragma once

#include "core/core.h"

#include <sched.h>

enum {
    STRIPE_COUNT = 4096,
    STRIPE_LOCKED = 1,
};

struct stm {
    /* The locks are not in the cells, so locking dirties no cache line of the pool. */
    _Atomic uint32_t stripes[STRIPE_COUNT];
    struct {
        _Alignas(CACHE_LINE) _Atomic bool is_taken;
        struct tx *tx; /* in the private memory of the process that opened the pool */
    } logs[TX_LOG_COUNT];
    _Alignas(CACHE_LINE) _Atomic uint64_t global_clock;
    _Alignas(CACHE_LINE) bool has_global_clock;
};

static inline uint32_t get_stripe_index(uint64_t cell)
{
    return (uint32_t)((cell / sizeof(struct cell) * UINT64_C(0x9e3779b97f4a7c15)) >> 40) %
           STRIPE_COUNT;
}

static inline _Atomic uint32_t *get_stripe(const struct engine *engine, uint64_t cell)
{
    return &engine->stm->stripes[get_stripe_index(cell)];
}

/* Waits until `stripe` is unlocked, and returns its value. */
static inline uint32_t wait_for_stripe(_Atomic uint32_t *stripe)
{
    for (uint32_t attempt_count = 0;; attempt_count++) {
        uint32_t value = load_acquire(stripe);
        if (!(value & STRIPE_LOCKED))
            return value;
        if (attempt_count < SPIN_LIMIT)
            cpu_relax();
        else
            sched_yield();
    }
}
