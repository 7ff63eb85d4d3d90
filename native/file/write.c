/* Writes, which run in parallel unless their ranges overlap. */
#include "file/write.h"

#include "file/clean.h"
#include "file/edit.h"
#include "file/stall.h"
#include "inode/table.h"
#include "space/page_reserve.h"

/* The modes of a file's growth lock. Writes that extend the file share it. A write that appends in
 * place needs it exclusively: if another write committed a larger size first, a crash could expose
 * the partly written bytes. */
enum growth {
    GROWTH_ABANDONED = -1,
    NOT_GROWING = 0,
    GROWING_SHARED = 1,
    GROWING_EXCLUSIVE = 1 << 29,
    GROWTH_CONTENDED = 1 << 30,
};

static bool try_lock_growth(struct file *file, enum growth growth, uint32_t *value)
{
    uint32_t blockers = growth == GROWING_EXCLUSIVE ? GROWTH_CONTENDED - 1 : GROWING_EXCLUSIVE;
    for (*value = load_relaxed(&file->growth_lock); !(*value & blockers);)
        if (atomic_compare_exchange_weak(&file->growth_lock, value, *value + growth))
            return true;
    return false;
}

static bool lock_growth(struct engine *engine, struct file *file, enum growth growth)
{
    uint32_t value;
    if (try_lock_growth(file, growth, &value))
        return true;
    int64_t start_ns = monotonic_ns();
    bool is_locked = false;
    for (int spin = 0;
         !file->locks_are_abandoned && !(is_locked = try_lock_growth(file, growth, &value));
         spin++) {
        if (spin < SPIN_LIMIT)
            cpu_relax();
        else if (atomic_compare_exchange_weak(&file->growth_lock, &value, value | GROWTH_CONTENDED))
            futex_wait(&file->growth_lock, value | GROWTH_CONTENDED);
    }
    lock_count_wait(engine, CLASS_GROWTH, monotonic_ns() - start_ns);
    return is_locked;
}

static void end_growth(struct file *file, enum growth growth)
{
    if (growth <= NOT_GROWING)
        return;
    if (atomic_fetch_sub(&file->growth_lock, growth) - growth == GROWTH_CONTENDED) {
        atomic_fetch_and(&file->growth_lock, ~(uint32_t)GROWTH_CONTENDED);
        futex_wake(&file->growth_lock, WAKE_ALL);
    }
    lock_order_leave(CLASS_GROWTH);
}

static enum growth begin_growth(struct engine *engine, struct file *file, const struct write *write)
{
    uint64_t size = load_acquire(&file->size_bytes);
    if (!write->must_be_at_end && write->offset + write->size <= size)
        return NOT_GROWING;
    lock_order_enter(CLASS_GROWTH);
    lock_count_acquisition(engine, CLASS_GROWTH);
    bool continues_page = write->offset >= size && write->offset % PAGE_BYTES;
    if (continues_page && try_lock_growth(file, GROWING_EXCLUSIVE, &(uint32_t){0}))
        return GROWING_EXCLUSIVE;
    /* A program may have stored past the end of pinned pages, and the gap is then zeroed in place.
     */
    bool needs_exclusive = write->must_be_at_end || load_relaxed(&file->pinned_pages);
    enum growth growth = needs_exclusive ? GROWING_EXCLUSIVE : GROWING_SHARED;
    if (lock_growth(engine, file, growth))
        return growth;
    lock_order_leave(CLASS_GROWTH);
    return GROWTH_ABANDONED;
}

static int commit_write(struct engine *engine, struct file *file, struct operation_slot *slot,
                        struct write *write, enum growth growth)
{
    ASSERT(file_has_locked_range(file) && growth != GROWTH_ABANDONED);
    uint64_t size = load_acquire(&file->size_bytes);
    if (write->must_be_at_end && write->offset != size)
        return RESULT_APPEND_OFFSET_STALE;
    int error = file_get_change_error(engine, file, write->offset >= size);
    /* A tracked page was cached before the flag was set, and chattr waits for its write-back. */
    if (error == -EPERM && write->is_write_back &&
        reservations_cover_range(engine, file, write->offset / PAGE_BYTES,
                                 DIVIDE_UP(write->offset + write->size, PAGE_BYTES)))
        error = file_needs_preserving(engine, file) ? RESULT_NEEDS_PRESERVING : 0;
    if (error)
        return error;
    /* A read that fills the page cache sets `is_page_cached` before it locks its range. */
    if (engine->reserve && file->is_page_cached)
        return RESULT_PAGE_CACHED;
    if (engine->reserve && !page_reserve_begin(engine, write_count_max_pages(write)))
        return RESULT_PAGE_RESERVE_UNAVAILABLE;
    slot_begin_write(engine, slot, write->size);
    struct prepayment prepayment;
    bool is_prepaid = !engine->reserve && load_relaxed(&file->reservations.is_active);
    if (is_prepaid)
        reservations_begin_write(engine, file, write, &prepayment);
    struct edit edit;
    edit_begin(&edit, engine, file);
    edit_use_witness(&edit, write->offset, write->size);
    edit.batch = growth == NOT_GROWING ? &slot->batch : NULL;
    if (growth == GROWING_EXCLUSIVE && write->offset >= size)
        edit_append(&edit, write->bytes, write->size, write->offset);
    else
        edit_write(&edit, write->bytes, write->size, write->offset);
    if (growth && !edit.error)
        file_zero_pinned(engine, file, size, write->offset);
    error = edit_commit(&edit, write->offset + write->size, false);
    if (is_prepaid)
        reservations_end_write(engine, file, &prepayment);
    slot_end_write(slot);
    if (engine->reserve)
        page_reserve_end(engine->reserve, !error);
    if (!error)
        slot_add_to_counter(&slot->written_bytes, write->size);
    write->can_retry = edit.can_retry;
    write->should_clean = (edit.log_grew || growth || error) && file_needs_cleaning(engine, file);
    return error;
}

int file_write_locked(struct engine *engine, struct file *file, struct operation_slot *slot,
                      struct write *write)
{
    ASSERT(write->size > 0);
    if (!range_is_within(write->offset, write->size, FILE_MAX_BYTES))
        return -EFBIG;
    int error = engine_admit_change(engine);
    if (error || (error = slot_lock_range(engine, file, slot, write->offset, write->size, true)))
        return error;
    enum growth growth = begin_growth(engine, file, write);
    error = growth == GROWTH_ABANDONED ? RESULT_LOCK_ABANDONED
                                       : commit_write(engine, file, slot, write, growth);
    end_growth(file, growth);
    slot_unlock_range(engine, file, slot);
    return error;
}

/* Returns RESULT_RETRY or RESULT_APPEND_OFFSET_STALE if the caller must repeat the write. */
static int write_once(struct engine *engine, struct file *file, struct write *write)
{
    int stall_error = inode_replace_abandoned_locks(engine, file);
    if (stall_error && log_needs_cleaning(engine, file, true))
        return stall_error; /* without cleaning, the log could fill the pool */
    /* A write must not succeed in a file whose inode has become unreadable. */
    if (media_has_bad_pages(engine->media) &&
        table_read(engine, file->ino, &(struct inode_record){0}) == -EUCLEAN)
        return -EUCLEAN;
    struct stall_watch watch;
    struct operation_slot *slot = inode_lock_shared(engine, file);
    stall_watch_begin(&watch, engine, file);
    int error = file_write_locked(engine, file, slot, write);
    stall_watch_end(&watch);
    if (error == -ENOSPC && file->locks_are_abandoned && !stall_error)
        error = RESULT_RETRY; /* recovery frees the dead client's pages */
    inode_unlock_shared(file, slot);
    if (write->should_clean)
        file_clean(engine, file);
    if (error == -EHWPOISON && write->can_retry && !file->log.is_broken)
        return RESULT_RETRY;
    if (error == RESULT_LOCK_ABANDONED)
        return stall_error ? stall_error : RESULT_RETRY;
    return error;
}

static int64_t write_with_retries(struct engine *engine, uint64_t handle, struct write write)
{
    int error;
    do
        error = write.size ? write_once(engine, file_from_handle(engine, handle), &write) : 0;
    while (error == RESULT_RETRY);
    return error ? error : (int64_t)write.size;
}

int64_t file_write(struct engine *engine, uint64_t handle, const void *bytes, uint64_t size,
                   uint64_t offset)
{
    return write_with_retries(engine, handle, (struct write){bytes, size, .offset = offset});
}

int64_t file_write_back(struct engine *engine, uint64_t handle, const void *bytes, uint64_t size,
                        uint64_t offset)
{
    return write_with_retries(engine, handle,
                              (struct write){bytes, size, offset, .is_write_back = true});
}

int64_t file_append(struct engine *engine, uint64_t handle, const void *bytes, uint64_t size)
{
    struct write write = {.bytes = bytes, .size = size, .must_be_at_end = true};
    int error;
    do {
        write.offset = file_get_size(engine, handle);
        error = size ? write_once(engine, file_from_handle(engine, handle), &write) : 0;
    } while (error == RESULT_APPEND_OFFSET_STALE || error == RESULT_RETRY);
    return error ? error : (int64_t)write.offset;
}
