#pragma once

#include "core/api.h"

/* Where freed pages wait before they reach the tree of free extents. */
enum free_queues {
    QUEUES_PER_CPU,
    QUEUES_GLOBAL,
    QUEUES_NONE,
};

/* `extents` holds pairs of a first page and a page count, in ascending order. space_load adds
 * `count` of them to the free space, and retires any bad pages among them. space_save stores up to
 * `capacity` free extents, and returns how many exist. */
int space_load(struct engine *engine, const uint32_t *extents, uint64_t count,
               uint32_t deep_record_pages);
uint64_t space_save(struct engine *engine, uint32_t *extents, uint64_t capacity);

/* Like space_save, for the retired pages: bad pages that have no owner. */
uint64_t space_list_retired(struct engine *engine, uint32_t *extents, uint64_t capacity);
/* Like space_load and space_save, for the shared pages. Each triple holds a first page, a page
 * count and the number of owners beyond the first. */
int shares_load(struct engine *engine, const uint32_t *triples, uint64_t count);
uint64_t shares_save(struct engine *engine, uint32_t *triples, uint64_t capacity);

/* While `is_open` is true, the calling thread's CHARGE_GROWTH may use up to half of the pool's
 * reserve. */
void space_open_reserve(bool is_open);
/* If no page is shared, lets writes skip the lookup of owner counts. Only one thread at a time may
 * call this function. */
void shares_recount(struct engine *engine);
