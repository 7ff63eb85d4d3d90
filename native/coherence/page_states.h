/* The table of one file's cached pages and their stale bytes. coherence.h has the transitions.
 * The caller serializes all calls. */
#pragma once

#include "core/index.h"
#include "restart/blocks.h"

/* The order matters to page_states_mark_stale. */
enum page_state {
    PAGE_UNRECORDED,
    PAGE_STALE,        /* every byte has changed since the last fill */
    PAGE_PARTLY_STALE, /* some bytes have */
    PAGE_CURRENT,      /* none has */
};

struct page_states {
    const struct arena *arena;
    struct restart_state *restart_state;
    uint32_t ino;
    struct index groups;      /* the address of each `struct page_group`, by its `number` */
    struct index stale_bytes; /* that of each `struct stale_bytes`, by its `page` */
};

/* One bit for each byte of a page. */
struct byte_bitmap {
    uint64_t words[PAGE_BYTES / 64];
};

enum {
    PAGES_PER_GROUP = 512 - BLOCK_HEADER_BYTES - 2 * sizeof(uint32_t)
};

/* A BLOCK_PAGE_STATES. */
struct page_group {
    uint32_t ino;
    uint32_t number;                         /* its first page, divided by PAGES_PER_GROUP */
    _Atomic uint8_t states[PAGES_PER_GROUP]; /* each an `enum page_state` */
};

/* A BLOCK_STALE_BYTES, which is valid only while its page is in PAGE_PARTLY_STALE. */
struct stale_bytes {
    uint32_t ino;
    uint32_t page;
    struct byte_bitmap bitmap;
};

static inline bool byte_bitmap_contains(const struct byte_bitmap *bitmap, uint32_t byte)
{
    return bitmap->words[byte / 64] >> byte % 64 & 1;
}

void page_states_destroy(struct page_states *states);

/* Sets the pages from `first_page` to before `end_page` to PAGE_CURRENT. Unless
 * `records_new_pages`, it skips those in PAGE_UNRECORDED. Returns 0 or -ENOMEM. */
int page_states_mark_current(struct page_states *states, uint64_t first_page, uint64_t end_page,
                             bool records_new_pages);
/* Marks `size` bytes at `offset` as stale in the recorded pages. Returns the highest state that any
 * page of the range had before. */
enum page_state page_states_mark_stale(struct page_states *states, uint64_t offset, uint64_t size);
/* Fills in `stale_bytes` if the result is PAGE_PARTLY_STALE. */
enum page_state page_states_get(struct page_states *states, uint64_t page,
                                struct byte_bitmap *stale_bytes);

/* These take ownership of a block of the previous daemon, the groups first. They return 0 or
 * -ENOMEM. */
int page_states_restore_group(struct page_states *states, struct page_group *group);
int page_states_restore_stale_bytes(struct page_states *states, struct stale_bytes *block);
