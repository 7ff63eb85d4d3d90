/* Counts the acquisitions of each class of lock. The debug build also checks the lock order of
 * core/api.h. */
#pragma once

#include "core/core.h"

#ifdef PMFS_DEBUG
/* Call before waiting for the lock, so that a wrong order aborts instead of deadlocking. */
void lock_order_enter(enum lock_class class);
void lock_order_leave(enum lock_class class);
#else
#define lock_order_enter(class) ((void)(class))
#define lock_order_leave(class) ((void)(class))
#endif

/* Both functions count in a cache line of the current CPU. Shared inode locks and ranges are
 * counted in the operation slot instead of by lock_count_acquisition. */
void lock_count_acquisition(const struct engine *engine, enum lock_class class);
void lock_count_wait(const struct engine *engine, enum lock_class class, int64_t waited_ns);

/* Locks `mutex`. Returns false without the lock once `*abandoned` is set; `abandoned` may be
 * NULL. */
bool engine_lock_unless(const struct engine *engine, enum lock_class class, struct mutex *mutex,
                        const _Atomic uint32_t *abandoned);

static inline void engine_lock(const struct engine *engine, enum lock_class class,
                               struct mutex *mutex)
{
    engine_lock_unless(engine, class, mutex, NULL);
}

static inline void engine_unlock(enum lock_class class, struct mutex *mutex)
{
    mutex_unlock(mutex);
    lock_order_leave(class);
}
