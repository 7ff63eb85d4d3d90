/* The accounting of free pages: charges, refunds, per-CPU credit and the pool's reserve. */
#include "core/lock_order.h"
#include "space/space_internal.h"

enum {
    CREDIT_PAGES = 128
};

static int64_t get_reserve_pages(const struct space *space)
{
    return space->base_reserve + load_relaxed(&space->deep_pages);
}

/* Subtracts `pages` from `counter` unless the result would be below `floor`. */
static bool try_deduct(_Atomic int64_t *counter, int64_t pages, int64_t floor)
{
    int64_t value = load_relaxed(counter);
    while (value - pages >= floor)
        if (atomic_compare_exchange_weak(counter, &value, value - pages))
            return true;
    return false;
}

static bool reclaim_and_deduct(struct engine *engine, int64_t pages, int64_t floor)
{
    ASSERT(mutex_is_held(&engine->space->recounting));
    struct space *space = engine->space;
    space_apply_queues(engine);
    for (uint32_t i = 0; i < space->shard_count; i++)
        if (load_relaxed(&space->shards[i].credit))
            space->uncharged += atomic_exchange(&space->shards[i].credit, 0);
    return try_deduct(&space->uncharged, pages, floor);
}

/* Reclaims every CPU's free queue and credit, and every client's page reserve, before it fails. */
static bool charge_exactly(struct engine *engine, int64_t pages, int64_t floor)
{
    struct space *space = engine->space;
    /* Try without the lock first. Its holder may be recalling pages from a client that waits for a
     * log tail that this thread holds. */
    if (try_deduct(&space->uncharged, pages, floor))
        return true;
    engine_lock(engine, CLASS_RECOUNT, &space->recounting);
    bool is_charged = reclaim_and_deduct(engine, pages, floor);
    if (!is_charged) {
        if (engine->hooks)
            engine->hooks->recall_pages(engine);
        is_charged = reclaim_and_deduct(engine, pages, floor);
    }
    engine_unlock(CLASS_RECOUNT, &space->recounting);
    return is_charged;
}

bool space_charge_spare(struct engine *engine, uint64_t pages)
{
    struct space *space = engine->space;
    return try_deduct(&space->uncharged, (int64_t)pages, get_reserve_pages(space) + CREDIT_PAGES);
}

static _Thread_local bool reserve_is_open;

void space_open_reserve(bool is_open)
{
    reserve_is_open = is_open;
}

static _Thread_local uint64_t *prepaid_pages;

void space_set_prepaid_pages(uint64_t *page_count)
{
    ASSERT(!page_count != !prepaid_pages);
    prepaid_pages = page_count;
}

int space_charge(struct engine *engine, uint64_t pages, enum charge charge)
{
    if (engine->reserve)
        return 0;
    struct space *space = engine->space;
    struct shard *shard = get_local_shard(space);
    if (!pages || try_deduct(&shard->credit, (int64_t)pages, 0))
        return 0;
    if (try_deduct(&space->uncharged, (int64_t)pages + CREDIT_PAGES, get_reserve_pages(space))) {
        shard->credit += CREDIT_PAGES;
        return 0;
    }
    int64_t floor = charge == CHARGE_GROWTH      ? get_reserve_pages(space) >> reserve_is_open
                    : charge == CHARGE_OVERDRAFT ? get_reserve_pages(space) / 4
                    : charge == CHARGE_BORROWED  ? MIN(space->base_reserve / 8, 32)
                                                 : 0;
    if (charge_exactly(engine, (int64_t)pages, floor))
        return 0;
    if (!prepaid_pages || *prepaid_pages < pages)
        return -ENOSPC;
    *prepaid_pages -= pages;
    return 0;
}

void space_refund(struct engine *engine, uint64_t pages)
{
    if (engine->reserve)
        return;
    struct space *space = engine->space;
    struct shard *shard = get_local_shard(space);
    bool fits_in_credit = load_relaxed(&shard->credit) + (int64_t)pages <= 2 * CREDIT_PAGES;
    if (fits_in_credit && !space_is_scarce(engine))
        shard->credit += (int64_t)pages;
    else
        space->uncharged += (int64_t)pages;
}

struct mutex *space_get_borrowing_lock(struct engine *engine)
{
    return &engine->space->borrowing;
}

struct mutex *space_get_recounting_lock(struct engine *engine)
{
    return &engine->space->recounting;
}

bool space_is_scarce(const struct engine *engine)
{
    return load_relaxed(&engine->space->uncharged) <
           get_reserve_pages(engine->space) + CREDIT_PAGES;
}

bool space_reserve_is_in_use(const struct engine *engine)
{
    return load_relaxed(&engine->space->uncharged) < get_reserve_pages(engine->space);
}

bool space_can_spare_reserve(const struct engine *engine, uint64_t pages)
{
    return load_relaxed(&engine->space->uncharged) - (int64_t)pages >=
           get_reserve_pages(engine->space) / 2;
}

bool space_reserve_is_low(const struct engine *engine)
{
    struct engine_stats stats;
    space_get_stats(engine, &stats);
    return 2 * stats.free_pages < stats.reserve_pages + stats.deep_record_pages;
}

void space_add_deep_pages(struct engine *engine, int64_t change)
{
    engine->space->deep_pages += change;
}

void space_get_stats(const struct engine *engine, struct engine_stats *stats)
{
    const struct space *space = engine->space;
    stats->free_pages = (uint64_t)space->uncharged;
    for (uint32_t i = 0; i < space->shard_count; i++)
        stats->free_pages += (uint64_t)space->shards[i].credit;
    for (uint32_t i = 0; i < space->queue_count; i++)
        stats->free_pages += queue_count_pages(&space->queues[i]);
    stats->reserve_pages = (uint64_t)get_reserve_pages(space);
    stats->deep_record_pages = (uint64_t)space->deep_pages;
}
