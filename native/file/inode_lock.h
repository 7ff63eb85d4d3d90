/* The inode lock: a reader-writer lock for each loaded file.
 *
 * Reads and writes lock the inode in shared mode. Each publishes the inode number in an operation
 * slot that it alone uses, so it writes no shared cache line. Truncation, cleaning and commits of
 * the cell lock it in exclusive mode: they set the file's `exclusive_state`, and wait until no slot
 * has that inode number. */
#pragma once

#include "core/lock_order.h"
#include "file/log.h"

/* The state of one operation that holds a shared inode lock, and the counters of all operations
 * that have used the slot. */
struct operation_slot {
    _Alignas(CACHE_LINE) _Atomic uint32_t ino; /* 0 while the slot is free */
    /* Nonzero and unique while a write holds its range. */
    _Atomic uint64_t writing;
    _Atomic uint64_t reads;
    _Atomic uint64_t read_bytes;
    _Atomic uint64_t writes;
    _Atomic uint64_t written_bytes;
    _Atomic uint64_t entries;       /* acquisitions of the shared inode lock */
    _Atomic uint64_t ranges;        /* acquisitions of a range */
    uint64_t next_sample;           /* `writes` at the next count of parallel writers */
    _Atomic uint64_t growing_entry; /* `entries` at a client's last write past a file's end */
    struct range_hold hold;
    struct log_batch batch;
};

/* For ASSERT only: whether the calling thread holds the inode lock of `file` in exclusive mode, or
 * in either mode, and whether it holds a byte range of `file`. */
#define inode_is_locked_exclusive(file) mutex_is_held(&(file)->exclusive_mutex)
#define inode_is_locked(file)                                                                      \
    (held_locks_contains(&(file)->exclusive_state) || inode_is_locked_exclusive(file))
#define file_has_locked_range(file) held_locks_contains(&(file)->range_lock)

/* For ASSERT only: whether no other thread can use `file`, because the caller has locked it
 * exclusively, or it has no reference, or it is frozen. */
#define file_has_exclusive_access(file)                                                            \
    (inode_is_locked_exclusive(file) || !load_relaxed(&(file)->reference_count) ||                 \
     file_is_frozen(file))

/* Tells the debug build that the calling thread is about to lock `file` in shared mode. */
static inline void inode_record_shared_lock(const struct file *file)
{
    lock_order_enter(CLASS_INODE);
    held_locks_add(&file->exclusive_state);
}

struct slots *slots_create(const struct engine *engine);
void slots_add_stats(const struct engine *engine, struct engine_stats *stats);
void slots_add_lock_stats(const struct engine *engine, struct lock_stats *stats);

/* Locks `file` in shared mode, and returns the slot for inode_unlock_shared. */
struct operation_slot *inode_lock_shared(struct engine *engine, struct file *file);
void inode_unlock_shared(struct file *file, struct operation_slot *slot);
/* Locks `file` in exclusive mode, and replaces its abandoned locks. Returns -EBUSY, without the
 * lock, while a client is stalled in the file: see stall.h. */
__attribute__((warn_unused_result)) int inode_lock_exclusive(struct engine *engine,
                                                             struct file *file);
void inode_unlock_exclusive(struct file *file);
/* For inode_lock_exclusive: spins until `slot` has released `file`. Returns false if the spin limit
 * is reached first; the slot's owner then issues a FUTEX_WAKE on `slot->ino` when it unlocks. */
bool inode_spin_on_slot(struct file *file, const struct operation_slot *slot);

/* Replaces the locks of `file` if they have been abandoned. The caller must not hold the inode
 * lock. Fails as inode_lock_exclusive does. */
static inline int inode_replace_abandoned_locks(struct engine *engine, struct file *file)
{
    if (!engine->clients || !load_relaxed(&file->locks_are_abandoned))
        return 0;
    int error = inode_lock_exclusive(engine, file);
    if (!error)
        inode_unlock_exclusive(file);
    return error;
}

/* Only the slot's owner writes `counter`, so this needs no read-modify-write instruction. */
static inline void slot_add_to_counter(_Atomic uint64_t *counter, uint64_t amount)
{
    store_relaxed(counter, load_relaxed(counter) + amount);
}

/* Locks `size` bytes at `offset`, under the shared inode lock of `slot`. Fails as
 * range_lock_acquire does. */
static inline int slot_lock_range(struct engine *engine, struct file *file,
                                  struct operation_slot *slot, uint64_t offset, uint64_t size,
                                  bool exclusive)
{
    ASSERT(inode_is_locked(file) && load_relaxed(&slot->ino) == file->ino);
    /* In a large file both the page index and the range lock miss the cache. The prefetches
     * overlap those misses. */
    range_lock_prefetch(&engine->arena, file_get_range_lock(engine, file), offset);
    void *index_slot = index_lookup_slot(engine, &file->index, offset / PAGE_BYTES, false);
    if (exclusive)
        cpu_prefetch_for_store(index_slot);
    else
        __builtin_prefetch(index_slot);
    lock_order_enter(CLASS_RANGE);
    slot_add_to_counter(&slot->ranges, 1);
    int error = range_lock_acquire(&engine->arena, file_get_range_lock(engine, file), &slot->hold,
                                   offset, size, exclusive);
    if (slot->hold.waited_ns)
        lock_count_wait(engine, CLASS_RANGE, slot->hold.waited_ns);
    if (error)
        lock_order_leave(CLASS_RANGE);
    else
        held_locks_add(&file->range_lock);
    return error;
}

static inline void slot_unlock_range(struct engine *engine, struct file *file,
                                     struct operation_slot *slot)
{
    held_locks_remove(&file->range_lock);
    range_lock_release(&engine->arena, file_get_range_lock(engine, file), &slot->hold);
    lock_order_leave(CLASS_RANGE);
}

/* slot_begin_write and slot_end_write enclose a write that holds its range. The first periodically
 * counts the parallel writers, for `max_parallel_writes`. */
void slot_begin_write(struct engine *engine, struct operation_slot *slot, uint64_t size);

static inline void slot_end_write(struct operation_slot *slot)
{
    store_release(&slot->writing, 0);
}
