#include "bench/stores.h"

#include "core/core.h"

#include <stdlib.h>
#include <string.h>

void stores_run(char *base, uint64_t size_bytes, uint64_t count)
{
    _Alignas(PAGE_BYTES) char block[PAGE_BYTES];
    unsigned random = (unsigned)monotonic_ns();
    memset(block, (int)random, PAGE_BYTES);
    while (count--)
        memcpy(base + (uint64_t)rand_r(&random) % (size_bytes / PAGE_BYTES) * PAGE_BYTES, block,
               PAGE_BYTES);
}
