/* The transitions of `size_state` and of size leases. coherence.h has their diagrams. */
#include "coherence/client_flags.h"
#include "coherence/coherence.h"

static bool has_size_lease(const struct description_state *description)
{
    return description->size_lease == SIZE_LEASE_HELD;
}

static bool is_size_stale(const struct coherence *coherence)
{
    enum size_state state = coherence->size_state;
    return state != SIZE_CURRENT && state != SIZE_NOTIFIED;
}

/* Adds `delta`, which is 1 or -1, to the counts of descriptions without a size lease. */
static void count_unleased(struct coherence *coherence, const struct description_state *description,
                           int delta)
{
    coherence->unleased_count += delta;
    if (description_can_map(description))
        coherence->unleased_mapper_count += delta;
    ASSERT(coherence->unleased_mapper_count <= coherence->unleased_count);
}

static void count_description(struct coherence *coherence,
                              const struct description_state *description, int delta)
{
    ASSERT(mutex_is_held(coherence->lock));
    if (!has_size_lease(description))
        count_unleased(coherence, description, delta);
    coherence->reader_count += delta * description->is_readable;
    coherence->writer_count += delta * description->is_writable;
    coherence->mapper_count += delta * description_can_map(description);
    ASSERT(coherence->mapper_count <= MIN(coherence->reader_count, coherence->writer_count));
}

void coherence_add_description(struct coherence *coherence,
                               const struct description_state *description)
{
    ASSERT(description->size_lease == SIZE_LEASE_NONE);
    ASSERT(!description->is_writable || !coherence_may_be_growing(coherence)); /* invariant 1 */
    count_description(coherence, description, 1);
}

void coherence_remove_description(struct coherence *coherence,
                                  const struct description_state *description)
{
    count_description(coherence, description, -1);
}

void coherence_acquire_size_lease(struct coherence *coherence,
                                  struct description_state *description)
{
    ASSERT(mutex_is_held(coherence->lock));
    if (!has_size_lease(description))
        count_unleased(coherence, description, -1);
    description->size_lease = SIZE_LEASE_HELD;
}

void coherence_revoke_size_lease(struct coherence *coherence, struct description_state *description)
{
    ASSERT(mutex_is_held(coherence->lock));
    if (!has_size_lease(description))
        return;
    count_unleased(coherence, description, 1);
    description->size_lease = SIZE_LEASE_REVOKED;
}

void coherence_complete_lease_release(struct description_state *description)
{
    enum size_lease_state expected = SIZE_LEASE_REVOKED;
    atomic_compare_exchange_strong(&description->size_lease, &expected, SIZE_LEASE_NONE);
}

bool coherence_allow_growth(struct coherence *coherence)
{
    ASSERT(mutex_is_held(coherence->lock));
    if (coherence->unleased_count)
        return false;
    coherence->size_state = SIZE_GROWING;
    coherence_set_clients_may_grow(coherence->file, true);
    return true;
}

bool coherence_stop_growth(struct coherence *coherence)
{
    ASSERT(mutex_is_held(coherence->lock));
    if (!coherence_may_be_growing(coherence))
        return false;
    coherence_set_clients_may_grow(coherence->file, false);
    coherence->size_state = SIZE_STOPPING;
    return true;
}

void coherence_complete_growth_stop(struct coherence *coherence)
{
    ASSERT(mutex_is_held(coherence->lock));
    ASSERT(coherence->size_state == SIZE_STOPPING &&
           !coherence_can_clients_grow(coherence->file)); /* invariant 2 */
    coherence->size_state = SIZE_STALE;
}

void coherence_require_size_notification(struct coherence *coherence)
{
    ASSERT(mutex_is_held(coherence->lock));
    if (!coherence_may_be_growing(coherence))
        coherence->size_state = SIZE_STALE;
}

void coherence_record_inode_change(struct coherence *coherence)
{
    ASSERT(mutex_is_held(coherence->lock));
    coherence->notified_size = coherence_needs_size_notifications(coherence)
                                   ? 0
                                   : load_acquire(&coherence->file->size_bytes);
}

/* A notification locks the last page, which a fill keeps locked until the daemon has answered it.
 * A worker may therefore send it only if no description can cause a fill. `opening` cannot yet. */
static bool can_fill(const struct coherence *coherence, const struct description_state *opening)
{
    return coherence->reader_count != (opening && opening->is_readable);
}

static struct size_action notify_size(struct coherence *coherence, uint64_t size, bool may_block)
{
    ASSERT(size > 0); /* a notification names the last byte */
    coherence->notified_size = size;
    if (!may_block)
        return (struct size_action){SIZE_ACTION_SEND, size, NULL};
    struct invalidation growth = {.cause = CAUSE_GROWTH, .ino = coherence->ino, .size = size};
    return (struct size_action){SIZE_ACTION_SUBMIT, size,
                                invalidations_add(coherence->queue, growth)};
}

struct size_action coherence_prepare_reply(struct coherence *coherence,
                                           const struct description_state *opening)
{
    ASSERT(mutex_is_held(coherence->lock));
    ASSERT(coherence_needs_size_notifications(coherence));
    ASSERT(!opening || coherence->size_state != SIZE_GROWING); /* invariant 1 */
    uint64_t size = load_acquire(&coherence->file->size_bytes);
    struct size_action action = {.kind = SIZE_ACTION_NONE};
    /* In SIZE_NOTIFIED, the earlier notification may still be in the queue. */
    if (size && (is_size_stale(coherence) || !invalidations_is_empty(coherence->queue)))
        action = notify_size(coherence, size, can_fill(coherence, opening));
    if (coherence->size_state == SIZE_STALE) {
        ASSERT(action.size == size); /* invariant 3 */
        coherence->size_state = SIZE_NOTIFIED;
    }
    return action;
}

/* Lowers `*size`, the size of the file, to hide the changes in progress. Returns whether any is. */
static bool hide_growth(const struct coherence *coherence, uint64_t *size)
{
    uint64_t hidden_size = *size;
    if (!invalidations_get_hidden_size(coherence->queue, coherence->ino, &hidden_size))
        return false;
    /* A client's own reads and appends do not wait for the hidden change, so the result is not
     * below a size that clients may have seen. While clients are admitted, the kernel has no page
     * that a hidden size would protect. */
    if (!coherence->file->is_leased || coherence_is_page_cached(coherence->file))
        *size = MAX(hidden_size, MIN(*size, coherence->notified_size));
    return true;
}

/* Returns false if the kernel's size may be below `size`. */
static bool has_kernel_size(const struct coherence *coherence, uint64_t size)
{
    return !size || (size == coherence->notified_size &&
                     !invalidations_has_larger_size(coherence->queue, coherence->ino, size - 1));
}

struct size_action coherence_prepare_getattr(struct coherence *coherence, bool has_cached_writes)
{
    ASSERT(mutex_is_held(coherence->lock));
    uint64_t size = load_acquire(&coherence->file->size_bytes);
    if (coherence->unhidden_write_count && coherence->reader_count) {
        /* A later fill must wait for this size, or a write-back could zero bytes below it. */
        uint64_t write_end = coherence->unnotified_write_end;
        while (!coherence->has_recorded_pages && write_end < size &&
               !atomic_compare_exchange_weak(&coherence->unnotified_write_end, &write_end, size))
            continue;
        /* An earlier fill may have cached zeros, whose eviction is not queued yet. Each later write
         * has a placeholder, so the count falls to 0. */
        if (coherence->has_recorded_pages)
            return (struct size_action){.kind = SIZE_ACTION_RETRY};
    }
    bool is_pending = !is_size_stale(coherence) && hide_growth(coherence, &size);
    /* If clients have seen a pending change, its own invalidation raises the kernel's size, and
     * the attributes are discarded until then. */
    bool is_seen = is_pending && coherence->file->is_leased &&
                   !coherence_is_page_cached(coherence->file) &&
                   !coherence_needs_size_notifications(coherence);
    if (is_seen || has_kernel_size(coherence, size))
        return (struct size_action){SIZE_ACTION_NONE, size, NULL};
    return notify_size(coherence, size, has_cached_writes || can_fill(coherence, NULL));
}

bool coherence_prepare_attributes(const struct coherence *coherence, uint64_t *size)
{
    ASSERT(mutex_is_held(coherence->lock));
    /* The kernel may already have a size that is hidden, and would take a smaller one for a
     * truncation. */
    return hide_growth(coherence, size) || *size != load_acquire(&coherence->file->size_bytes) ||
           !has_kernel_size(coherence, *size);
}

bool coherence_may_have_other_mapping(const struct coherence *coherence,
                                      const struct description_state *description)
{
    ASSERT(mutex_is_held(coherence->lock));
    return coherence->fill_count || coherence->unleased_count > !has_size_lease(description);
}
