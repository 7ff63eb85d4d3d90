/* An AVL tree of intervals, in which each node knows the highest end below it. It takes no lock. */
#pragma once

#include "sync/arena.h"

/* The caller sets `start` and `end`. Equal intervals may repeat. */
struct interval {
    uint64_t start;
    uint64_t end;
    uint64_t highest_end;
    arena_ref children[2];
    uint32_t height;
};

typedef void (*interval_visitor)(struct interval *overlapping, struct interval *query);

/* Both return the new root. */
arena_ref interval_insert(const struct arena *arena, arena_ref root, struct interval *node);
arena_ref interval_remove(const struct arena *arena, arena_ref root, struct interval *node);

void interval_visit_overlaps(const struct arena *arena, arena_ref root, struct interval *query,
                             interval_visitor visit);
