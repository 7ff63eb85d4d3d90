/* Futexes and mutexes that work across processes. A waiter spins briefly, and then sleeps. */
#pragma once

#include "base/results.h"
#include "debug/held_locks.h"

#include <limits.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    SPIN_LIMIT = 200,
    WAKE_ALL = INT_MAX,
};

static inline void cpu_relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

/* Starts to load the cache line of `address` in the state that a store needs. The compiler's
 * builtin would load it in the shared state on x86-64, unless the build excludes older CPUs. */
static inline void cpu_prefetch_for_store(const void *address)
{
#if defined(__x86_64__)
    __asm__ volatile("prefetchw (%0)" : : "r"(address));
#else
    __builtin_prefetch(address, 1);
#endif
}

int64_t monotonic_ns(void);

/* Sleeps while `word` equals `value`, for at most 20 ms, so that a waiter can detect a dead holder.
 * Callers loop. Neither function changes errno. */
void futex_wait(_Atomic uint32_t *word, uint32_t value);
void futex_wake(_Atomic uint32_t *word, int count);

/* The slow paths of locks accumulate the calling thread's waiting time. take_waited_ns returns the
 * total and resets it. */
void record_wait_since(int64_t start_ns);
int64_t take_waited_ns(void);

/* While it is set, futex_wait calls this after each sleep of the thread. */
struct watchdog {
    void (*check)(struct watchdog *watchdog);
};
extern _Thread_local struct watchdog *futex_watchdog;

/* Zeroed is unlocked. It wakes one waiter at a time. */
struct mutex {
    _Atomic uint32_t state;
};

enum mutex_state {
    MUTEX_FREE,
    MUTEX_HELD,
    MUTEX_CONTENDED,
};

bool mutex_wait(struct mutex *mutex, const _Atomic uint32_t *abandoned);

/* For ASSERT only: whether the calling thread holds `mutex`. */
#define mutex_is_held(mutex) held_locks_contains(&(mutex)->state)

static inline bool mutex_try_lock(struct mutex *mutex)
{
    uint32_t expected = MUTEX_FREE;
    if (!atomic_compare_exchange_strong_explicit(&mutex->state, &expected, MUTEX_HELD,
                                                 memory_order_acquire, memory_order_relaxed))
        return false;
    held_locks_add(&mutex->state);
    return true;
}

/* Locks `mutex` and returns true, or returns false once `abandoned`, which may be NULL, is set. */
static inline bool mutex_lock_unless(struct mutex *mutex, const _Atomic uint32_t *abandoned)
{
    return mutex_try_lock(mutex) || mutex_wait(mutex, abandoned);
}

static inline void mutex_lock(struct mutex *mutex)
{
    mutex_lock_unless(mutex, (void *)0);
}

/* For a mutex whose holder cannot die alone. Its waiters sleep without a timeout, so that thousands
 * of them take no processor time. */
void mutex_lock_in_process(struct mutex *mutex);

static inline void mutex_unlock(struct mutex *mutex)
{
    held_locks_remove(&mutex->state);
    if (atomic_exchange_explicit(&mutex->state, MUTEX_FREE, memory_order_release) != MUTEX_HELD)
        futex_wake(&mutex->state, 1);
}
