/* A cache of each descriptor's route: its lease, or the reason why its calls go to the kernel. No
 * function waits, so all are safe in signal handlers and during a fork.
 *
 * A route is invalidated before libc frees its descriptor, and none is stored until that call
 * returns. If a close bypasses the library, the daemon ends the lease before the close returns,
 * or route_detect_close detects it. */
#pragma once

#include "clients/fallback.h"
#include "clients/lease.h"

struct route {
    struct lease lease; /* zeros if there is none, except for `device_minor` during the warm-up */
    uint32_t bulk_change_count;
    uint8_t mount;
    /* Either is FALLBACK_STALE_LEASE if the next such call must request a lease. */
    uint8_t read_fallback;
    uint8_t write_fallback;
    union {
        bool appends;    /* with a lease */
        bool is_eventfd; /* without one */
    };
};

/* Whether every call on `route` goes to the kernel, without a request for a lease. */
static inline bool route_denies_lease(const struct route *route)
{
    return !route->lease.ino && route->read_fallback != FALLBACK_STALE_LEASE;
}

/* The state of a descriptor's entry before its route was looked up. */
struct route_version {
    uint64_t state;
    uint64_t bulk_state;
};

bool route_has_entry(int fd);
/* Whether `fd` has an entry, and the process has a generation and so may use it. */
bool route_is_usable(int fd);
/* Copies the cached route of `fd` into `route`, and returns whether it is valid. Always fills
 * `version`. */
bool route_find(int fd, struct route *route, struct route_version *version);
/* Returns whether `fd` has stopped referring to the inode of `route` or, if `route` awaits its
 * lease, to a regular file on its mount. It makes a system call only where the daemon cannot end a
 * lease in time: there is none yet, the close of a small reader sends no request (see
 * fuse/open_files.h), or io_uring's close frees the descriptor before it sends one. */
bool route_detect_close(int fd, const struct route *route);
/* Caches `route` for `fd`, unless the descriptor may have changed since `version` was read. */
void route_store(int fd, struct route route, struct route_version version);
/* Returns the counts of reads and of writes that session/warm_up.c keeps for `fd`. They are reset
 * when the descriptor changes. */
_Atomic int *route_get_call_counts(int fd);
void route_reset_call_counts(int fd);
/* Invalidates the route of `fd`, the result of a call that creates a descriptor. Returns `fd`,
 * which may be negative. */
int route_invalidate(int fd);

/* Each pair brackets a call that may close or change descriptors: only `fd`, or any. */
void route_begin_change(int fd);
void route_end_change(int fd);
void routes_begin_bulk_change(void);
void routes_end_bulk_change(void);
