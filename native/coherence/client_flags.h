/* The two flags of the coherence state that clients read; coherence.h describes the protocol.
 *
 * They are fields of the engine's `struct file`, because that is in shared memory. Every access
 * here is sequentially consistent, which invariants 2 and 5 of coherence.h depend on. */
#pragma once

#include "file/file.h"

static inline void coherence_set_clients_may_grow(struct file *file, bool may_grow)
{
    file->clients_may_grow = may_grow;
}

/* A client must publish its extending write in its slot before it calls this function. If the
 * result is false after that write has committed, the client must send LEASE_NOTIFY_SIZE. */
static inline bool coherence_can_clients_grow(const struct file *file)
{
    return file->clients_may_grow;
}

/* Stores only a changed value, since every read and overwrite of `file` loads that cache line. */
static inline void coherence_set_page_cached(struct file *file, bool is_cached)
{
    if (file->is_page_cached != is_cached)
        file->is_page_cached = is_cached;
}

/* Returns whether the kernel may have cached pages of `file`, so that clients must not use it. */
static inline bool coherence_is_page_cached(const struct file *file)
{
    return file->is_page_cached;
}
