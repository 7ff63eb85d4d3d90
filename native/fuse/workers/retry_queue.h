/* *Deferred* requests, which cannot proceed yet, mostly because a client is stalled in their file.
 *
 * They wait in this queue and not in a worker, so that other files are served. Python's thread
 * retries them every few milliseconds. A signal to the caller ends the wait with EINTR. */
#pragma once

#include <sys/queue.h>

#include "fuse/request.h"
#include "sync/futex.h"

struct deferred_request {
    struct saved_request *request;
    int64_t first_deferred_ns;
    bool is_interrupted;
    TAILQ_ENTRY(deferred_request) link;
};

TAILQ_HEAD(deferred_list, deferred_request);

struct retry_queue {
    struct mutex lock;
    int wake_fd;
    struct deferred_list waiting;
    struct deferred_list relayed; /* copies of the requests that pyfuse3 is serving */
};

void retry_queue_init(struct retry_queue *queue, int wake_fd);
void retry_queue_destroy(struct retry_queue *queue);

/* Adds a copy of `request`. `previous` is its entry if it has been deferred before, or NULL. */
void retry_queue_add(struct retry_queue *queue, const struct request *request,
                     const struct deferred_request *previous);
/* Moves the waiting requests to `taken`, and delivers the INTERRUPT requests among them. */
void retry_queue_take_all(struct retry_queue *queue, int device_fd, struct deferred_list *taken);
/* Returns whether `deferred` should fail with EINTR. */
bool deferred_request_is_interrupted(const struct deferred_request *deferred);
/* Returns a copy of `request` that is in no list. `previous` is as for retry_queue_add. */
struct deferred_request *deferred_request_create(const struct request *request,
                                                 const struct deferred_request *previous);
void deferred_request_free(struct deferred_request *deferred);
/* Frees the requests of `list`. */
void deferred_list_free(struct deferred_list *list);

/* Saves a copy of `request` while Python serves it. */
void retry_queue_save_relayed(struct retry_queue *queue, const struct request *request,
                              const struct deferred_request *previous);
/* Returns the copy of request `unique`, which is valid until retry_queue_complete_relayed. */
const struct deferred_request *retry_queue_find_relayed(struct retry_queue *queue, uint64_t unique);
/* Moves the copy of request `unique` to the waiting requests if `must_retry`, or else frees it. */
void retry_queue_complete_relayed(struct retry_queue *queue, uint64_t unique, bool must_retry);
