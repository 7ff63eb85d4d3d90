#include "core/lock_order.h"

#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef PMFS_DEBUG
static _Thread_local uint32_t held_counts[LOCK_CLASS_COUNT];

void lock_order_enter(enum lock_class class)
{
    /* Only the namespace holds several inode locks, and it makes one call at a time. */
    for (int inner = class + (class == CLASS_INODE); inner < LOCK_CLASS_COUNT; inner++) {
        if (held_counts[inner]) {
            fprintf(stderr, "pmfs: lock order: acquiring class %d while holding class %d\n", class,
                    inner);
            abort();
        }
    }
    held_counts[class]++;
}

void lock_order_leave(enum lock_class class)
{
    ASSERT(held_counts[class] > 0);
    held_counts[class]--;
}
#endif

static struct lock_counters *get_local_counters(const struct engine *engine, enum lock_class class)
{
    return &engine->shared->lock_rows[(uint32_t)sched_getcpu() % LOCK_ROWS].classes[class];
}

void lock_count_acquisition(const struct engine *engine, enum lock_class class)
{
    get_local_counters(engine, class)->acquisitions++;
}

void lock_count_wait(const struct engine *engine, enum lock_class class, int64_t waited_ns)
{
    struct lock_counters *counters = get_local_counters(engine, class);
    counters->contended++;
    counters->waited_ns += (uint64_t)waited_ns;
}

bool engine_lock_unless(const struct engine *engine, enum lock_class class, struct mutex *mutex,
                        const _Atomic uint32_t *abandoned)
{
    lock_order_enter(class);
    lock_count_acquisition(engine, class);
    if (mutex_try_lock(mutex))
        return true;
    bool is_locked = mutex_wait(mutex, abandoned);
    lock_count_wait(engine, class, take_waited_ns());
    if (!is_locked)
        lock_order_leave(class);
    return is_locked;
}
