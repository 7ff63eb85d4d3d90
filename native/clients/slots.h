/* The table of client slots: one for each thread of another process that uses the daemon's engine.
 *
 * Each client and the daemon hold a robust mutex in the table for as long as they run. At their
 * death the kernel marks it before it closes their files, which may need a reply from the daemon.
 *
 * The table is a memfd, which the daemon passes only to a process that can open the pool. */
#pragma once

#include "file/inode_lock.h"
#include "space/page_reserve.h"

#include <linux/futex.h>
#include <pthread.h>

#ifndef PMFS_BUILD
#define PMFS_BUILD 0 /* in a test program */
#endif

enum {
    CLIENT_SLOT_COUNT = 1024,
    EPOCH_COUNT = 4096,
};

enum client_state {
    CLIENT_FREE,
    CLIENT_TAKEN,
    /* Recorded here, since a new client that tries the mutex clears the kernel's mark. */
    CLIENT_DEAD,
};

/* glibc keeps the futex at the start of a mutex. sharing_begin_serving verifies that. */
union liveness {
    pthread_mutex_t mutex;
    _Atomic uint32_t futex;
};

struct client_slot {
    struct operation_slot operation;
    _Alignas(CACHE_LINE) _Atomic uint32_t state;
    int32_t pid;
    _Atomic uint32_t generation; /* incremented by each thread that takes the slot */
    _Atomic bool is_being_reaped;
    _Alignas(CACHE_LINE) struct page_reserve reserve;
    /* It has a page to itself, which a client cannot protect from its own stray stores. */
    _Alignas(PAGE_BYTES) union liveness liveness;
};

struct client_table {
    uint64_t build;     /* PMFS_BUILD of the daemon; its offset never changes */
    uint64_t token;     /* random; identifies the mount */
    uint64_t lease_key; /* random and secret; see lease_protocol.h */
    int32_t daemon_fd;  /* of the memfd, in the daemon */
    union liveness daemon;
    _Atomic uint32_t ever_used;

    /* The parameters from which a client builds its own view of the engine. */
    _Alignas(CACHE_LINE) uint64_t arena_bytes;
    uint64_t media_bytes;
    arena_ref shared, space, operation_slots;
    uint32_t page_count;
    uint32_t persistence;
    uint32_t mirror_persistence;
    bool is_mirrored;
    bool data_checksums;

    _Alignas(CACHE_LINE) struct faults faults;
    struct faults *daemon_faults; /* the daemon's private structure, from before sharing_start */

    _Alignas(CACHE_LINE) _Atomic uint32_t wakeups;
    _Atomic uint32_t is_closing;
    struct mutex lock; /* held by the daemon while it recovers or frees a dead slot */
    /* Indexed by inode number modulo EPOCH_COUNT. A lease ends when the epoch of its file
     * changes. */
    _Alignas(CACHE_LINE) _Atomic uint64_t epochs[EPOCH_COUNT];
    /* Counts the kernel's appends that the daemon has moved to the true end of a file. */
    _Atomic uint64_t moved_append_count;
    /* An entry is true only if its slot is not free. This saves a search one page fault for each
     * slot. */
    _Alignas(CACHE_LINE) _Atomic bool is_taken[CLIENT_SLOT_COUNT];
    struct client_slot slots[CLIENT_SLOT_COUNT];
};

static inline bool liveness_is_alive(const union liveness *liveness)
{
    return atomic_load(&liveness->futex) & FUTEX_TID_MASK;
}

/* Only the kernel's exact mark counts, so that a stray store does not free a slot that is in use.
 */
static inline bool client_is_dead(const struct client_slot *slot)
{
    uint32_t state = atomic_load(&slot->state);
    return state == CLIENT_DEAD || (state == CLIENT_TAKEN && (atomic_load(&slot->liveness.futex) &
                                                              ~FUTEX_WAITERS) == FUTEX_OWNER_DIED);
}

static inline _Atomic uint64_t *clients_get_epoch(struct client_table *clients, uint32_t ino)
{
    return &clients->epochs[ino % EPOCH_COUNT];
}

#define for_each_client(slot, table)                                                               \
    for (struct client_slot *slot = (table) ? (table)->slots : NULL,                               \
                            *past_last = slot ? slot + atomic_load(&(table)->ever_used) : NULL;    \
         slot != past_last; slot++)

/* Identifies one thread's ownership of a slot. All zeros mean no ownership. */
struct slot_claim {
    uint32_t thread_id;
    uint32_t generation;
};

static inline struct slot_claim client_slot_get_claim(const struct client_slot *slot)
{
    return (struct slot_claim){slot->liveness.futex & FUTEX_TID_MASK, slot->generation};
}

static inline bool client_slot_has_claim(const struct client_slot *slot, struct slot_claim claim)
{
    struct slot_claim current = client_slot_get_claim(slot);
    return claim.thread_id && claim.thread_id == current.thread_id &&
           claim.generation == current.generation;
}

/* Maps the table in `table_fd`. Returns NULL on failure, or if another build has created it. */
struct client_table *clients_attach(int table_fd);
/* Acquires a slot for the calling thread, until it ends. Returns NULL if none is free, or if the
 * kernel would not report the thread's death. */
struct client_slot *client_slot_acquire(struct client_table *clients);
/* Returns the slot of a live client that may be inside an operation, or NULL. */
struct client_slot *clients_find_busy(struct client_table *clients);
/* Returns the number of slots that are not free. */
uint32_t clients_count(struct client_table *clients);
/* Implements a member of `struct client_hooks`, which core.h describes. */
struct operation_slot *clients_get_operation_slot(const struct engine *engine, uint32_t number);
