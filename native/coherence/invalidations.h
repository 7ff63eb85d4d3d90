/* The queue of a mount's *invalidations*: evictions, write-backs and size notifications that are in
 * progress, each with the request that waits for it. fuse/cache/notifier.c does their I/O.
 *
 * Every function name below has the prefix `invalidations_`, and every state `INVALIDATION_`.
 *
 *       add          submit          mark_sent          confirm               take_confirmed
 *     ------> HELD ---------> READY -----------> SENT ----------> CONFIRMED ----------------->
 *              |                ^                  |
 *              | cancel         +------------------+
 *              v                 resubmit_sent, or confirm after record_refill
 *
 * An invalidation is *pending* until it is confirmed. */
#pragma once

#include <sys/queue.h>

#include "sync/futex.h"

/* The queue's user defines these two types. */
struct request;
struct saved_request;

enum invalidation_cause {
    CAUSE_EVICTION,    /* writes back and evicts pages whose contents are valid */
    CAUSE_SYNC,        /* writes back and evicts nothing; applies to all files if `ino` is 0 */
    CAUSE_CHANGE,      /* evicts pages that a direct change has made stale */
    CAUSE_LOSS,        /* evicts pages whose write-back has failed */
    CAUSE_GROWTH,      /* raises the kernel's size to `size` */
    CAUSE_FIRST_FILL,  /* as CAUSE_GROWTH, but is confirmed once it blocks on the page of a fill */
    CAUSE_PLACEHOLDER, /* is never submitted; hides the growth by a write that has yet to commit */
    CAUSE_WAITER, /* is never submitted; is confirmed with the earlier entry that has its tag */
};

enum invalidation_state {
    INVALIDATION_HELD,
    INVALIDATION_READY,
    INVALIDATION_SENT,
    INVALIDATION_CONFIRMED,
};

/* For the CAUSE_CHANGE of an extending write, whose pages are evicted before the size is raised. */
enum refill_state {
    REFILL_NONE,
    REFILL_RECORDED, /* a page was filled in between, so the eviction must be repeated */
    REFILL_REPEATED, /* the kernel has the size, and the second eviction has been submitted */
};

/* Set in the tag of a CAUSE_FIRST_FILL. */
#define TAG_CONFIRM_WHEN_BLOCKED (UINT64_C(1) << 63)

struct invalidation {
    enum invalidation_cause cause;
    uint32_t ino;
    uint64_t offset, size;
    /* Unless `new_file_size` is 0, attributes show `old_file_size` while this is pending. */
    uint64_t old_file_size, new_file_size;
    struct saved_request *request; /* a block that the invalidation owns; or NULL */

    /* The queue sets the rest. */
    uint64_t tag; /* identifies the confirmation */
    enum invalidation_state state;
    enum refill_state refill;
    int error; /* of the confirmation: 0 or a negative errno */
    TAILQ_ENTRY(invalidation) link;
};

/* What the kernel must do for an invalidation other than CAUSE_SYNC, in this order. */
struct invalidation_action {
    bool evicts_pages; /* of `size` bytes at `offset` */
    uint64_t new_size; /* to notify, or 0 */
};

struct invalidation_queue {
    _Atomic uint32_t count;
    struct mutex lock;
    uint64_t last_tag;
    struct saved_request *(*save_request)(const struct request *request);
    TAILQ_HEAD(, invalidation) entries;
};

/* `save_request` returns a copy of a request in a block of the restart state. */
void invalidations_init(struct invalidation_queue *queue,
                        struct saved_request *(*save_request)(const struct request *request));
void invalidations_destroy(struct invalidation_queue *queue);

struct invalidation_action invalidation_get_action(const struct invalidation *invalidation);
/* Frees `invalidation`, which has left the queue, and its request. */
void invalidation_free(struct invalidation *invalidation);

static inline bool invalidations_is_empty(const struct invalidation_queue *queue)
{
    return !queue->count;
}

/* The following functions take `queue->lock`. */

/* Adds a copy of `parameters` in INVALIDATION_HELD, and returns it. */
struct invalidation *invalidations_add(struct invalidation_queue *queue,
                                       struct invalidation parameters);
/* Removes and frees `invalidation`, which has not been submitted. */
void invalidations_cancel(struct invalidation_queue *queue, struct invalidation *invalidation);

/* Returns whether a pending size notification of `ino` exceeds `size`. */
bool invalidations_has_larger_size(struct invalidation_queue *queue, uint32_t ino, uint64_t size);
/* Returns whether a pending invalidation with `cause` shares a page with the given range. */
bool invalidations_has_overlap(struct invalidation_queue *queue, enum invalidation_cause cause,
                               uint32_t ino, uint64_t offset, uint64_t size);
/* If invalidations_has_overlap holds, saves `request` until that invalidation is confirmed, and
 * returns true. */
bool invalidations_defer_request(struct invalidation_queue *queue, const struct request *request,
                                 enum invalidation_cause cause, uint32_t ino, uint64_t offset,
                                 uint64_t size);
/* Returns whether a pending change extends `ino`. If so, lowers `*size` to the size before it. */
bool invalidations_get_hidden_size(struct invalidation_queue *queue, uint32_t ino, uint64_t *size);
/* Returns whether the fill from `*start` to `*end` has bytes of a write that may lie beyond the
 * kernel's size. If so, narrows the range to those bytes, and has their pages evicted again. */
bool invalidations_record_refill(struct invalidation_queue *queue, uint32_t ino, uint64_t *start,
                                 uint64_t *end);

/* The following functions require `queue->lock`, which the caller also holds while it sends. */

void invalidations_submit(struct invalidation_queue *queue, struct invalidation *invalidation);
/* Returns the next entry in INVALIDATION_READY after `previous`, which may be NULL; or NULL. */
struct invalidation *invalidations_find_ready(struct invalidation_queue *queue,
                                              struct invalidation *previous);
void invalidations_mark_sent(struct invalidation_queue *queue, struct invalidation *invalidation);
/* Makes every unconfirmed invalidation ready again, after its receiver has died. */
void invalidations_resubmit_sent(struct invalidation_queue *queue);
/* Records the confirmation of `tag` with `error`, and ignores an unknown tag. It can make an entry
 * ready. */
void invalidations_confirm(struct invalidation_queue *queue, uint64_t tag, int error);
/* Removes and returns a confirmed entry, or returns NULL. The caller resumes its request. */
struct invalidation *invalidations_take_confirmed(struct invalidation_queue *queue);
