#include "core/core.h"

#include "media/host.h"

#include <time.h>

void engine_refuse_changes(struct engine *engine, int error)
{
    ASSERT(error >= 0 && -error > FIRST_INTERNAL_RESULT);
    engine->shared->change_error = error;
}

int engine_get_change_error(const struct engine *engine)
{
    const struct media *media = engine->media;
    if (media_has_failed(media) || __atomic_load_n(&media->is_removed, __ATOMIC_RELAXED))
        return -EIO;
    return -load_relaxed(&engine->shared->change_error);
}

int engine_admit_change(const struct engine *engine)
{
    struct media *media = engine->media;
    host_poll(media);
    if (media->has_files && media_is_paged(media)) /* a change costs an msync there anyway */
        host_check_removal(media);
    int error = engine_get_change_error(engine);
    return !error && media_host_is_full(media) ? host_refill_reserves(media) : error;
}

void engine_set_inode_count(struct engine *engine, uint64_t count)
{
    engine->shared->inode_count = count;
}

void engine_set_snapshot_epoch(struct engine *engine, uint32_t epoch)
{
    engine->shared->snapshot_epoch = epoch;
}

uint32_t engine_allocate_id(struct engine *engine)
{
    return atomic_fetch_add(&engine->shared->next_id, 1);
}

bool pages_are_valid(const struct engine *engine, uint64_t first_page, uint64_t count)
{
    if (first_page < FIRST_FREE_PAGE || count >= engine->page_count ||
        first_page + count >= engine->page_count)
        return false;
    return !engine->shared->has_checksum_pages ||
           (first_page - 1) / CHECKSUMS_PER_PAGE == (first_page + count - 1) / CHECKSUMS_PER_PAGE;
}

static int64_t read_clock(const struct engine *engine, clockid_t clock)
{
    int64_t stopped_ns = load_relaxed(&engine->shared->stopped_clock_ns);
    if (stopped_ns)
        return stopped_ns;
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * SECOND_NS + now.tv_nsec;
}

int64_t engine_get_time_ns(struct engine *engine)
{
    /* The clock is read again after another thread's store, so that a delayed thread cannot set
     * `latest_fine_ns` back. */
    int64_t latest_ns = engine->shared->latest_fine_ns, now_ns;
    do
        now_ns = read_clock(engine, CLOCK_REALTIME);
    while (!atomic_compare_exchange_weak(&engine->shared->latest_fine_ns, &latest_ns, now_ns));
    return now_ns;
}

int64_t engine_get_coarse_time_ns(const struct engine *engine)
{
    int64_t coarse_ns = read_clock(engine, CLOCK_REALTIME_COARSE);
    int64_t fine_ns = load_relaxed(&engine->shared->latest_fine_ns);
    bool clock_was_set_back = fine_ns > coarse_ns + SECOND_NS;
    return clock_was_set_back ? coarse_ns : MAX(coarse_ns, fine_ns);
}

void engine_set_clock(struct engine *engine, int64_t time_ns)
{
    engine->shared->stopped_clock_ns = time_ns;
    engine->shared->latest_fine_ns = time_ns;
}
