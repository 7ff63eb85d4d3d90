/* Records which locks the calling thread holds, so that ASSERT can check a function's locking
 * precondition. A lock is identified by its address. The release build records nothing. */
#pragma once

#include "debug/assertions.h"

#include <stdbool.h>

#ifdef PMFS_DEBUG
void held_locks_add(const void *lock);
/* Aborts unless the calling thread holds `lock`. */
void held_locks_remove(const void *lock);
#else
#define held_locks_add(lock) ((void)(lock))
#define held_locks_remove(lock) ((void)(lock))
#endif

/* Returns whether the calling thread holds `lock`. Only ASSERT may call it, since the release build
 * does not define it. It returns true for every lock while the thread holds more locks than can be
 * recorded, which only a commit of many files does. */
bool held_locks_contains(const void *lock);
