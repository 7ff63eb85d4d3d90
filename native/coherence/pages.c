/* The transitions of cached pages: direct changes, fills, write-backs and uncaching. */
#include "coherence/client_flags.h"
#include "coherence/coherence.h"

#include <unistd.h>

/* A page that a mapping needs is filled again, so each uncaching doubles the time to the next. */
#define MIN_UNCACHING_BACKOFF_NS (SECOND_NS / 100)
#define MAX_UNCACHING_BACKOFF_NS (10 * (int64_t)SECOND_NS)

static bool is_extending_write(const struct direct_change *change)
{
    return !change->is_fallocate &&
           (change->is_append || change->offset + change->size > change->old_file_size);
}

static uint32_t count_readers(struct coherence *coherence)
{
    mutex_lock(coherence->lock);
    uint32_t reader_count = coherence->reader_count;
    mutex_unlock(coherence->lock);
    return reader_count;
}

/* A cached page has zeros past the old size until it is evicted, and `stat` must not show a size
 * that includes them. The placeholder hides the growth until the change has its invalidation. */
void coherence_begin_change(struct coherence *coherence, struct direct_change *change)
{
    change->old_file_size = load_acquire(&coherence->file->size_bytes);
    change->placeholder = NULL;
    if (coherence->has_recorded_pages && is_extending_write(change) && count_readers(coherence))
        change->placeholder = invalidations_add(
            coherence->queue, (struct invalidation){.cause = CAUSE_PLACEHOLDER,
                                                    .ino = coherence->ino,
                                                    .old_file_size = change->old_file_size,
                                                    .new_file_size = FILE_MAX_BYTES});
    change->is_unhidden = !change->placeholder && is_extending_write(change);
    if (change->is_unhidden)
        coherence->unhidden_write_count++;
    pthread_rwlock_rdlock(&coherence->change_lock);
}

/* Marks the bytes of `change` as stale. Returns the invalidation of their pages, or NULL. */
static struct invalidation *record_change(struct coherence *coherence,
                                          const struct direct_change *change)
{
    struct invalidation *invalidation = NULL;
    mutex_lock(&coherence->page_lock);
    enum page_state previous_state =
        page_states_mark_stale(&coherence->pages, change->offset, change->size);
    /* The eviction of a page that was already stale may still be in progress. */
    if (change->placeholder || previous_state == PAGE_CURRENT ||
        (previous_state != PAGE_UNRECORDED &&
         invalidations_has_overlap(coherence->queue, CAUSE_CHANGE, coherence->ino, change->offset,
                                   change->size)))
        invalidation = invalidations_add(
            coherence->queue,
            (struct invalidation){
                .cause = CAUSE_CHANGE,
                .ino = coherence->ino,
                .offset = change->offset,
                .size = change->size,
                .old_file_size = change->old_file_size,
                .new_file_size = is_extending_write(change) ? change->offset + change->size : 0,
            });
    mutex_unlock(&coherence->page_lock);
    return invalidation;
}

struct invalidation *coherence_end_change(struct coherence *coherence, struct direct_change *change,
                                          bool is_committed)
{
    /* Only the page that contains the old end of the file can be filled and zeroed past it. */
    if (is_committed && !change->placeholder && is_extending_write(change) &&
        change->old_file_size % (uint64_t)getpagesize())
        coherence->unnotified_write_end = change->offset + change->size;
    /* Orders the commit before the load of `has_recorded_pages`; pairs with coherence_record_fill.
     */
    atomic_thread_fence(memory_order_seq_cst);
    struct invalidation *invalidation =
        is_committed && change->size && coherence->has_recorded_pages
            ? record_change(coherence, change)
            : NULL;
    pthread_rwlock_unlock(&coherence->change_lock);
    if (change->is_unhidden)
        coherence->unhidden_write_count--;
    if (change->placeholder) {
        ASSERT(invalidation || !is_committed || !change->size); /* invariant 8 */
        invalidations_cancel(coherence->queue, change->placeholder);
    }
    return invalidation;
}

/* During fallocate the kernel shows the size in attributes to `stat`, but raises SIGBUS beyond the
 * old size, and crops a write-back to it. The invalidation hides the growth until it is notified.
 */
struct invalidation *coherence_begin_allocation(struct coherence *coherence,
                                                const struct description_state *description,
                                                uint64_t end)
{
    uint64_t old_size = load_acquire(&coherence->file->size_bytes);
    bool may_be_mapped =
        coherence->has_recorded_pages || coherence_has_other_mapper(coherence, description);
    if (end <= old_size || !may_be_mapped)
        return NULL;
    return invalidations_add(coherence->queue, (struct invalidation){.cause = CAUSE_GROWTH,
                                                                     .ino = coherence->ino,
                                                                     .size = end,
                                                                     .old_file_size = old_size,
                                                                     .new_file_size = end});
}

bool coherence_defer_direct_read(struct coherence *coherence, const struct request *request,
                                 uint64_t offset, uint64_t size)
{
    if (!size || !coherence->has_recorded_pages)
        return false;
    /* Waits until every change that has committed has its invalidation in the queue. */
    pthread_rwlock_wrlock(&coherence->change_lock);
    pthread_rwlock_unlock(&coherence->change_lock);
    return invalidations_defer_request(coherence->queue, request, CAUSE_CHANGE, coherence->ino,
                                       offset, size);
}

static void set_page_cached(struct coherence *coherence, bool is_cached)
{
    if (!coherence->cached_file) {
        coherence->cached_file =
            block_allocate(coherence->pages.restart_state, sizeof(struct cached_file));
        coherence->cached_file->ino = coherence->ino;
        block_publish(coherence->cached_file, BLOCK_CACHED_FILE);
    }
    coherence->cached_file->is_page_cached = is_cached;
    coherence_set_page_cached(coherence->file, is_cached);
}

void coherence_begin_fill(struct coherence *coherence)
{
    mutex_lock(&coherence->page_lock);
    coherence->fill_count++;
    set_page_cached(coherence, true);
    mutex_unlock(&coherence->page_lock);
}

/* Sets pages to PAGE_CURRENT. Unless `records_new_pages`, it skips those in PAGE_UNRECORDED. */
static int mark_current(struct coherence *coherence, uint64_t first_page, uint64_t end_page,
                        bool records_new_pages)
{
    if (!records_new_pages && !coherence->has_recorded_pages)
        return 0;
    /* This precedes the read of the pages, so a change that misses the store has committed. */
    coherence->has_recorded_pages = true;
    mutex_lock(&coherence->page_lock);
    int error =
        page_states_mark_current(&coherence->pages, first_page, end_page, records_new_pages);
    mutex_unlock(&coherence->page_lock);
    return error;
}

int coherence_record_fill(struct coherence *coherence, uint64_t offset, uint64_t size)
{
    ASSERT(coherence->fill_count > 0); /* invariant 5 */
    uint64_t start = offset, end = offset + size;
    int error = mark_current(coherence, start / PAGE_BYTES, DIVIDE_UP(end, PAGE_BYTES),
                             coherence->writer_count);
    /* From Linux 6.17, a write-back zeroes its page beyond the kernel's size. */
    if (!error && invalidations_record_refill(coherence->queue, coherence->ino, &start, &end)) {
        ASSERT(offset <= start && start < end && end <= offset + size); /* invariant 9 */
        mutex_lock(&coherence->page_lock);
        page_states_mark_stale(&coherence->pages, start, end - start);
        mutex_unlock(&coherence->page_lock);
    }
    return error;
}

struct invalidation *coherence_notify_before_fill(struct coherence *coherence)
{
    uint64_t write_end = coherence->unnotified_write_end;
    if (!write_end || !coherence->mapper_count)
        return NULL;
    struct invalidation *invalidation = NULL;
    mutex_lock(coherence->lock);
    uint64_t file_size = load_acquire(&coherence->file->size_bytes);
    if (file_size) {
        invalidation = invalidations_add(coherence->queue,
                                         (struct invalidation){.cause = CAUSE_FIRST_FILL,
                                                               .ino = coherence->ino,
                                                               .size = MIN(file_size, write_end)});
        ASSERT(invalidation_get_action(invalidation).new_size <= file_size); /* invariant 4 */
    }
    atomic_compare_exchange_strong(&coherence->unnotified_write_end, &write_end, 0);
    mutex_unlock(coherence->lock);
    return invalidation;
}

bool coherence_defer_fill(struct coherence *coherence, const struct request *request)
{
    return invalidations_defer_request(coherence->queue, request, CAUSE_FIRST_FILL, coherence->ino,
                                       0, FILE_MAX_BYTES);
}

/* The kernel needs no fill for a page that the write covers. */
void coherence_record_cached_write(struct coherence *coherence, uint64_t offset, uint64_t size)
{
    mark_current(coherence, DIVIDE_UP(offset, PAGE_BYTES), (offset + size) / PAGE_BYTES, false);
}

void coherence_begin_write_back(struct coherence *coherence)
{
    pthread_rwlock_wrlock(&coherence->change_lock);
    held_locks_add(&coherence->change_lock);
}

void coherence_end_write_back(struct coherence *coherence)
{
    held_locks_remove(&coherence->change_lock);
    pthread_rwlock_unlock(&coherence->change_lock);
}

enum page_state coherence_get_page_state(struct coherence *coherence, uint64_t page,
                                         struct byte_bitmap *stale_bytes)
{
    ASSERT(held_locks_contains(&coherence->change_lock)); /* invariant 7 */
    mutex_lock(&coherence->page_lock);
    enum page_state state = page_states_get(&coherence->pages, page, stale_bytes);
    mutex_unlock(&coherence->page_lock);
    return state;
}

uint64_t coherence_begin_uncaching(struct coherence *coherence, int64_t now_ns)
{
    mutex_lock(coherence->lock);
    /* A write-back can outlive its page, so a mapping that may be writable prevents the attempt. */
    bool is_allowed = !coherence->unleased_mapper_count &&
                      now_ns >= coherence->last_uncaching_ns + coherence->uncaching_backoff_ns;
    if (is_allowed) {
        coherence->last_uncaching_ns = now_ns;
        coherence->uncaching_backoff_ns =
            MIN(MAX(2 * coherence->uncaching_backoff_ns, MIN_UNCACHING_BACKOFF_NS),
                MAX_UNCACHING_BACKOFF_NS);
    }
    mutex_unlock(coherence->lock);
    return is_allowed ? coherence->fill_count + 1 : 0;
}

bool coherence_end_uncaching(struct coherence *coherence, uint64_t fill_token)
{
    mutex_lock(&coherence->page_lock);
    ASSERT(0 < fill_token && fill_token <= coherence->fill_count + 1); /* invariant 5 */
    bool is_cache_empty = coherence->fill_count + 1 == fill_token;
    if (is_cache_empty)
        set_page_cached(coherence, false);
    mutex_unlock(&coherence->page_lock);
    return is_cache_empty;
}
