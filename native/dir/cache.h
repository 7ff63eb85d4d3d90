/* The loaded directories.
 *
 * A directory's index is only a cache of its log, and a commit does not update it. The next thread
 * that finds the index older than the inode reads the new records, or the whole log after a
 * rewrite. The index therefore cannot disagree with the pool, wherever a change is interrupted. */
#pragma once

#include "dir/cookies.h"

enum {
    DIRECTORY_BUDGET_BYTES = 128 << 20
};

struct directory {
    uint32_t ino;
    uint32_t generation;
    struct record_log log; /* the part of the log that `names` reflects */
    struct names names;
    /* Counts the open listings. They keep the directory loaded, since loading renumbers the
     * cookies. */
    uint32_t open_listing_count;
    /* For the committed log, and for a new log that is being committed. Each may be NULL. */
    struct saved_cookies *cookies, *staged_cookies;
    bool has_inherited_cookies; /* `cookies` is from a previous daemon, and `names` is not loaded */
    _Atomic int64_t used_ns;
};

struct directories *directories_create(const struct engine *engine);
/* Sets the memory budget, for tests. No other thread may be using the engine. */
void directories_set_budget(struct engine *engine, uint64_t bytes);
uint64_t directories_count_bytes(const struct engine *engine);
/* Returns the state in which cookies are saved, or NULL. */
struct restart_state *directories_get_restart_state(const struct engine *engine);

/* Locks the index of directory `ino`, in the state that `record` describes, and stores it in
 * `*locked`. Returns RESULT_RETRY if the inode has changed since `record` was read. */
int directory_lock(struct engine *engine, uint32_t ino, const struct inode_record *record,
                   bool exclusive, struct directory **locked);
/* Like directory_lock, for the current state of the inode. */
int directory_lock_current(struct engine *engine, uint32_t ino, bool exclusive,
                           struct directory **locked);
/* Unlocks `directory`, and evicts other directories if the memory budget is exceeded. */
void directory_unlock(struct engine *engine, struct directory *directory);
/* Waits until no thread reads a log that inode `ino` has replaced. With `is_freed`, also unloads
 * the directory. It must follow each attempt to commit a new log. */
void directory_invalidate(struct engine *engine, uint32_t ino, bool is_freed);
