/* The free pages that one client thread owns, so that it never enters the allocator.
 *
 * A write takes pages from the front of the ring, and records at the back the pages that it will
 * replace. One store to `ends` then commits both changes. Wherever the client dies, every page that
 * could leak is therefore in the ring, and the file's log shows which of them are in use. A
 * replaced page that has other owners cannot be taken again: it stays in the ring until the daemon
 * removes it. */
#pragma once

#include "core/core.h"
#include "space/extents.h"

enum {
    RESERVE_RING_PAGES = 1024,
    RESERVE_MAX_PAGES = RESERVE_RING_PAGES / 2,
};

enum page_reserve_user {
    RESERVE_IDLE,
    RESERVE_CLIENT,
    RESERVE_DAEMON,
};

struct reserve_ends {
    _Alignas(8) uint32_t first;
    uint32_t end;
};

struct page_reserve {
    _Atomic uint32_t user;
    _Atomic uint32_t recalls; /* recalls in progress, during which the client must not begin */
    _Atomic struct reserve_ends ends;
    /* During a write, the ring positions past the last replaced page and the last taken page. */
    _Atomic uint32_t replaced_end;
    uint32_t taken_end;
    _Atomic uint32_t last_grant;
    _Atomic uint32_t overdue_write; /* `ends.first` plus one when a recall timed out */
    uint32_t ring[RESERVE_RING_PAGES];
};

static inline uint32_t page_reserve_count(const struct page_reserve *reserve)
{
    struct reserve_ends ends = load_relaxed(&reserve->ends);
    return ends.end - ends.first;
}

/* The client calls the next four functions. page_reserve_begin returns false unless the page
 * reserve is idle and has `pages` usable pages. After true, the client must call
 * page_reserve_end. */
bool page_reserve_begin(const struct engine *engine, uint32_t pages);
void page_reserve_record_replaced(struct page_reserve *reserve, uint32_t page);
struct extent page_reserve_take(struct page_reserve *reserve, uint32_t max_count);
void page_reserve_end(struct page_reserve *reserve, bool has_committed);

/* The daemon calls the remaining functions. page_reserve_fill tries to provide `requested_pages`,
 * and adds none while space is scarce. */
void page_reserve_fill(struct engine *engine, struct page_reserve *reserve,
                       uint32_t requested_pages);
/* Frees the pages of `reserve`, unless the client stays inside a write for a second. */
void page_reserve_recall(struct engine *engine, struct page_reserve *reserve);
/* For a client that died inside a write: lists every page of the ring in `pages`, and returns their
 * count. The first page_reserve_count pages are those that the write could take, and the others are
 * those that it would replace. */
uint32_t page_reserve_list_pages(struct page_reserve *reserve, uint32_t pages[RESERVE_RING_PAGES]);
/* Empties `reserve` and makes it idle. Its pages must have been freed, since a recall stops waiting
 * at this point. */
void page_reserve_clear(struct page_reserve *reserve);
