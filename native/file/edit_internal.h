/* What edit.c, edit_allocation.c and edit_data.c share. Each function reports a failure in
 * `edit->error`. */
#pragma once

#include "file/edit.h"

/* Why a range needs pages. The purposes up to FOR_MOVED_DATA store data in them. */
enum purpose {
    FOR_DATA,
    FOR_MOVED_DATA,        /* a write to a range whose unwritten pages include a bad one */
    FOR_RESERVING,         /* fallocate */
    FOR_DISCARDING,        /* FALLOC_FL_ZERO_RANGE */
    FOR_DISCARDING_SHARED, /* FALLOC_FL_ZERO_RANGE of a range that has shared pages */
};

/* Ensures that `edit->runs` has capacity for one more run. Returns false if the arena is full. */
bool edit_reserve_run(struct edit *edit);
/* Creates the index slots of the file pages from `first` up to `end`. */
void edit_create_slots(struct edit *edit, uint64_t first, uint64_t end);
/* Adds the runs that assign pool pages to the file pages from `first` up to `end`. */
void edit_assign_pages(struct edit *edit, uint64_t first, uint64_t end, enum purpose purpose);
/* Copies `count` whole pages from `bytes` to the pool pages from `target` on. */
void edit_fill_pages(struct edit *edit, uint32_t target, uint32_t count, const void *bytes);
