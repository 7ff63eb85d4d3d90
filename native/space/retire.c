/* Keeps bad pages out of the allocator. A retired page has no owner and is not free. */
#include "core/checksums.h"
#include "core/lock_order.h"
#include "space/space_internal.h"

bool space_is_unusable(const struct engine *engine, uint32_t page)
{
    if (!media_has_bad_pages(engine->media))
        return false;
    bool has_checksum = engine->shared->has_checksum_pages || engine->shared->checksum_index;
    return media_get_bad_replicas(engine->media, page, 1) ||
           (has_checksum && media_is_lost(engine->media, get_checksum_offset(engine, page), 1));
}

static void retire_page(struct engine *engine, uint32_t page)
{
    ASSERT(!engine->reserve);
    struct space *space = engine->space;
    engine_lock(engine, CLASS_FREE_TREE, &space->retiring);
    if (extents_insert(&engine->arena, &space->retired, (struct extent){page, 1}))
        engine->shared->has_leaked = true;
    engine_unlock(CLASS_FREE_TREE, &space->retiring);
}

struct extent space_split_usable(struct engine *engine, struct extent *extent)
{
    for (; extent->count && space_is_unusable(engine, extent->first_page); extent->count--)
        retire_page(engine, extent->first_page++);
    struct extent usable = *extent;
    /* For nearly every extent, one search of the bad pages shows that all of it is usable. */
    if (media_has_bad_pages(engine->media) &&
        (engine->data_checksums ||
         media_get_bad_replicas(engine->media, usable.first_page, usable.count)))
        for (usable.count = 0; usable.count < extent->count; usable.count++)
            if (space_is_unusable(engine, usable.first_page + usable.count))
                break;
    *extent = (struct extent){extent->first_page + usable.count, extent->count - usable.count};
    return usable;
}

uint32_t space_take_page(struct engine *engine)
{
    for (;;) {
        uint32_t page = space_take(engine, 1).first_page;
        /* If no replacement can be charged for, return the lost page; the store to it then
         * fails. */
        if (media_probe(engine->media, page_offset(page)) || engine->reserve ||
            space_charge(engine, 1, CHARGE_METADATA))
            return page;
        retire_page(engine, page);
    }
}

uint64_t space_list_retired(struct engine *engine, uint32_t *extents, uint64_t capacity)
{
    struct space *space = engine->space;
    engine_lock(engine, CLASS_FREE_TREE, &space->retiring);
    uint64_t count =
        extents_list(&engine->arena, &space->retired, (struct extent *)extents, 0, capacity);
    engine_unlock(CLASS_FREE_TREE, &space->retiring);
    return count;
}
