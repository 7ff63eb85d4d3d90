#include "space/page_reserve.h"

#include "core/lock_order.h"
#include "space/shares.h"
#include "space/space.h"

#include <unistd.h>

enum {
    MIN_GRANT_PAGES = 16,
    /* The product is far longer than a busy machine keeps a client from running. */
    RECALL_PAUSE_US = 500,
    RECALL_PAUSES = 2000,
};

static uint32_t *get_ring_entry(struct page_reserve *reserve, uint32_t position)
{
    return &reserve->ring[position % RESERVE_RING_PAGES];
}

static bool try_lock_reserve(struct page_reserve *reserve, enum page_reserve_user user)
{
    return atomic_compare_exchange_strong(&reserve->user, &(uint32_t){RESERVE_IDLE}, user);
}

static void publish_and_unlock(struct page_reserve *reserve, uint32_t first, uint32_t end)
{
    store_release(&reserve->ends, ((struct reserve_ends){first, end}));
    store_release(&reserve->replaced_end, end);
    store_release(&reserve->user, RESERVE_IDLE);
}

static bool has_usable_pages(const struct engine *engine, struct page_reserve *reserve,
                             uint32_t pages)
{
    if (page_reserve_count(reserve) < pages)
        return false;
    if (!load_relaxed(&engine->shared->has_shared_pages) && !media_has_bad_pages(engine->media))
        return true;
    for (uint32_t i = 0; i < pages; i++) {
        uint32_t page = *get_ring_entry(reserve, reserve->taken_end + i);
        if (shares_get_count(engine, page) || space_is_unusable(engine, page))
            return false;
    }
    return true;
}

bool page_reserve_begin(const struct engine *engine, uint32_t pages)
{
    struct page_reserve *reserve = engine->reserve;
    if (load_relaxed(&reserve->recalls) || !try_lock_reserve(reserve, RESERVE_CLIENT))
        return false;
    reserve->taken_end = load_relaxed(&reserve->ends).first;
    if (has_usable_pages(engine, reserve, pages))
        return true;
    store_release(&reserve->user, RESERVE_IDLE);
    return false;
}

void page_reserve_record_replaced(struct page_reserve *reserve, uint32_t page)
{
    ASSERT(load_relaxed(&reserve->user) == RESERVE_CLIENT);
    uint32_t end = load_relaxed(&reserve->replaced_end);
    *get_ring_entry(reserve, end) = page;
    store_release(&reserve->replaced_end, end + 1);
}

struct extent page_reserve_take(struct page_reserve *reserve, uint32_t max_count)
{
    ASSERT(load_relaxed(&reserve->user) == RESERVE_CLIENT);
    struct extent taken = {*get_ring_entry(reserve, reserve->taken_end++), 1};
    for (; taken.count < max_count &&
           *get_ring_entry(reserve, reserve->taken_end) == taken.first_page + taken.count;
         reserve->taken_end++)
        taken.count++;
    return taken;
}

void page_reserve_end(struct page_reserve *reserve, bool has_committed)
{
    ASSERT(load_relaxed(&reserve->user) == RESERVE_CLIENT);
    struct reserve_ends before = load_relaxed(&reserve->ends);
    ASSERT(reserve->taken_end - before.first <= before.end - before.first);
    if (has_committed)
        publish_and_unlock(reserve, reserve->taken_end, load_relaxed(&reserve->replaced_end));
    else
        publish_and_unlock(reserve, before.first, before.end);
}

static struct reserve_ends remove_unusable_pages(struct engine *engine,
                                                 struct page_reserve *reserve)
{
    struct reserve_ends ends = load_relaxed(&reserve->ends);
    if (!engine->shared->has_shared_pages && !media_has_bad_pages(engine->media))
        return ends;
    uint32_t kept_end = ends.first;
    for (uint32_t position = ends.first; position != ends.end; position++) {
        uint32_t page = *get_ring_entry(reserve, position);
        if (space_is_unusable(engine, page))
            space_free_page(engine, page);
        else if (!shares_drop(engine, page))
            *get_ring_entry(reserve, kept_end++) = page;
    }
    return (struct reserve_ends){ends.first, kept_end};
}

/* Each grant doubles the previous one, so that a thread that writes once holds few pages. */
static void grant_pages(struct engine *engine, struct page_reserve *reserve,
                        uint32_t requested_pages)
{
    ASSERT(mutex_is_held(space_get_recounting_lock(engine)));
    ASSERT(load_relaxed(&reserve->user) == RESERVE_DAEMON);
    uint32_t target_count =
        MIN(MAX(MAX(requested_pages, MIN_GRANT_PAGES), 2 * reserve->last_grant), RESERVE_MAX_PAGES);
    struct reserve_ends ends = remove_unusable_pages(engine, reserve);
    uint32_t count = ends.end - ends.first;
    if (count < MIN(requested_pages, target_count) &&
        space_charge_spare(engine, target_count - count)) {
        while (count < target_count) {
            struct extent taken = space_take(engine, target_count - count);
            for (uint32_t i = 0; i < taken.count; i++, count++)
                *get_ring_entry(reserve, ends.end++) = taken.first_page + i;
        }
        reserve->last_grant = target_count;
    }
    publish_and_unlock(reserve, ends.first, ends.end);
}

void page_reserve_fill(struct engine *engine, struct page_reserve *reserve,
                       uint32_t requested_pages)
{
    engine_lock(engine, CLASS_RECOUNT, space_get_recounting_lock(engine));
    if (try_lock_reserve(reserve, RESERVE_DAEMON))
        grant_pages(engine, reserve, requested_pages);
    engine_unlock(CLASS_RECOUNT, space_get_recounting_lock(engine));
}

/* Returns false on a timeout. A write that has outlasted one recall is not waited for again, since
 * its client is probably stopped. */
static bool lock_for_recall(struct page_reserve *reserve)
{
    for (int pause = 0; !try_lock_reserve(reserve, RESERVE_DAEMON); pause++) {
        uint32_t write_id = load_relaxed(&reserve->ends).first + 1;
        if (pause == RECALL_PAUSES)
            reserve->overdue_write = write_id;
        if (pause == RECALL_PAUSES || reserve->overdue_write == write_id)
            return false;
        usleep(RECALL_PAUSE_US);
    }
    return true;
}

void page_reserve_clear(struct page_reserve *reserve)
{
    reserve->last_grant = 0;
    reserve->overdue_write = 0;
    publish_and_unlock(reserve, 0, 0);
}

void page_reserve_recall(struct engine *engine, struct page_reserve *reserve)
{
    if (!page_reserve_count(reserve) && !load_relaxed(&reserve->user))
        return;
    reserve->recalls++;
    if (lock_for_recall(reserve)) {
        struct reserve_ends ends = load_relaxed(&reserve->ends);
        struct extent run = {0};
        for (uint32_t position = ends.first; position != ends.end; position++)
            space_free_later(engine, &run, *get_ring_entry(reserve, position));
        space_free_flush(engine, &run);
        page_reserve_clear(reserve);
    }
    reserve->recalls--;
}

uint32_t page_reserve_list_pages(struct page_reserve *reserve, uint32_t pages[RESERVE_RING_PAGES])
{
    uint32_t count = 0;
    for (uint32_t position = load_relaxed(&reserve->ends).first; position != reserve->replaced_end;
         position++)
        pages[count++] = *get_ring_entry(reserve, position);
    return count;
}
