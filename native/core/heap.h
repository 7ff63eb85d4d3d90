/* Heap allocation for the daemon's state that cannot be dropped, such as a deferred request. */
#pragma once

#include <stdlib.h>
#include <unistd.h>

enum {
    HEAP_RETRY_INTERVAL_US = 10 * 1000
};

/* Returns `size` zeroed bytes, which the caller frees. Sleeps until memory is available. */
static inline void *heap_alloc_nofail(size_t size)
{
    void *block;
    while (!(block = calloc(1, size)))
        usleep(HEAP_RETRY_INTERVAL_US);
    return block;
}
