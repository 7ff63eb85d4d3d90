/* Boxes of `d` dimensions. An infinite side makes a measure NaN, which affects only heuristics. */
#pragma once

#include "core/core.h"

struct box {
    double sides[2 * RTREE_MAX_DIMENSIONS];
};

static inline struct box get_entry_box(const struct rtree_entry *entry)
{
    struct box box;
    memcpy(box.sides, entry->box, sizeof(box));
    return box;
}

static inline bool box_is_valid(const double *box, uint32_t d)
{
    for (uint32_t i = 0; i < d; i++)
        if (!(box[i] <= box[d + i]))
            return false;
    return true;
}

static inline bool box_contains(const double *outer, const double *inner, uint32_t d)
{
    for (uint32_t i = 0; i < d; i++)
        if (inner[i] < outer[i] || inner[d + i] > outer[d + i])
            return false;
    return true;
}

static inline void box_include(double *box, const double *other, uint32_t d)
{
    for (uint32_t i = 0; i < d; i++) {
        box[i] = MIN(box[i], other[i]);
        box[d + i] = MAX(box[d + i], other[d + i]);
    }
}

/* The margin breaks ties between equal volumes, such as those of coplanar points. */
struct measure {
    double volume;
    double margin;
};

static inline struct measure box_measure(const double *box, uint32_t d)
{
    struct measure measure = {1, 0};
    for (uint32_t i = 0; i < d; i++) {
        measure.volume *= box[d + i] - box[i];
        measure.margin += box[d + i] - box[i];
    }
    return measure;
}

static inline double box_compute_overlap(const double *a, const double *b, uint32_t d)
{
    double volume = 1;
    for (uint32_t i = 0; i < d; i++)
        volume *= MAX(0, MIN(a[d + i], b[d + i]) - MAX(a[i], b[i]));
    return volume;
}

/* The cost of enlarging a box to contain another. */
struct cost {
    double added_volume;
    double added_margin;
    double volume;
};

static inline struct cost box_compute_cost(const double *box, const double *added, uint32_t d)
{
    struct measure before = box_measure(box, d), after = {1, 0};
    for (uint32_t i = 0; i < d; i++) {
        double side = MAX(box[d + i], added[d + i]) - MIN(box[i], added[i]);
        after.volume *= side;
        after.margin += side;
    }
    return (struct cost){after.volume - before.volume, after.margin - before.margin, before.volume};
}

static inline bool cost_is_lower(struct cost a, struct cost b)
{
    if (a.added_volume != b.added_volume)
        return a.added_volume < b.added_volume;
    return a.added_margin != b.added_margin ? a.added_margin < b.added_margin : a.volume < b.volume;
}
