/* The value that a file's page index holds for each file page. The range lock protects it. */
#pragma once

#include "core/index.h"

/* 0 for a hole. Otherwise it holds the pool page (bits 0 to 31), the state (bits 32 and 33) and the
 * position of its log entry. A lost page is unwritten and has pool page 0. A page with both state
 * bits is a pinned hole: it has data like any pinned page, and unpinning frees it if it holds only
 * zeros. */
typedef uint64_t mapping;

#define MAPPING_UNWRITTEN (UINT64_C(1) << 32)
#define MAPPING_PINNED (UINT64_C(1) << 33)
#define MAPPING_MAX_POSITION ((UINT64_C(1) << 30) - 1)

static inline mapping mapping_make(uint32_t page, uint64_t state, uint64_t position)
{
    return MIN(position, MAPPING_MAX_POSITION) << 34 | state | page;
}

static inline uint64_t mapping_get_state(mapping value)
{
    return value & (MAPPING_UNWRITTEN | MAPPING_PINNED);
}

static inline uint64_t mapping_decode_flags(uint8_t flags)
{
    return (flags & ENTRY_UNWRITTEN ? MAPPING_UNWRITTEN : 0) |
           (flags & ENTRY_PINNED ? MAPPING_PINNED : 0);
}

static inline uint8_t mapping_encode_flags(mapping value)
{
    return (value & MAPPING_UNWRITTEN ? ENTRY_UNWRITTEN : 0) |
           (value & MAPPING_PINNED ? ENTRY_PINNED : 0);
}

static inline bool mapping_is_pinned(mapping value)
{
    return value & MAPPING_PINNED;
}

static inline uint32_t mapping_get_page(mapping value)
{
    return (uint32_t)value;
}

static inline uint64_t mapping_get_position(mapping value)
{
    return value >> 34;
}

static inline bool mapping_is_unwritten(mapping value)
{
    return mapping_get_state(value) == MAPPING_UNWRITTEN;
}

static inline bool mapping_is_pinned_hole(mapping value)
{
    return mapping_get_state(value) == (MAPPING_UNWRITTEN | MAPPING_PINNED);
}

static inline bool mapping_is_lost(mapping value)
{
    return value && !mapping_get_page(value);
}

static inline bool mapping_has_data(mapping value)
{
    return value && !mapping_is_unwritten(value);
}
