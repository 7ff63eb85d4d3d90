/* Coherence of one open file with the kernel's cached size and cached pages.
 *
 * THE PROBLEM
 *
 * The kernel caches the size of a file, and the pages that are mapped or read through its page
 * cache. FUSE keeps neither coherent with three kinds of change:
 *
 * - A *client*, a thread under `pmfs run`, writes to the pool without the kernel. `stat` and `read`
 *   ask the daemon, but the kernel uses its cached size for mappings, splices, asynchronous reads,
 *   record locks, FIONREAD and the offset of an append.
 * - A *direct change* is a write, copy or hole punch that bypasses the page cache, and the kernel
 *   locks no page during it. A *fill*, the READ by which the kernel caches a page, can therefore
 *   read bytes that are about to change, and a write-back of that page would restore them.
 * - The kernel applies the size in a reply later, and without ordering it against other requests.
 *   If attributes change its size, it then zeroes its cache beyond that size without a lock. A
 *   thread that is preempted in between zeroes later appends, and a write-back stores the zeros.
 *
 * The daemon has three remedies. It can raise the kernel's size with a *size notification*, it can
 * have pages evicted, and it can delay a reply until either has happened. This module decides when
 * each is needed. It does no I/O: a transition returns the action, and native/fuse performs it.
 * docs/kernel.md lists the kernel behaviour that the protocol assumes.
 *
 * THE STATE OF THE SIZE
 *
 * A client that holds the *size lease* of an open file description undertakes to release it before
 * any call in which the kernel uses its cached size. Every function name below has the prefix
 * `coherence_`.
 *
 *                   allow_growth                      stop_growth
 *     SIZE_CURRENT --------------> SIZE_GROWING --------------------> SIZE_STOPPING
 *          |                          ^     ^          allow_growth     |     |
 *          |                          |     +---------------------------+     |
 *          | require_size_            | allow_growth, from either             | complete_
 *          | notification             | state below                           | growth_stop
 *          |                          |                                       |
 *          +--------------------> SIZE_STALE <--------------------------------+
 *                                   |     ^
 *                     prepare_reply |     | require_size_notification
 *                                   v     |
 *                                SIZE_NOTIFIED
 *
 * THE STATE OF A PAGE
 *
 * A page is recorded only if it is filled while the file is open for writing. An earlier page needs
 * no record, because the reply to an open for writing makes the kernel evict it.
 *
 *                      record_fill                  end_change
 *     PAGE_UNRECORDED -------------> PAGE_CURRENT -------------> PAGE_PARTLY_STALE or PAGE_STALE
 *                                         ^                                  |
 *                                         +----------------------------------+
 *                                          record_fill, record_cached_write
 *
 * An eviction does not change this state, because before Linux 6.16 a write-back can outlive its
 * page. Clients cannot update the state, so they are excluded from a file that has cached pages:
 *
 *                          begin_fill
 *     clients admitted ------------------> clients excluded (`is_page_cached`)
 *                      <------------------
 *                begin_uncaching, an eviction, end_uncaching
 *
 * invalidations.h has the states of a notification that is in progress.
 *
 * INVARIANTS
 *
 * An ASSERT that cites the number checks the daemon's part of each invariant.
 * tests/native/coherence_test.c checks the effect on a model of the kernel, for every order of
 * events in its scenarios.
 *
 * 1. Growth is allowed only while every description has a size lease. No OPEN is answered in
 *    SIZE_GROWING, and no description that writes is added in SIZE_GROWING or SIZE_STOPPING.
 * 2. A client's extending write begins only in SIZE_GROWING, and ends before SIZE_STOPPING does.
 *    If it ends in SIZE_STOPPING, the client requests a size notification before its call returns.
 * 3. SIZE_NOTIFIED is entered only with a notification of the current size, unless that is 0. The
 *    replies to OPEN, FLUSH, GETATTR and the release of a size lease follow that notification.
 * 4. A size notification never exceeds the size of the file when it is created, and the reply to a
 *    truncation follows every notification of a larger size.
 * 5. Clients are excluded before a fill reads the file. They are admitted again only after an
 *    eviction of the whole file, during which no fill began.
 * 6. A direct change leaves no recorded page of its range in PAGE_CURRENT. Its reply, and that of a
 *    direct read that saw it, follows the eviction of each page that was.
 * 7. A write-back excludes direct changes, and stores no stale byte.
 * 8. If `has_recorded_pages` is set when a direct change begins, attributes do not show its growth
 *    until a notification has raised the kernel's size. They never exceed the size of the file.
 * 9. A write-back cannot zero the bytes of an extending write: a page that is filled before the
 *    kernel has the new size keeps those bytes stale and is evicted again, or its fill waits.
 * 10. The kernel learns of growth from the reply to a change or from a notification, and never from
 *    the attributes of a GETATTR, STATX, LOOKUP or READDIRPLUS. The first two report no more than a
 *    size that the kernel already has, unless clients have seen a pending change. The others do not
 *    wait. The kernel is made to discard all attributes whose size it may not have.
 *
 * LOCK ORDER
 *
 * 1. `change_lock`
 * 2. `lock`, or `page_lock`
 * 3. the lock of the invalidation queue
 *
 * A function that returns an invalidation returns it in INVALIDATION_HELD. The caller attaches the
 * request that waits for it, if any, and submits it. */
#pragma once

#include <pthread.h>

#include "coherence/invalidations.h"
#include "coherence/page_states.h"
#include "file/file.h"

enum size_state {
    SIZE_CURRENT,  /* every change of the size has gone through the kernel */
    SIZE_GROWING,  /* clients may extend the file */
    SIZE_STOPPING, /* clients may not, but one may be stalled in an extending write */
    SIZE_STALE,    /* the size is stable, and the kernel's may be smaller */
    SIZE_NOTIFIED, /* the notification of the size has been sent, or is in the queue */
};

/*             acquire_size_lease               revoke_size_lease
 *   LEASE_NONE ------------------> LEASE_HELD ------------------> LEASE_REVOKED
 *        ^                              ^     acquire_size_lease    |     |
 *        |                              +---------------------------+     |
 *        +----------------------------------------------------------------+
 *                             complete_lease_release */
enum size_lease_state {
    SIZE_LEASE_NONE,
    SIZE_LEASE_HELD,
    SIZE_LEASE_REVOKED, /* a call in progress may have read the kernel's stale size */
};

/* The state of one open file description. */
struct description_state {
    bool is_readable, is_writable;
    _Atomic enum size_lease_state size_lease;
};

/* A BLOCK_CACHED_FILE, which a file has from its first fill on. */
struct cached_file {
    uint32_t ino;
    bool is_page_cached;
};

struct coherence {
    uint32_t ino;
    struct file *file;
    struct invalidation_queue *queue;

    /* `lock` guards changes of this group. The atomic fields are also read without it. */
    struct mutex *lock;
    _Atomic uint32_t writer_count;
    _Atomic uint32_t mapper_count; /* O_RDWR descriptions, which a writable mapping requires */
    uint32_t reader_count;
    uint32_t unleased_count, unleased_mapper_count; /* those without SIZE_LEASE_HELD */
    _Atomic enum size_state size_state;
    /* A size that the kernel has, or gets from a pending notification. It is that of the last
     * notification, SETATTR or LINK, or of the first open; or 0 if none is known. */
    uint64_t notified_size;
    int64_t last_uncaching_ns, uncaching_backoff_ns;

    /* The end of the last extending write that sent no notification, or 0. The kernel learns it
     * only when that system call returns. */
    _Atomic uint64_t unnotified_write_end;
    _Atomic uint32_t unhidden_write_count; /* extending writes in progress without a placeholder */

    /* A direct change holds it shared from before its commit until its pages are marked as stale. A
     * write-back holds it exclusively. */
    pthread_rwlock_t change_lock;

    /* `page_lock` guards `pages`, and changes of `fill_count` and of `is_page_cached`. */
    struct mutex page_lock;
    _Atomic bool has_recorded_pages;
    _Atomic uint64_t fill_count;
    struct page_states pages;
    struct cached_file *cached_file;
};

/* `lock` belongs to the caller, who may use it for other files too. */
void coherence_init(struct coherence *coherence, struct file *file, uint32_t ino,
                    struct mutex *lock, struct invalidation_queue *queue, const struct arena *arena,
                    struct restart_state *restart_state);
void coherence_destroy(struct coherence *coherence);

/* Adds a description that was open under the previous daemon, whose clients may have extended the
 * file. Requires `lock`. */
void coherence_restore_description(struct coherence *coherence,
                                   struct description_state *description, bool had_size_lease);
/* Takes ownership of the previous daemon's `block`. The blocks must come in the order of their
 * kinds. Returns 0 or -ENOMEM. */
int coherence_restore_block(struct coherence *coherence, enum block_kind kind, void *block);

/* Predicates, which require no lock. */

static inline bool description_can_map(const struct description_state *description)
{
    return description->is_readable && description->is_writable;
}

static inline bool coherence_has_other_mapper(const struct coherence *coherence,
                                              const struct description_state *description)
{
    return coherence->mapper_count > description_can_map(description);
}

/* Returns whether a client may be extending the file. */
static inline bool coherence_may_be_growing(const struct coherence *coherence)
{
    enum size_state state = coherence->size_state;
    return state == SIZE_GROWING || state == SIZE_STOPPING;
}

/* Returns false if the kernel has seen every change of the size since the file was opened. */
static inline bool coherence_needs_size_notifications(const struct coherence *coherence)
{
    return coherence->size_state != SIZE_CURRENT;
}

/* Returns whether the kernel may have computed the offset of an append from a stale size. */
static inline bool coherence_may_misplace_append(const struct coherence *coherence,
                                                 const struct description_state *description)
{
    return coherence_needs_size_notifications(coherence) &&
           description->size_lease != SIZE_LEASE_NONE;
}

/* Transitions of the size, in size.c. The caller holds `lock`, unless a comment says otherwise. */

/* `description` must have SIZE_LEASE_NONE. */
void coherence_add_description(struct coherence *coherence,
                               const struct description_state *description);
void coherence_remove_description(struct coherence *coherence,
                                  const struct description_state *description);

void coherence_acquire_size_lease(struct coherence *coherence,
                                  struct description_state *description);
/* The caller then stops growth. */
void coherence_revoke_size_lease(struct coherence *coherence,
                                 struct description_state *description);
/* Records that the client itself has released the revoked lease. Requires no lock. */
void coherence_complete_lease_release(struct description_state *description);

/* Lets clients extend the file. Returns false if some description has no size lease. */
bool coherence_allow_growth(struct coherence *coherence);
/* Makes clients' new extending writes fall back to the kernel. If the result is true, the caller
 * waits for those in progress. Unless one is stalled, it then calls coherence_complete_growth_stop
 * without having released `lock`. */
bool coherence_stop_growth(struct coherence *coherence);
void coherence_complete_growth_stop(struct coherence *coherence);

/* Records a change whose reply does not give the kernel the new size. */
void coherence_require_size_notification(struct coherence *coherence);
/* Records that the reply to a SETATTR or LINK is about to be filled in. The kernel applies its size
 * even after a larger one. The caller then stops growth. */
void coherence_record_inode_change(struct coherence *coherence);

struct size_action {
    enum {
        SIZE_ACTION_NONE,
        SIZE_ACTION_SEND,   /* send a notification of `size` before releasing `lock` */
        SIZE_ACTION_SUBMIT, /* the notification could block, so submit `invalidation` */
        SIZE_ACTION_RETRY,  /* serve the GETATTR or STATX again later */
    } kind;
    uint64_t size;
    struct invalidation *invalidation;
};

/* Returns what must precede a reply after which the kernel may use its cached size. `opening` is
 * the description that the reply opens, or NULL. */
struct size_action coherence_prepare_reply(struct coherence *coherence,
                                           const struct description_state *opening);
/* Returns what must precede the reply to a GETATTR or STATX, and in `size` the largest size that
 * the reply may report, even for SIZE_ACTION_NONE. `has_cached_writes` is whether the mount has
 * writes through the page cache, which keep a page locked as a fill does.
 *
 * The kernel can discard that reply and use its cached size: for SEEK_END if another reply has
 * overtaken it, and on Linux 7.3 for `stat` during a truncation or an allocation. */
struct size_action coherence_prepare_getattr(struct coherence *coherence, bool has_cached_writes);
/* Call for every reply with attributes, after `*size` has been read from the file. Lowers `*size`
 * to the size to report. Returns true if the caller must first make the kernel discard them. */
bool coherence_prepare_attributes(const struct coherence *coherence, uint64_t *size);
/* Returns whether the kernel may have a mapping that is not through `description`. The kernel
 * reports no mapping, but a client releases its size lease before it creates one. */
bool coherence_may_have_other_mapping(const struct coherence *coherence,
                                      const struct description_state *description);

/* Transitions of pages, in pages.c. They take the locks that they need. */

struct direct_change {
    /* The caller updates these two before coherence_end_change if the commit has changed them. */
    uint64_t offset, size;
    bool is_append;    /* `offset` is only the kernel's estimate of the end of the file */
    bool is_fallocate; /* it punches or zeroes a range */
    /* Set by coherence_begin_change. */
    uint64_t old_file_size;
    struct invalidation *placeholder;
    bool is_unhidden; /* it counts in `unhidden_write_count` */
};

/* These two bracket the commit of `change`, and hold `change_lock` in between. The second returns
 * the invalidation that the reply must wait for, or NULL. */
void coherence_begin_change(struct coherence *coherence, struct direct_change *change);
struct invalidation *coherence_end_change(struct coherence *coherence, struct direct_change *change,
                                          bool is_committed);
/* Call before a fallocate through `description` that raises the size to at least `end`. Returns the
 * invalidation that the reply must wait for, or NULL. The caller cancels it if the commit fails. */
struct invalidation *coherence_begin_allocation(struct coherence *coherence,
                                                const struct description_state *description,
                                                uint64_t end);
/* Call after a direct read of `size` bytes at `offset`. Returns true if `request` has been saved,
 * to be served again once mappings cannot show older bytes than the read would return. */
bool coherence_defer_direct_read(struct coherence *coherence, const struct request *request,
                                 uint64_t offset, uint64_t size);

/* A fill calls these four in order before it reads the file, and stops growth after the first. */
void coherence_begin_fill(struct coherence *coherence);
/* Returns 0 or -ENOMEM. */
int coherence_record_fill(struct coherence *coherence, uint64_t offset, uint64_t size);
/* Returns the size notification for `unnotified_write_end`, or NULL if none is needed. */
struct invalidation *coherence_notify_before_fill(struct coherence *coherence);
/* Returns true if `request` has been saved, to be served again after such a notification. */
bool coherence_defer_fill(struct coherence *coherence, const struct request *request);

/* Records a committed write whose bytes the kernel has also stored in its cache. */
void coherence_record_cached_write(struct coherence *coherence, uint64_t offset, uint64_t size);

/* These two bracket the commit of a write-back, and hold `change_lock` in between. */
void coherence_begin_write_back(struct coherence *coherence);
void coherence_end_write_back(struct coherence *coherence);
/* Returns the state of `page` during a write-back. Fills in `stale_bytes` for PAGE_PARTLY_STALE. */
enum page_state coherence_get_page_state(struct coherence *coherence, uint64_t page,
                                         struct byte_bitmap *stale_bytes);

/* Begins an attempt to admit clients again. Returns 0 if none is allowed at `now_ns`. Otherwise the
 * caller has the whole file evicted, and passes the result to coherence_end_uncaching. */
uint64_t coherence_begin_uncaching(struct coherence *coherence, int64_t now_ns);
/* Returns whether clients have been admitted. */
bool coherence_end_uncaching(struct coherence *coherence, uint64_t fill_token);
