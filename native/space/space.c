/* The free extents: the per-CPU trees, and the queues of freed pages in front of them. */
#include "core/lock_order.h"
#include "space/page_reserve.h"
#include "space/space_internal.h"

#include <stdlib.h>
#include <sys/sysinfo.h>

enum {
    SHARD_MIN_PAGES = 1024,
    REFILL_PAGES = 32,
    /* Covers one write of the largest size that a mount forwards, and its log pages. */
    RESERVE_MIN_PAGES = 320,
};

/* Overwrites can grow the logs of a full pool to 2.4% of it, and compaction needs 1.6%. */
static int64_t compute_base_reserve(uint32_t pages)
{
    return MIN(pages / 4, pages / 25 + RESERVE_MIN_PAGES);
}

struct space *space_create(const struct engine *engine, enum free_queues queues)
{
    struct space *space = engine_alloc(engine, sizeof(*space));
    if (!space)
        return NULL;
    uint32_t pages = engine->page_count;
    uint32_t max_shards = MIN(pages / SHARD_MIN_PAGES, MAX_SHARDS);
    space->shard_count = max_shards < 2 ? 1 : MIN((uint32_t)get_nprocs_conf(), max_shards);
    space->shard_pages = (uint32_t)DIVIDE_UP((uint64_t)pages, space->shard_count);
    space->queue_count = queues == QUEUES_PER_CPU ? space->shard_count : queues == QUEUES_GLOBAL;
    space->base_reserve = compute_base_reserve(pages);
    return space;
}

struct shares *space_get_shares(const struct engine *engine)
{
    return &engine->space->shares;
}

static int insert_extent(struct engine *engine, struct extent extent)
{
    ASSERT(!engine->reserve);
    struct space *space = engine->space;
    while (extent.count) {
        uint32_t pages_to_shard_end = space->shard_pages - extent.first_page % space->shard_pages;
        struct extent part = {extent.first_page, MIN(extent.count, pages_to_shard_end)};
        struct shard *shard =
            &space->shards[part.first_page / space->shard_pages % space->shard_count];
        engine_lock(engine, CLASS_FREE_TREE, &shard->mutex);
        int error = extents_insert(&engine->arena, &shard->tree, part);
        engine_unlock(CLASS_FREE_TREE, &shard->mutex);
        if (error)
            return error;
        extent.first_page += part.count;
        extent.count -= part.count;
    }
    return 0;
}

static void free_immediately(struct engine *engine, struct extent extent)
{
    /* A page that is freed twice had two owners. Further changes would spread the damage. */
    int error = insert_extent(engine, extent);
    if (error)
        engine_refuse_changes(engine, -error);
    else
        space_refund(engine, extent.count);
}

static struct free_queue *get_local_queue(struct space *space)
{
    return space->queue_count ? &space->queues[(uint32_t)sched_getcpu() % space->queue_count]
                              : NULL;
}

static void apply_queue(struct engine *engine, struct free_queue *queue)
{
    engine_lock(engine, CLASS_FREE_QUEUE, &queue->applying);
    for (int i = 0; i < QUEUE_RECORDS; i++) {
        uint64_t record =
            load_relaxed(&queue->records[i]) ? atomic_exchange(&queue->records[i], 0) : 0;
        if (record)
            free_immediately(engine, queue_decode_record(record));
    }
    engine_unlock(CLASS_FREE_QUEUE, &queue->applying);
}

void space_apply_queues(struct engine *engine)
{
    for (uint32_t i = 0; i < engine->space->queue_count; i++)
        apply_queue(engine, &engine->space->queues[i]);
}

struct extent space_take(struct engine *engine, uint32_t max_count)
{
    ASSERT(max_count > 0);
    if (engine->reserve)
        return page_reserve_take(engine->reserve, max_count);
    struct space *space = engine->space;
    /* A long extent may form only once the queue is merged into the tree. One page needs no
     * merge. */
    struct free_queue *queue = max_count > 1 ? get_local_queue(space) : NULL;
    if (queue && queue_count_pages(queue))
        apply_queue(engine, queue);
    /* The charge guarantees that a free page exists, but it may move between shards during the
     * search. */
    for (uint32_t i = (uint32_t)(get_local_shard(space) - space->shards);; i++) {
        struct shard *shard = &space->shards[i % space->shard_count];
        engine_lock(engine, CLASS_FREE_TREE, &shard->mutex);
        struct extent taken = extents_take(&engine->arena, &shard->tree, max_count);
        engine_unlock(CLASS_FREE_TREE, &shard->mutex);
        if (taken.count)
            return taken;
    }
}

struct extent space_take_run(struct engine *engine, uint32_t count, uint32_t alignment)
{
    ASSERT(!engine->reserve && count > 0 && alignment > 0);
    struct space *space = engine->space;
    space_apply_queues(engine);
    struct extent taken = {0};
    for (uint32_t i = 0; i < space->shard_count && !taken.count; i++) {
        struct shard *shard = &space->shards[i];
        engine_lock(engine, CLASS_FREE_TREE, &shard->mutex);
        taken = extents_take_run(&engine->arena, &shard->tree, count, alignment);
        engine_unlock(CLASS_FREE_TREE, &shard->mutex);
    }
    return taken;
}

struct extent space_take_freed(struct engine *engine, uint32_t count)
{
    struct free_queue *queue = count && !engine->reserve ? get_local_queue(engine->space) : NULL;
    return queue ? queue_cancel_insert(queue, count) : (struct extent){0};
}

void space_refill_queue(struct engine *engine)
{
    struct free_queue *queue = engine->reserve ? NULL : get_local_queue(engine->space);
    if (!queue || queue_count_pages(queue) || !space_charge_spare(engine, REFILL_PAGES))
        return;
    struct extent refill = space_take(engine, REFILL_PAGES);
    engine->space->uncharged += REFILL_PAGES - refill.count;
    /* The refill uses the last record, so that freed pages are taken first and do not
     * accumulate. */
    if (!atomic_compare_exchange_strong(&queue->records[QUEUE_RECORDS - 1], &(uint64_t){0},
                                        queue_encode_record(refill)))
        free_immediately(engine, refill);
}

static void free_usable(struct engine *engine, struct extent extent)
{
    if (!extent.count)
        return;
    /* While space is scarce, freed pages bypass the queue and refill the pool's reserve. */
    struct free_queue *queue = space_is_scarce(engine) ? NULL : get_local_queue(engine->space);
    bool is_logged = queue && queue_log_insert(queue, extent);
    if (queue && (!is_logged || queue_count_update(queue)))
        apply_queue(engine, queue);
    if (!is_logged)
        free_immediately(engine, extent);
}

static void free_unshared(struct engine *engine, struct extent extent)
{
    if (!media_has_bad_pages(engine->media))
        free_usable(engine, extent);
    else
        while (extent.count)
            free_usable(engine, space_split_usable(engine, &extent));
}

void space_free(struct engine *engine, struct extent extent)
{
    if (engine->reserve)
        return;
    uint32_t first = extent.first_page, end = first + extent.count;
    if (load_relaxed(&engine->shared->has_shared_pages)) {
        for (uint32_t page = first; page < end; page++) {
            if (shares_drop(engine, page)) {
                free_unshared(engine, (struct extent){first, page - first});
                first = page + 1;
            }
        }
    }
    free_unshared(engine, (struct extent){first, end - first});
}

void space_grow(struct engine *engine, uint32_t old_count)
{
    ASSERT(old_count <= engine->page_count);
    uint32_t end = engine->page_count - 1;
    uint32_t step = engine->shared->has_checksum_pages ? CHECKSUMS_PER_PAGE : UINT32_MAX;
    for (uint64_t first = old_count - 1, next; first < end; first = next) {
        first += first % step == 0;
        next = range_clip_to_block(first, end, step);
        if (first < next)
            free_immediately(engine, (struct extent){(uint32_t)first, (uint32_t)(next - first)});
    }
    engine->space->base_reserve = compute_base_reserve(engine->page_count);
}

int space_load(struct engine *engine, const uint32_t *extents, uint64_t count,
               uint32_t deep_record_pages)
{
    for (uint64_t i = 0; i < count; i++) {
        struct extent extent = {extents[2 * i], extents[2 * i + 1]};
        if (!pages_are_valid(engine, extent.first_page, extent.count))
            return -EUCLEAN;
        while (extent.count) {
            struct extent usable = space_split_usable(engine, &extent);
            int error = insert_extent(engine, usable);
            if (error)
                return error;
            engine->space->uncharged += usable.count;
        }
    }
    space_add_deep_pages(engine, deep_record_pages);
    return 0;
}

static int compare_first_pages(const void *left, const void *right)
{
    const struct extent *a = left, *b = right;
    return (a->first_page > b->first_page) - (a->first_page < b->first_page);
}

uint64_t space_save(struct engine *engine, uint32_t *extents, uint64_t capacity)
{
    space_apply_queues(engine);
    uint64_t count = 0;
    for (uint32_t i = 0; i < engine->space->shard_count; i++) {
        struct shard *shard = &engine->space->shards[i];
        engine_lock(engine, CLASS_FREE_TREE, &shard->mutex);
        count =
            extents_list(&engine->arena, &shard->tree, (struct extent *)extents, count, capacity);
        engine_unlock(CLASS_FREE_TREE, &shard->mutex);
    }
    /* In a pool that has grown, the page ranges of the shards interleave. */
    if (count && count <= capacity)
        qsort(extents, count, sizeof(struct extent), compare_first_pages);
    return count;
}
