/* The location of the checksums of data pages. */
#pragma once

#include "core/index.h"

/* Returns the pool offset of the checksum of `page`, in a checksum page or in the checksum file. */
static inline uint64_t get_checksum_offset(const struct engine *engine, uint32_t page)
{
    uint32_t index = page % CHECKSUMS_PER_PAGE,
             checksum_page = MAX(page - index, FIRST_CHECKSUM_PAGE);
    if (engine->shared->checksum_index) {
        struct index_cursor cursor =
            index_cursor(engine, arena_at(&engine->arena, engine->shared->checksum_index));
        checksum_page = (uint32_t)index_get(&cursor, page / CHECKSUMS_PER_PAGE);
    }
    return page_offset(checksum_page) + index * sizeof(uint32_t);
}
