/* A loaded regular file. While a file is not loaded, its cell is up to date. */
#pragma once

#include "file/api.h"
#include "file/mapping.h"
#include "file/reservation.h"

struct file_log {
    struct mutex tail_lock;
    _Atomic uint32_t head_page; /* 0 if the file's pages are inline in its cell, or it has none */
    uint32_t id;
    uint32_t tail_page;
    uint64_t next_position;
    uint64_t end_position; /* just past the tail page */
    _Atomic uint64_t page_count;
    bool has_holes;         /* some entry unmaps pages */
    _Atomic bool is_broken; /* the log is damaged, so only the page index is complete */
};

/* See stores.h. */
struct store_tracking {
    struct index fingerprints; /* by file page */
    _Atomic uint32_t page_count;
    uint16_t granule_pages;          /* the unit in which programs map the pool */
    _Atomic bool has_explicit_mtime; /* the mtime was set after the last detected store */
    _Atomic uint64_t store_count;    /* detected changes of a page */
    _Atomic int64_t budget_spent_until_ns;
};

struct file {
    /* Reads and overwrites only load this cache line, except that `written_ns` changes once in each
     * clock tick. */
    uint32_t ino;
    /* The state of the inode lock: see inode_lock.c. */
    _Atomic uint32_t exclusive_state;
    arena_ref range_lock; /* 0 while the file is inactive */
    struct index index;
    uint64_t log_epoch;
    _Atomic uint64_t size_bytes;
    _Atomic int64_t written_ns; /* the time of the last write; 0 if the cell is up to date */
    _Atomic uint32_t data_pages;
    /* A stat has reported the mtime, so the next change needs a finer time than the tick. */
    _Atomic bool is_mtime_observed;
    _Atomic bool is_leased;      /* a client has had a lease since the file was activated */
    _Atomic bool is_page_cached; /* see coherence/client_flags.h */
    bool has_unlogged_loss;      /* INODE_UNLOGGED_LOSS */

    _Alignas(CACHE_LINE) struct file_log log;
    /* Counts the reservations of log slots. The first change in each log epoch makes one. */
    uint64_t version;

    _Alignas(CACHE_LINE) _Atomic uint32_t growth_lock;
    _Atomic uint32_t locks_are_abandoned;
    struct mutex exclusive_mutex;
    _Atomic bool is_contended;     /* a thread has waited for the shared inode lock */
    _Atomic bool clients_may_grow; /* see coherence/client_flags.h */
    bool is_locked_for_commit;
    _Atomic uint16_t flags; /* INODE_SHARES, and those that forbid changes */
    _Atomic uint32_t preserved_epoch;
    _Atomic uint32_t pinned_pages;
    /* The cell was committed concurrently with writes, so its ctime may be later than
     * `written_ns`. */
    _Atomic bool cell_has_own_ctime;
    /* The client operation that last made inode_lock_exclusive fail: its client slot plus one, and
     * the value of `entries` in that slot. */
    uint32_t stalled_client;
    uint64_t stalled_entry;
    _Atomic int32_t reference_count;
    int64_t idle_since_ns;
    _Atomic int64_t accessed_ns; /* for access_time.h; each commit zeroes it */
    struct reservations reservations;
    struct index seek_cache;  /* see seek.c */
    struct index pin_origins; /* see pin.c */
    struct store_tracking stores;
};

_Static_assert(offsetof(struct file, log) == CACHE_LINE, "one line serves reads and overwrites");

static inline struct file *file_from_handle(const struct engine *engine, uint64_t handle)
{
    return arena_at(&engine->arena, handle);
}

static inline struct range_lock *file_get_range_lock(const struct engine *engine,
                                                     const struct file *file)
{
    return arena_at(&engine->arena, file->range_lock);
}

/* A frozen file is a read-only copy in memory, which has no inode. */
#define FROZEN_INO (UINT32_C(1) << 31)

static inline bool file_is_frozen(const struct file *file)
{
    return file->ino & FROZEN_INO;
}

static inline bool flags_forbid_change(uint16_t flags, bool appends)
{
    return flags & INODE_IMMUTABLE || (flags & INODE_APPEND_ONLY && !appends);
}

static inline bool file_needs_preserving(const struct engine *engine, const struct file *file)
{
    uint32_t epoch = load_acquire(&engine->shared->snapshot_epoch);
    return epoch && load_relaxed(&file->preserved_epoch) != epoch;
}

/* Returns 0 if the contents of `file` may change, and otherwise -EPERM, -EROFS or
 * RESULT_NEEDS_PRESERVING. The result is stable only under the inode lock. */
static inline int file_get_change_error(const struct engine *engine, const struct file *file,
                                        bool appends)
{
    if (flags_forbid_change(load_relaxed(&file->flags), appends))
        return file_is_frozen(file) ? -EROFS : -EPERM;
    return file_needs_preserving(engine, file) ? RESULT_NEEDS_PRESERVING : 0;
}

/* Whether a read of a page with the mapping `value` must fail instead of returning zeros. */
static inline bool file_page_is_lost(const struct file *file, mapping value)
{
    return !mapping_has_data(value) && (mapping_is_lost(value) || file->has_unlogged_loss);
}

/* Returns the maximum number of pages that one file can map. Lost pages occupy no pool page, so
 * this limit bounds their index. */
static inline uint64_t file_get_max_pages(const struct engine *engine)
{
    return MIN((uint64_t)engine->page_count + LOST_MAX_PAGES, UINT32_MAX);
}

/* Invalidates the log slots that writers have reserved in batches. No two files share an epoch. */
static inline void file_advance_log_epoch(const struct engine *engine, struct file *file)
{
    file->log_epoch = ++engine->shared->last_log_epoch;
}

/* Makes every wait for the ranges, growth lock or log tail of `file` fail with
 * RESULT_LOCK_ABANDONED, until inode_lock_exclusive replaces those locks. */
static inline void file_abandon_locks(const struct engine *engine, struct file *file)
{
    file->locks_are_abandoned = true;
    range_lock_abandon(file_get_range_lock(engine, file));
}

/* Returns a new range lock that suits the current size of `file`, or 0 if the arena is full. */
arena_ref file_create_range_lock(const struct engine *engine, const struct file *file);
bool file_has_outgrown_lock(const struct engine *engine, const struct file *file);

/* Updates `record` with what writes have changed since the cell was committed. */
void file_describe(const struct file *file, struct inode_record *record);
/* Like file_describe, and also stores the root of `log` or the inline pages. Needs exclusive access
 * to `file`. Call file_mark_committed after the commit. */
void file_describe_for_commit(const struct engine *engine, struct file *file,
                              const struct file_log *log, struct inode_record *record);
void file_mark_committed(struct file *file);

/* Commits the size, times and log of `file` to its cell. Needs exclusive access to `file`. */
int file_checkpoint(struct engine *engine, struct file *file);
/* Like file_checkpoint, with `log`, which becomes the file's log if the commit succeeds. If `log`
 * is empty, the cell holds the pages inline; they must be among the first INLINE_PAGES. */
int file_switch_log(struct engine *engine, struct file *file, const struct file_log *log);
/* Frees the memory of the page index, and of what is derived from it. */
void file_destroy_index(const struct engine *engine, struct file *file);
/* Frees every data page, and the log at `root`, once no cell points to them. */
void file_free_contents(struct engine *engine, struct file *file, const struct log_root *root);

/* Commits `root` as the log in the cell of `file`, and changes nothing else. */
int file_commit_log_head(struct engine *engine, const struct file *file, struct log_root root);

/* Applies the write, loss or hole `entry`, at log `position`, to the page index. Returns the change
 * in the number of mapped pages. A write or a loss needs existing index slots; after a hole the
 * caller prunes them. Frees the replaced pages only if `frees`. */
int64_t file_apply_entry(struct engine *engine, struct file *file, struct index_cursor *cursor,
                         const struct extent_entry *entry, uint64_t position, bool frees);
/* Raises the size and the time of `file` to those of the committed `entry`. ENTRY_SETS_SIZE can
 * also lower the size. */
void file_advance_size_and_time(struct file *file, const struct extent_entry *entry);
/* Zeroes the bytes that an uncommitted append in place has left past the end of `file`. Returns
 * whether there were any; the caller then fences. */
bool file_zero_past_end(struct engine *engine, struct file *file);
/* Zeroes the bytes of a range that are in pinned pages. The caller fences. */
void file_zero_pinned(struct engine *engine, struct file *file, uint64_t start, uint64_t end);

/* Returns the time for a change of `file`. It is finer than a clock tick only if a stat has
 * reported the previous time. */
int64_t file_get_change_time(struct engine *engine, struct file *file);
