#include "debug/held_locks.h"

#ifdef PMFS_DEBUG
#include <stddef.h>

enum {
    MAX_RECORDED_LOCKS = 32
};

/* NULL marks a free entry. Each update is one store, so a signal handler may lock and unlock. */
static _Thread_local const void *volatile recorded_locks[MAX_RECORDED_LOCKS];
static _Thread_local unsigned unrecorded_count;

static const void *volatile *find_entry(const void *lock)
{
    for (size_t i = 0; i < MAX_RECORDED_LOCKS; i++)
        if (recorded_locks[i] == lock)
            return &recorded_locks[i];
    return NULL;
}

void held_locks_add(const void *lock)
{
    const void *volatile *entry = find_entry(NULL);
    if (entry)
        *entry = lock;
    else
        unrecorded_count++;
}

void held_locks_remove(const void *lock)
{
    ASSERT(held_locks_contains(lock));
    const void *volatile *entry = find_entry(lock);
    if (entry)
        *entry = NULL;
    else
        unrecorded_count--;
}

bool held_locks_contains(const void *lock)
{
    return find_entry(lock) || unrecorded_count;
}
#endif
