/* The page allocator.
 *
 * A caller first charges for pages, which is the only step that can fail, and then takes them. Each
 * CPU has a shard of the pool and a small credit, so neither step writes a shared cache line. In a
 * client, charges and frees do nothing: page_reserve.h accounts for the whole write. */
#pragma once

#include "core/core.h"
#include "space/api.h"
#include "space/extents.h"

/* How much of the pool's reserve a charge may use. */
enum charge {
    CHARGE_GROWTH,    /* none */
    CHARGE_OVERDRAFT, /* three quarters: reservations for cached pages */
    CHARGE_BORROWED,  /* nearly all: copies whose commit frees as many pages */
    CHARGE_METADATA,  /* all: logs that removals and overwrites need */
};

/* Each page of a record log from this sequence number on enlarges the reserve, so that any
 * directory can be rewritten on a full pool. */
enum {
    DEEP_RECORD_SEQUENCE = 8
};

struct space *space_create(const struct engine *engine, enum free_queues queues);
/* Frees the pages that the pool has gained since it had `old_count` pages. */
void space_grow(struct engine *engine, uint32_t old_count);

/* Deducts `pages` from the free pages, so that taking them cannot fail. Returns 0 or -ENOSPC. */
int space_charge(struct engine *engine, uint64_t pages, enum charge charge);
/* Until this is called with NULL, a charge of the calling thread that would fail is deducted from
 * `*page_count`, which counts pages that have been charged for already. */
void space_set_prepaid_pages(uint64_t *page_count);
/* Charges for `pages` only if space is not scarce afterwards. Reclaims no credit or queued page.
 * Returns whether it has charged. */
bool space_charge_spare(struct engine *engine, uint64_t pages);
/* Undoes the charge for `pages` that have not been taken. */
void space_refund(struct engine *engine, uint64_t pages);
/* Takes between 1 and `max_count` contiguous pages, for which the caller has charged. */
struct extent space_take(struct engine *engine, uint32_t max_count);
/* Takes `count` contiguous charged pages that start at a multiple of `alignment`. Returns an empty
 * extent if there is no such run. */
struct extent space_take_run(struct engine *engine, uint32_t count, uint32_t alignment);
/* Takes `count` contiguous pages from this CPU's free queue, which needs no charge. Returns an
 * empty extent if there is no such run. */
struct extent space_take_freed(struct engine *engine, uint32_t count);
/* Fills this CPU's free queue if it is empty. Overwrites of shared pages need that, since they free
 * no page. */
void space_refill_queue(struct engine *engine);
/* Frees and refunds the pages of `extent`. A shared page loses one owner instead. */
void space_free(struct engine *engine, struct extent extent);

/* Takes one charged page for metadata. Probes the page, and replaces it if it is lost. */
uint32_t space_take_page(struct engine *engine);
/* Whether `page` is bad, or the page with its checksum is lost. Freeing such a page retires it. */
bool space_is_unusable(const struct engine *engine, uint32_t page);

static inline void space_free_page(struct engine *engine, uint32_t page)
{
    space_free(engine, (struct extent){page, 1});
}

/* Frees the pages that space_free_later has collected in `run`. */
static inline void space_free_flush(struct engine *engine, struct extent *run)
{
    if (run->count)
        space_free(engine, *run);
    run->count = 0;
}

/* Frees `page`, unless it is 0. Consecutive pages are collected in `run` and freed in one call, so
 * call space_free_flush after the last. */
static inline void space_free_later(struct engine *engine, struct extent *run, uint32_t page)
{
    if (!page)
        return;
    if (run->first_page + run->count != page) {
        space_free_flush(engine, run);
        run->first_page = page;
    }
    run->count++;
}

/* Returns the mutex that serializes CHARGE_BORROWED, so that a charge does not fail while another
 * thread has borrowed the reserve. */
struct mutex *space_get_borrowing_lock(struct engine *engine);
/* Returns the mutex under which a page reserve is filled, so that a charge that is reclaiming all
 * free pages misses none. */
struct mutex *space_get_recounting_lock(struct engine *engine);
/* Whether few uncharged pages remain beyond the pool's reserve. */
bool space_is_scarce(const struct engine *engine);
/* Whether some pages of the pool's reserve have been taken. */
bool space_reserve_is_in_use(const struct engine *engine);
/* Whether half of the reserve would remain after a charge for `pages`. */
bool space_can_spare_reserve(const struct engine *engine, uint64_t pages);
/* Whether less than half of the reserve remains, or too little to rewrite the large directories. */
bool space_reserve_is_low(const struct engine *engine);
/* Adds `change` to the count of record log pages from DEEP_RECORD_SEQUENCE on. */
void space_add_deep_pages(struct engine *engine, int64_t change);
void space_get_stats(const struct engine *engine, struct engine_stats *stats);
