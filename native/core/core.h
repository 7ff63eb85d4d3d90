/* One open pool. `struct engine` is this process's view; `struct shared` is in the arena. */
#pragma once

#include "base/ranges.h"
#include "core/api.h"
#include "debug/assertions.h"
#include "media/persist.h"
#include "sync/range_lock.h"

#include <errno.h>

#define SECOND_NS INT64_C(1000000000)

#define load_relaxed(object) atomic_load_explicit(object, memory_order_relaxed)
#define store_relaxed(object, value) atomic_store_explicit(object, value, memory_order_relaxed)
#define load_acquire(object) atomic_load_explicit(object, memory_order_acquire)
#define store_release(object, value) atomic_store_explicit(object, value, memory_order_release)

static inline void atomic_store_max(_Atomic uint32_t *maximum, uint32_t value)
{
    uint32_t current = atomic_load(maximum);
    while (current < value && !atomic_compare_exchange_weak(maximum, &current, value))
        ;
}

enum {
    LOCK_ROWS = 64
};

struct lock_counters {
    _Atomic uint64_t acquisitions;
    _Atomic uint64_t contended;
    _Atomic uint64_t waited_ns;
};

/* The totals over all files of the reservations that file/reservation.h describes. */
struct reservation_totals {
    _Atomic uint64_t file_count;
    _Atomic uint64_t data_pages;
    _Atomic uint64_t spare_pages;
    struct mutex overdraft_lock;
    uint64_t *overdraft_pages; /* charged to the pool's reserve; a BLOCK_OVERDRAFT */
};

struct shared {
    struct range_lock_config lock_config;
    /* The positive errno that every change fails with, or 0. */
    _Atomic int change_error;
    _Atomic int64_t stopped_clock_ns;
    _Atomic uint32_t snapshot_epoch;  /* 0 without snapshots; each snapshot changes it */
    _Atomic uint8_t has_shared_pages; /* nonzero if pages may be shared: see space/shares.h */
    bool has_checksum_pages;
    uint8_t access_times;     /* an enum access_times */
    arena_ref checksum_index; /* the page index of the checksum file, or 0 */
    _Alignas(CACHE_LINE) _Atomic int64_t latest_fine_ns;
    _Alignas(CACHE_LINE) _Atomic uint32_t next_id;
    _Atomic uint64_t fast_cleanings;
    _Atomic uint64_t thorough_cleanings;
    _Atomic uint64_t cleaned_log_pages;
    _Atomic uint64_t recovered_client_count;
    /* Counts the threads that hold a short reference to a file, for which cache_discard waits. */
    _Atomic uint32_t transient_references;
    _Atomic uint64_t last_log_epoch;
    _Atomic uint64_t inode_count;
    _Atomic bool has_leaked;
    _Atomic uint64_t mismatches; /* data pages whose checksum failed in every replica */
    _Alignas(CACHE_LINE) struct reservation_totals reservations;
    struct {
        _Alignas(CACHE_LINE) struct lock_counters classes[LOCK_CLASS_COUNT];
    } lock_rows[LOCK_ROWS];
};

struct file;

/* The calls from the lower layers to clients/, which manages the clients of `pmfs run`. In a client
 * only the first is set. */
struct client_hooks {
    /* Returns the operation slot of client `number`, or NULL past the last client. */
    struct operation_slot *(*get_operation_slot)(const struct engine *engine, uint32_t number);
    /* Returns the free pages of every client's page reserve to the allocator. */
    void (*recall_pages)(struct engine *engine);
    /* If a client has died inside `file`, abandons the file's locks, which ends every wait for
     * them. */
    void (*abandon_if_dead)(struct engine *engine, struct file *file);
    /* Waits until the live clients have left `file`, and recovers from the dead ones. Returns
     * -EBUSY if a client is stalled. inode_lock_exclusive calls it. */
    int (*wait_for_clients)(struct engine *engine, struct file *file);
    void (*end_leases)(struct engine *engine, uint64_t handle);
    int (*revoke_leases)(struct engine *engine, uint64_t handle);
};

struct engine {
    struct media *media;
    struct arena arena;
    _Atomic uint32_t page_count;
    bool data_checksums;
    bool is_format_2;
    struct shared *shared;
    struct space *space;
    struct slots *slots;
    struct cache *cache;
    struct directories *directories;
    struct stm *stm;
    struct shadow *shadows; /* of R-tree nodes; NULL until a tree is opened */
    uint64_t shadow_bytes;
    struct client_table *clients;        /* NULL unless clients share the engine */
    const struct client_hooks *hooks;    /* NULL unless clients share the engine */
    struct page_reserve *reserve;        /* set only in a client, where it replaces the allocator */
    struct restart_state *restart_state; /* set only in the daemon of a mount */
};

/* Returns `size_bytes` of zeroed arena memory, or NULL when the arena is full. */
static inline void *engine_alloc(const struct engine *engine, uint64_t size_bytes)
{
    arena_ref block = arena_alloc(&engine->arena, size_bytes);
    return block ? arena_at(&engine->arena, block) : NULL;
}

static inline void engine_free(const struct engine *engine, void *block, uint64_t size_bytes)
{
    arena_free(&engine->arena, arena_ref_of(&engine->arena, block), size_bytes);
}

/* Whether the `count` pages from `first_page` on are all managed by the allocator. */
bool pages_are_valid(const struct engine *engine, uint64_t first_page, uint64_t count);

/* Returns the real time at less cost than engine_get_time_ns. The result is up to one clock tick
 * older, but never precedes a time that engine_get_time_ns has returned. */
int64_t engine_get_coarse_time_ns(const struct engine *engine);
