/* Half-open ranges of virtual addresses. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <unistd.h>

#include "core/core.h"

/* No program has memory at or above this address. */
#define ADDRESS_LIMIT (UINT64_C(1) << 56)

struct span {
    uintptr_t start, end;
};

static inline struct span span_from_buffer(const void *base, uint64_t size_bytes)
{
    return (struct span){(uintptr_t)base, (uintptr_t)base + size_bytes};
}

static inline uint64_t span_get_size(struct span span)
{
    return span.end - span.start;
}

static inline bool span_is_empty(struct span span)
{
    return span.start >= span.end;
}

static inline bool span_overlaps(struct span first, struct span second)
{
    return ranges_overlap(first.start, first.end, second.start, second.end);
}

static inline bool span_contains(struct span outer, struct span inner)
{
    return outer.start <= inner.start && inner.end <= outer.end;
}

static inline struct span span_intersect(struct span first, struct span second)
{
    return (struct span){MAX(first.start, second.start), MIN(first.end, second.end)};
}

static inline uint64_t round_up_to_pages(uint64_t size)
{
    return align_up(size, (uint64_t)getpagesize());
}

/* Returns the smallest span that contains `span` and whose ends are multiples of `unit`. */
static inline struct span span_round_out(struct span span, uint64_t unit)
{
    return (struct span){align_down(span.start, unit), align_up(span.end, unit)};
}
