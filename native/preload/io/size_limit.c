#include "preload/io/size_limit.h"

#include <sys/resource.h>

#include "core/core.h"
#include "preload/process/process.h"

enum {
    /* Less than a round trip to another process, by which a thread could learn of a new limit. */
    MAX_CALL_INTERVAL_NS = 4000,
    MAX_CACHE_AGE_INTERVALS = 25,
    MAX_TICKS_PER_NS = 6,
};

static _Atomic uint32_t change_count;

static _Thread_local struct {
    uint64_t read_ticks, last_call_ticks;
    uint64_t max_interval_ticks; /* at most MAX_CALL_INTERVAL_NS; 0 until it has been measured */
    int64_t read_ns;
    uint32_t change_count;
    bool is_set;
} cache;

/* Unlike clock_gettime, RDTSC does not wait for the instructions before it. */
static uint64_t get_ticks(void)
{
#ifdef __x86_64__
    return __builtin_ia32_rdtsc();
#else
    return (uint64_t)monotonic_ns();
#endif
}

/* Also measures the tick rate since the last refresh. The clock is read outside both tick counts,
 * so a delay can only shorten `max_interval_ticks`. */
__attribute__((noinline)) static void refresh_cache(void)
{
    cache.change_count = load_acquire(&change_count);
    cache.is_set = has_limit(RLIMIT_FSIZE);
    int64_t start_ns = monotonic_ns();
    uint64_t ticks = get_ticks(), elapsed_ticks = ticks - cache.read_ticks;
    int64_t elapsed_ns = monotonic_ns() - cache.read_ns;
    if (elapsed_ns > 0 && elapsed_ns < SECOND_NS &&
        elapsed_ticks / MAX_TICKS_PER_NS < (uint64_t)elapsed_ns)
        cache.max_interval_ticks = elapsed_ticks * MAX_CALL_INTERVAL_NS / (uint64_t)elapsed_ns;
    cache.read_ns = start_ns;
    cache.read_ticks = cache.last_call_ticks = ticks;
}

bool size_limit_is_set(void)
{
    uint64_t ticks = get_ticks(), interval_ticks = ticks - cache.last_call_ticks;
    cache.last_call_ticks = ticks;
    if (interval_ticks >= cache.max_interval_ticks ||
        ticks - cache.read_ticks >= MAX_CACHE_AGE_INTERVALS * cache.max_interval_ticks ||
        cache.change_count != load_acquire(&change_count))
        refresh_cache();
    return cache.is_set;
}

void size_limit_invalidate(void)
{
    change_count++;
}
