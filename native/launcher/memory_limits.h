/* The memory limits below which a program runs without the preload library. */
#pragma once

#include <stdbool.h>
#include <sys/resource.h>

enum {
    /* The library's tables take 5.5 MiB, and the launcher's Python about 25 MiB. */
    MIN_MEMORY_LIMIT_BYTES = 64 << 20
};

static inline bool is_limit_below(int resource, rlim_t minimum)
{
    struct rlimit limit;
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur < minimum;
}

static inline bool has_low_memory_limit(void)
{
    return is_limit_below(RLIMIT_AS, MIN_MEMORY_LIMIT_BYTES) ||
           is_limit_below(RLIMIT_DATA, MIN_MEMORY_LIMIT_BYTES);
}
