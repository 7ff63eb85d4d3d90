/* RLIMIT_FSIZE, which only the kernel enforces.
 *
 * The kernel does not report a change that another process makes with prlimit, and reading the
 * limit costs a third of a write. So each thread caches it, but only during a burst of writes. */
#pragma once

#include <stdbool.h>

/* Whether RLIMIT_FSIZE is finite, according to the calling thread's cache. */
bool size_limit_is_set(void);
/* Invalidates every thread's cache, after this process has changed a limit. */
void size_limit_invalidate(void);
