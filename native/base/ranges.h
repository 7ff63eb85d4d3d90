/* Arithmetic on integers and on ranges. A range includes its `start` and excludes its `end`. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#undef MIN
#undef MAX
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define DIVIDE_UP(a, b) (((a) + (b) - 1) / (b))

static inline uint64_t align_down(uint64_t value, uint64_t alignment)
{
    return value - value % alignment;
}

static inline uint64_t align_up(uint64_t value, uint64_t alignment)
{
    return align_down(value + alignment - 1, alignment);
}

/* Returns where the range leaves the aligned block of `block_size` units that contains `start`. */
static inline uint64_t range_clip_to_block(uint64_t start, uint64_t end, uint64_t block_size)
{
    return MIN(end, align_down(start, block_size) + block_size);
}

/* Whether the two ranges have a unit in common, provided that neither is empty. */
static inline bool ranges_overlap(uint64_t start, uint64_t end, uint64_t other_start,
                                  uint64_t other_end)
{
    return start < other_end && other_start < end;
}

/* Whether `size` units from `start` end at or before `limit`. The sum may exceed 64 bits. */
static inline bool range_is_within(uint64_t start, uint64_t size, uint64_t limit)
{
    return start <= limit && size <= limit - start;
}
