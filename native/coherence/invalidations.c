#include "coherence/invalidations.h"

#include "core/core.h"
#include "core/heap.h"
#include "restart/blocks.h"

void invalidations_init(struct invalidation_queue *queue,
                        struct saved_request *(*save_request)(const struct request *request))
{
    *queue = (struct invalidation_queue){.save_request = save_request};
    TAILQ_INIT(&queue->entries);
}

void invalidation_free(struct invalidation *invalidation)
{
    block_free(invalidation->request);
    free(invalidation);
}

void invalidations_destroy(struct invalidation_queue *queue)
{
    for (struct invalidation *first; (first = TAILQ_FIRST(&queue->entries));) {
        TAILQ_REMOVE(&queue->entries, first, link);
        invalidation_free(first);
    }
}

static bool is_size_notification(const struct invalidation *invalidation)
{
    return invalidation->cause == CAUSE_GROWTH || invalidation->cause == CAUSE_FIRST_FILL;
}

static bool is_pending_for(const struct invalidation *invalidation, uint32_t ino)
{
    return invalidation->ino == ino && invalidation->state != INVALIDATION_CONFIRMED;
}

struct invalidation_action invalidation_get_action(const struct invalidation *invalidation)
{
    ASSERT(invalidation->cause != CAUSE_SYNC);
    if (is_size_notification(invalidation))
        return (struct invalidation_action){.new_size = invalidation->size};
    return (struct invalidation_action){true, invalidation->new_file_size};
}

static struct invalidation *append_entry(struct invalidation_queue *queue,
                                         struct invalidation parameters)
{
    ASSERT(mutex_is_held(&queue->lock));
    struct invalidation *entry = heap_alloc_nofail(sizeof *entry);
    *entry = parameters;
    entry->state = INVALIDATION_HELD;
    TAILQ_INSERT_TAIL(&queue->entries, entry, link);
    queue->count++;
    return entry;
}

static void remove_entry(struct invalidation_queue *queue, struct invalidation *entry)
{
    ASSERT(mutex_is_held(&queue->lock) && queue->count > 0);
    TAILQ_REMOVE(&queue->entries, entry, link);
    queue->count--;
}

struct invalidation *invalidations_add(struct invalidation_queue *queue,
                                       struct invalidation parameters)
{
    mutex_lock(&queue->lock);
    parameters.tag =
        ++queue->last_tag | (parameters.cause == CAUSE_FIRST_FILL ? TAG_CONFIRM_WHEN_BLOCKED : 0);
    struct invalidation *entry = append_entry(queue, parameters);
    mutex_unlock(&queue->lock);
    return entry;
}

void invalidations_cancel(struct invalidation_queue *queue, struct invalidation *invalidation)
{
    mutex_lock(&queue->lock);
    ASSERT(invalidation->state == INVALIDATION_HELD);
    remove_entry(queue, invalidation);
    mutex_unlock(&queue->lock);
    invalidation_free(invalidation);
}

bool invalidations_has_larger_size(struct invalidation_queue *queue, uint32_t ino, uint64_t size)
{
    if (invalidations_is_empty(queue))
        return false;
    struct invalidation *entry;
    mutex_lock(&queue->lock);
    TAILQ_FOREACH (entry, &queue->entries, link)
        if (is_pending_for(entry, ino) && is_size_notification(entry) && entry->size > size)
            break;
    mutex_unlock(&queue->lock);
    return entry;
}

static struct invalidation *find_overlap(struct invalidation_queue *queue,
                                         enum invalidation_cause cause, uint32_t ino,
                                         uint64_t offset, uint64_t size)
{
    struct invalidation *entry;
    TAILQ_FOREACH (entry, &queue->entries, link)
        if (entry->cause == cause && is_pending_for(entry, ino) &&
            entry->offset / PAGE_BYTES <= (offset + size - 1) / PAGE_BYTES &&
            offset / PAGE_BYTES <= (entry->offset + entry->size - 1) / PAGE_BYTES)
            break;
    return entry;
}

bool invalidations_has_overlap(struct invalidation_queue *queue, enum invalidation_cause cause,
                               uint32_t ino, uint64_t offset, uint64_t size)
{
    if (invalidations_is_empty(queue))
        return false;
    mutex_lock(&queue->lock);
    bool has_overlap = find_overlap(queue, cause, ino, offset, size);
    mutex_unlock(&queue->lock);
    return has_overlap;
}

bool invalidations_defer_request(struct invalidation_queue *queue, const struct request *request,
                                 enum invalidation_cause cause, uint32_t ino, uint64_t offset,
                                 uint64_t size)
{
    if (invalidations_is_empty(queue))
        return false;
    mutex_lock(&queue->lock);
    struct invalidation *blocker = find_overlap(queue, cause, ino, offset, size);
    if (blocker)
        append_entry(queue, (struct invalidation){.cause = CAUSE_WAITER,
                                                  .request = queue->save_request(request),
                                                  .tag = blocker->tag});
    mutex_unlock(&queue->lock);
    return blocker;
}

bool invalidations_get_hidden_size(struct invalidation_queue *queue, uint32_t ino, uint64_t *size)
{
    if (invalidations_is_empty(queue))
        return false;
    bool is_hidden = false;
    struct invalidation *entry;
    mutex_lock(&queue->lock);
    TAILQ_FOREACH (entry, &queue->entries, link)
        if (is_pending_for(entry, ino) && entry->new_file_size) {
            is_hidden = true;
            *size = MIN(*size, entry->old_file_size);
        }
    mutex_unlock(&queue->lock);
    return is_hidden;
}

bool invalidations_record_refill(struct invalidation_queue *queue, uint32_t ino, uint64_t *start,
                                 uint64_t *end)
{
    if (invalidations_is_empty(queue))
        return false;
    struct invalidation *entry;
    mutex_lock(&queue->lock);
    TAILQ_FOREACH (entry, &queue->entries, link) {
        uint64_t new_start = MAX(*start, MAX(entry->offset, entry->old_file_size));
        uint64_t new_end = MIN(*end, entry->new_file_size);
        if (entry->cause == CAUSE_CHANGE && is_pending_for(entry, ino) && new_start < new_end &&
            entry->refill != REFILL_REPEATED) {
            entry->refill = REFILL_RECORDED;
            *start = new_start;
            *end = new_end;
            break;
        }
    }
    mutex_unlock(&queue->lock);
    return entry;
}

void invalidations_submit(struct invalidation_queue *queue, struct invalidation *invalidation)
{
    ASSERT(mutex_is_held(&queue->lock) && invalidation->state == INVALIDATION_HELD);
    ASSERT(invalidation->cause != CAUSE_PLACEHOLDER && invalidation->cause != CAUSE_WAITER);
    invalidation->state = INVALIDATION_READY;
}

struct invalidation *invalidations_find_ready(struct invalidation_queue *queue,
                                              struct invalidation *previous)
{
    ASSERT(mutex_is_held(&queue->lock));
    struct invalidation *entry =
        previous ? TAILQ_NEXT(previous, link) : TAILQ_FIRST(&queue->entries);
    while (entry && entry->state != INVALIDATION_READY)
        entry = TAILQ_NEXT(entry, link);
    return entry;
}

void invalidations_mark_sent(struct invalidation_queue *queue, struct invalidation *invalidation)
{
    ASSERT(mutex_is_held(&queue->lock) && invalidation->state == INVALIDATION_READY);
    invalidation->state = INVALIDATION_SENT;
}

void invalidations_resubmit_sent(struct invalidation_queue *queue)
{
    ASSERT(mutex_is_held(&queue->lock));
    struct invalidation *entry;
    TAILQ_FOREACH (entry, &queue->entries, link)
        if (entry->state == INVALIDATION_SENT)
            entry->state = INVALIDATION_READY;
}

/* The waiters of an invalidation follow it in the queue, so they get its new tag too. */
void invalidations_confirm(struct invalidation_queue *queue, uint64_t tag, int error)
{
    ASSERT(mutex_is_held(&queue->lock));
    uint64_t new_tag = 0;
    struct invalidation *entry;
    TAILQ_FOREACH (entry, &queue->entries, link) {
        if (entry->tag != tag)
            continue;
        entry->error = error;
        if (entry->refill == REFILL_RECORDED) {
            entry->refill = REFILL_REPEATED;
            entry->state = INVALIDATION_READY;
            new_tag = ++queue->last_tag;
        }
        if (new_tag)
            entry->tag = new_tag;
        else
            entry->state = INVALIDATION_CONFIRMED;
    }
}

struct invalidation *invalidations_take_confirmed(struct invalidation_queue *queue)
{
    ASSERT(mutex_is_held(&queue->lock));
    struct invalidation *entry;
    TAILQ_FOREACH (entry, &queue->entries, link)
        if (entry->state == INVALIDATION_CONFIRMED)
            break;
    if (entry)
        remove_entry(queue, entry);
    return entry;
}
