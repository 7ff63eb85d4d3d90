/* The api.h of each directory declares what Python and the FUSE workers call.
 *
 * A function returns 0, a count or a handle on success. Otherwise it returns a negative errno or an
 * internal result of base/results.h. Four errno values have a specific meaning:
 *
 * - EUCLEAN: metadata is damaged.
 * - EBADMSG: data does not match its checksum.
 * - EHWPOISON: the media has lost a page.
 * - EBUSY: a client is stopped inside an operation on the file, and the call changed nothing.
 *
 * Callers report the first three as EIO. Every function is thread-safe, except that the namespace
 * must serialize its own calls: commits, record logs, the inode table and recovery. */
#pragma once

#include "base/results.h"
#include "media/format.h"
#include "media/media.h"

struct engine;

/* The engine's lock order. A thread acquires a lock only if its number is higher than that of every
 * lock that the thread holds. The debug build checks the locks that have a class.
 *
 *  1. CLASS_CACHE_SET     a set of the inode cache (file/cache.c)
 *  2. CLASS_INODE         a file's inode lock, in either mode (file/inode_lock.c). Only a commit of
 *                         the namespace holds several, and those commits run one at a time.
 *  3. CLASS_CLIENT_TABLE  the table of client slots (clients/)
 *  4. CLASS_RANGE         a byte range of a file, in ascending segments (sync/range_lock.c)
 *  5. CLASS_GROWTH        a file's growth lock (file/write.c)
 *  6.                     a file's reservations (file/reservation.c)
 *  7.                     the overdraft of all reservations (file/reservation.c)
 *  8. CLASS_BORROWING     the right to borrow from the pool's reserve (file/edit_allocation.c)
 *  9. CLASS_LOG_TAIL      the tail of a file's log (file/log.c)
 * 10.                     a transaction log (inode/tx.c)
 * 11.                     a stripe of the loaded directories (dir/cache.c)
 * 12. CLASS_CELLS         the stripes of a transaction's cells (inode/stm.h)
 * 13. CLASS_RECOUNT       the exact count of free pages (space/charge.c)
 * 14. CLASS_FREE_QUEUE    a queue of freed extents (space/space.c)
 * 15. CLASS_FREE_TREE     a tree of free or retired extents (space/space.c, space/retire.c)
 */
enum lock_class {
    CLASS_CACHE_SET,
    CLASS_INODE,
    CLASS_CLIENT_TABLE,
    CLASS_RANGE,
    CLASS_GROWTH,
    CLASS_BORROWING,
    CLASS_LOG_TAIL,
    CLASS_CELLS,
    CLASS_RECOUNT,
    CLASS_FREE_QUEUE,
    CLASS_FREE_TREE,
    LOCK_CLASS_COUNT,
};

struct lock_stats {
    uint64_t acquisitions;
    uint64_t contended;
    uint64_t waited_ns;
};

struct engine_stats {
    uint64_t free_pages;
    uint64_t reserve_pages;        /* the free pages that are kept for removals and overwrites */
    uint64_t available_pages;      /* the free pages beyond `reserve_pages` */
    uint64_t cache_reserved_pages; /* the free pages that are reserved for cached file pages */
    uint64_t inodes;
    uint64_t has_leaked; /* 1 if damage hid pages, which only recovery frees */
    uint64_t mismatches; /* data pages whose checksum failed in every replica */
    uint64_t deep_record_pages;
    uint64_t max_parallel_writes;
    uint64_t reads;
    uint64_t read_bytes;
    uint64_t writes;
    uint64_t written_bytes;
    uint64_t fast_cleanings;
    uint64_t thorough_cleanings;
    uint64_t cleaned_log_pages;
    uint64_t clients;       /* threads of other processes that have a client slot */
    uint64_t mended_deaths; /* clients that died inside an operation and were recovered */
    uint64_t loaded_files;
    uint64_t directory_bytes; /* the memory of the loaded directories' indexes */
    uint64_t arena_bytes;
};

/* Makes every later change fail with the positive errno `error`. An `error` of 0 allows changes
 * again. */
void engine_refuse_changes(struct engine *engine, int error);
/* Returns 0 if the pool accepts changes, and otherwise the negative errno of a change. */
int engine_get_change_error(const struct engine *engine);
/* Call before the first store of a change that may be declined. Checks whether the pool's file has
 * been removed, and returns the result of engine_get_change_error, or -ENOSPC while the host file
 * system is full. */
int engine_admit_change(const struct engine *engine);
/* Sets the initial number of inodes in use. Commits maintain the count afterwards. */
void engine_set_inode_count(struct engine *engine, uint64_t count);
/* Unless `epoch` is 0, a change to a file's contents fails with RESULT_NEEDS_PRESERVING until
 * file_mark_preserved has been called for that file in this epoch. */
void engine_set_snapshot_epoch(struct engine *engine, uint32_t epoch);

/* Returns the next identifier for a log or an inode generation. */
uint32_t engine_allocate_id(struct engine *engine);
/* Returns the real time in nanoseconds, and records it as the lower bound of
 * engine_get_coarse_time_ns. */
int64_t engine_get_time_ns(struct engine *engine);
/* Stops the clock at `time_ns`, so that a run can be repeated exactly. A `time_ns` of 0 restarts
 * it. */
void engine_set_clock(struct engine *engine, int64_t time_ns);
