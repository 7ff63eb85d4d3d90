#include "fuse/workers/retry_queue.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>

#include "core/heap.h"

enum {
    /* Programs expect no EINTR from a file, so a client that was only slow must not cause one. */
    UNINTERRUPTIBLE_NS = 1000 * 1000 * 1000
};

void retry_queue_init(struct retry_queue *queue, int wake_fd)
{
    *queue = (struct retry_queue){.wake_fd = wake_fd};
    TAILQ_INIT(&queue->waiting);
    TAILQ_INIT(&queue->relayed);
}

void deferred_request_free(struct deferred_request *deferred)
{
    block_free(deferred->request);
    free(deferred);
}

void deferred_list_free(struct deferred_list *list)
{
    for (struct deferred_request *first; (first = TAILQ_FIRST(list));) {
        TAILQ_REMOVE(list, first, link);
        deferred_request_free(first);
    }
}

void retry_queue_destroy(struct retry_queue *queue)
{
    deferred_list_free(&queue->waiting);
    deferred_list_free(&queue->relayed);
}

static void enqueue(struct retry_queue *queue, struct deferred_list *list,
                    struct deferred_request *deferred)
{
    mutex_lock(&queue->lock);
    bool must_wake = list == &queue->waiting && TAILQ_EMPTY(list);
    TAILQ_INSERT_TAIL(list, deferred, link);
    mutex_unlock(&queue->lock);
    if (must_wake)
        eventfd_write(queue->wake_fd, 1);
}

struct deferred_request *deferred_request_create(const struct request *request,
                                                 const struct deferred_request *previous)
{
    struct deferred_request *deferred = heap_alloc_nofail(sizeof(*deferred));
    *deferred =
        previous ? *previous : (struct deferred_request){.first_deferred_ns = monotonic_ns()};
    deferred->request = request_save(request);
    return deferred;
}

void retry_queue_add(struct retry_queue *queue, const struct request *request,
                     const struct deferred_request *previous)
{
    enqueue(queue, &queue->waiting, deferred_request_create(request, previous));
}

void retry_queue_save_relayed(struct retry_queue *queue, const struct request *request,
                              const struct deferred_request *previous)
{
    enqueue(queue, &queue->relayed, deferred_request_create(request, previous));
}

static struct deferred_request *find_request(struct deferred_list *list, uint64_t unique)
{
    struct deferred_request *deferred;
    TAILQ_FOREACH (deferred, list, link)
        if (deferred->request->header->unique == unique)
            break;
    return deferred;
}

const struct deferred_request *retry_queue_find_relayed(struct retry_queue *queue, uint64_t unique)
{
    mutex_lock(&queue->lock);
    const struct deferred_request *copy = find_request(&queue->relayed, unique);
    mutex_unlock(&queue->lock);
    return copy;
}

void retry_queue_complete_relayed(struct retry_queue *queue, uint64_t unique, bool must_retry)
{
    mutex_lock(&queue->lock);
    struct deferred_request *deferred = find_request(&queue->relayed, unique);
    if (deferred)
        TAILQ_REMOVE(&queue->relayed, deferred, link);
    mutex_unlock(&queue->lock);
    if (deferred && must_retry)
        enqueue(queue, &queue->waiting, deferred);
    else if (deferred)
        deferred_request_free(deferred);
}

/* Marks the request in `list` that `interrupt` names. If it is not there, the reply EAGAIN has the
 * kernel send the interrupt again for as long as that request is unanswered. */
static void deliver_interrupt(struct deferred_list *list, int device_fd,
                              struct fuse_in_header *interrupt)
{
    struct request request = {.device_fd = device_fd, .header = interrupt};
    const struct fuse_interrupt_in *in = request_get_arguments(&request);
    struct deferred_request *target = find_request(list, in->unique);
    if (target)
        target->is_interrupted = true;
    else
        reply_with_status(&request, -EAGAIN);
}

void retry_queue_take_all(struct retry_queue *queue, int device_fd, struct deferred_list *taken)
{
    struct deferred_list interrupts = TAILQ_HEAD_INITIALIZER(interrupts);
    TAILQ_INIT(taken);
    mutex_lock(&queue->lock);
    for (struct deferred_request *first; (first = TAILQ_FIRST(&queue->waiting));) {
        TAILQ_REMOVE(&queue->waiting, first, link);
        struct deferred_list *list =
            first->request->header->opcode == FUSE_INTERRUPT ? &interrupts : taken;
        TAILQ_INSERT_TAIL(list, first, link);
    }
    mutex_unlock(&queue->lock);
    for (struct deferred_request *first; (first = TAILQ_FIRST(&interrupts));) {
        TAILQ_REMOVE(&interrupts, first, link);
        deliver_interrupt(taken, device_fd, first->request->header);
        deferred_request_free(first);
    }
}

bool deferred_request_is_interrupted(const struct deferred_request *deferred)
{
    /* A deferred GETATTR is the reply to a truncation that has been applied; see cache/size.h. */
    return deferred->is_interrupted && deferred->request->header->opcode != FUSE_GETATTR &&
           monotonic_ns() - deferred->first_deferred_ns > UNINTERRUPTIBLE_NS;
}
