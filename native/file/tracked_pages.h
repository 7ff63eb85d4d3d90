/* The state of each tracked page of a file; reservation.h defines the term.
 *
 * The states are in the restart state, so the next daemon reserves for the same pages. `groups`
 * maps a group's number to its block. The caller holds the lock of the file's reservations. */
#pragma once

#include "core/index.h"

enum {
    TRACKED_GROUP_PAGES = 64,
};

/* The bits of a state. The state of a page that is not tracked is 0. */
enum {
    PAGE_TRACKED = 1,
    PAGE_RESERVED = 2,
    PAGE_EVICTING = 4,
    PAGE_PREPAID = 8, /* a write under way holds its reservation */
};

typedef _Atomic uint8_t tracked_state;

/* BLOCK_TRACKED_PAGES */
struct tracked_group {
    uint32_t ino;
    uint32_t number;
    tracked_state states[TRACKED_GROUP_PAGES];
};

/* Returns the address of the state of `page`, or NULL if its group does not exist. */
static inline tracked_state *tracked_pages_find(struct index_cursor *groups, uint64_t page)
{
    struct tracked_group *group = (void *)(uintptr_t)index_get(groups, page / TRACKED_GROUP_PAGES);
    return group ? &group->states[page % TRACKED_GROUP_PAGES] : NULL;
}

/* Like tracked_pages_find, but adds a missing group for the file `ino`. Returns NULL if there is no
 * memory. */
tracked_state *tracked_pages_add(struct index_cursor *groups, struct restart_state *restart_state,
                                 uint32_t ino, uint64_t page);
/* Adds `group` to `groups`. Returns false if there is no memory. */
bool tracked_pages_link(struct index_cursor *groups, struct tracked_group *group);
/* Returns the first tracked page from `page` on, or `end_page` if there is none below it. */
uint64_t tracked_pages_find_next(struct index_cursor *groups, uint64_t page, uint64_t end_page);
/* Frees the groups that overlap the range and have no tracked page. */
void tracked_pages_prune(struct index_cursor *groups, uint64_t first_page, uint64_t end_page);

#define for_each_tracked(page, groups, first, end)                                                 \
    for (uint64_t page = first; (page = tracked_pages_find_next(groups, page, end)) < (end); page++)
