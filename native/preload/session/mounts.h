/* The mounts whose pool, arena and client slots this process has mapped. A child of a fork keeps
 * them. The functions that read those mappings need a pool section (see sections.h) and the rights
 * of protection_key.h.
 *
 * Each daemon of a mount has its own token and its own entry, whose number is reused after the
 * daemon has ended. A number from a route or from mount_ensure_attached is valid until the end of
 * the pool section in which it was obtained, or until the same thread calls
 * mount_ensure_attached or mounts_retire. */
#pragma once

#include "clients/client.h"
#include "fuse/lease_protocol.h"
#include "preload/fd/routes.h"
#include "preload/libc/span.h"

/* The state of one thread on one mount. */
struct client_thread {
    _Alignas(CACHE_LINE) struct client client;
    char *stack_top;     /* see engine_stack.h */
    void *_Atomic owner; /* identifies the thread; NULL once it has released the slot */
    uint64_t token;      /* of the daemon */
    uint32_t slot_number;
    struct slot_claim claim;
    uint32_t backoff_calls; /* fallbacks to go before the daemon is asked to remove their cause */
    /* The process's generation while the thread may hold the engine's locks, and otherwise 0. */
    _Atomic uint64_t active_generation;
};

/* Returns FALLBACK_NONE if a mount is attached or may be attached, so that a lease is worth
 * requesting. */
enum fallback mounts_check_attachable(void);
/* Doubles the number of calls for which mounts_check_attachable fails, after a failed attach. */
void mounts_delay_next_attach(void);
/* Attaches the mount that issued `grant`, unless it is attached, and stores its index in
 * `number`. FALLBACK_UNMAPPED can also mean that the daemon has ended since the grant. */
enum fallback mount_ensure_attached(const struct lease_grant *grant, uint8_t *number);
/* Returns the lease key of the mount that has `token`, or else of the one used last. The key is 0
 * while the mount is detached. Needs no pool section. */
uint64_t mounts_get_lease_key(uint64_t token);
/* Returns the calling thread's state on mount `number`, and acquires a client slot on first use.
 * Returns NULL if no slot is available, or if the program has overwritten the slot's mutex. */
struct client_thread *mount_get_thread(uint8_t number);
/* Returns the last result of mount_get_thread in this thread and generation, or NULL if there is
 * none or its daemon has been retired. */
struct client_thread *mount_get_last_thread(void);
/* Returns a number that changes whenever a daemon moves an append on the mount of `fd`. It is new
 * at each call unless `fd` has a route to a daemon that is serving. */
uint64_t mount_count_moved_appends(int fd);
/* Whether `route` had a lease that has ended, so that its fields may be outdated. */
bool mount_has_ended_lease(const struct route *route);
/* Whether the leased file of `route` is mapped directly for writing, or has pages in the kernel's
 * cache. */
bool mount_has_stores_to_flush(const struct route *route);
/* Whether the pool of `route`, whose lease must be valid, rejects changes, as a removed pool
 * does. */
bool mount_rejects_changes(const struct route *route);
/* Handles a SIGBUS at `address`. Returns false unless that is in the library's mapping of a
 * pool. */
bool mounts_handle_fault(void *address, int signal_code);
/* Whether `span` overlaps memory that has the protection key. Needs no rights. */
bool mounts_overlap_protected(struct span span);
/* Whether any thread of this process may hold the engine's locks. */
bool mounts_have_active_calls(void);
/* Stores in `span` the library's mapping number `index`, over all mounts. Returns false past the
 * last. */
bool mounts_get_span(uint32_t index, struct span *span);
/* Unmaps the pools of daemons that have ended, releases the calling thread's slots in their tables,
 * and frees the entries that no thread can still use. */
void mounts_retire(void);
/* Frees this process's client slots and unmaps every mount. The caller must have called
 * pool_sections_suspend. */
void mounts_detach(void);
