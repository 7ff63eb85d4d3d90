/* Free space that is reserved for the write-back of pages in the kernel's page cache.
 *
 * A mapping stores to a cached page with no request to the daemon, so its write-back must not fail
 * with ENOSPC. A file page is *tracked* from before the kernel caches it until after the kernel has
 * evicted it. Reservations are charges in the allocator; nothing in the pool records them.
 *
 * 1. A tracked page that is a hole, lost or shared has one page reserved.
 * 2. A file with tracked pages has SPARE_PAGES reserved, for its log and for one copy-on-write.
 * 3. A file with tracked pages is preserved for the newest snapshot.
 *
 * Truncation and hole punching need no hook, since the kernel discards the affected pages. */
#pragma once

#include "core/index.h"
#include "file/api.h"

struct file;
struct tracked_group;
struct write;

/* A zeroed structure is empty. Only the daemon uses it. core/api.h has the order of `lock`. */
struct reservations {
    _Atomic bool is_active; /* pages are tracked, or file_reserve is under way */
    struct mutex lock;
    uint32_t spare_pages;
    uint64_t tracked_pages;
    uint64_t data_pages; /* the tracked pages that have a reservation */
    struct index groups; /* see tracked_pages.h */
};

/* How many sixteenths of the pool's reserve all files together may borrow when the pool is full.
 * Stores spend what is borrowed, so the fills that are less likely to precede one get more. */
enum overdraft {
    OVERDRAFT_NONE = 0,
    OVERDRAFT_FOR_WRITER = 1,
    OVERDRAFT_FOR_UNKNOWN = 2, /* only while the file has very few reservations; otherwise 1 */
    OVERDRAFT_FOR_READER = 3,
};

/* Makes the engine keep the states of pages in `restart_state`. It precedes every other call. */
void reservations_attach(struct engine *engine, struct restart_state *restart_state);
/* Takes over `group`, a block of the previous daemon, before any other thread runs. Returns 0,
 * ENOMEM, or ENOSPC if a page is tracked without the reservation that it had. */
int file_restore_reservations(struct engine *engine, uint64_t handle, struct tracked_group *group);

/* Tracks the pages from `first_page` to `end_page`. On failure nothing changes, and the result is
 * ENOSPC, ENOMEM or the error of file_get_change_error. */
int file_reserve(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page,
                 enum overdraft overdraft);
/* Untracks pages that the kernel cannot write back, and releases their reservations. */
void file_unreserve(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page);
bool file_has_reservations(struct engine *engine, uint64_t handle);

/* Marks the next batch of tracked pages from `first_page` on, and lists it in at most `capacity`
 * `runs`, whose `first_page` is unused. It omits the file pages of `skipped`. Returns the run
 * count. One eviction runs at a time. */
uint32_t file_begin_eviction(struct engine *engine, uint64_t handle, uint64_t first_page,
                             struct page_run skipped, struct page_run *runs, uint32_t capacity);
/* Call once the kernel has evicted the batch. Untracks the marked pages of the range, except those
 * that file_reserve has tracked again. */
void file_end_eviction(struct engine *engine, uint64_t handle, uint64_t first_page,
                       uint64_t end_page);

/* Reserves for the tracked pages of a range that is about to be shared. Needs the exclusive inode
 * lock. */
int reservations_prepare_sharing(struct engine *engine, struct file *file, uint64_t first_page,
                                 uint64_t end_page);

/* The reservations that one write can spend. */
struct prepayment {
    uint64_t first_page;
    uint64_t end_page;
    bool includes_spare;
    uint64_t page_count;
};

/* These two enclose `write`, inside its range lock. The first initializes `prepayment`. */
void reservations_begin_write(struct engine *engine, struct file *file, const struct write *write,
                              struct prepayment *prepayment);
void reservations_end_write(struct engine *engine, struct file *file,
                            struct prepayment *prepayment);
/* Whether every page of the range is tracked. */
bool reservations_cover_range(struct engine *engine, struct file *file, uint64_t first_page,
                              uint64_t end_page);
