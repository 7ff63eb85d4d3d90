/* Reserves space for the pages that enter the kernel's page cache, and reclaims it on ENOSPC.
 *
 * A read that fails gives the faulting process SIGBUS. file/reservation.h has the invariants.
 * A request that fails with ENOSPC while reservations exist is deferred. Python then runs an
 * *eviction pass*, in which the kernel writes back and evicts every tracked page, except
 * those of read_targets.h. */
#pragma once

#include "fuse/open_files.h"
#include "fuse/request.h"

struct server;

/* All fields are initially zero. The times are those of CLOCK_MONOTONIC. */
struct eviction_state {
    _Atomic bool is_requested;
    _Atomic int64_t completed_start_ns; /* when the last completed pass began */
    _Atomic int64_t release_ns;         /* when reservations were last released */
};

/* Reserves space for the write-back of a fill of `size` bytes at `offset` through `description`.
 * Call it after coherence_record_fill. Returns 0, or the negative result that the fill fails
 * with. */
int reserve_for_fill(struct server *server, const struct description *description, uint64_t offset,
                     uint64_t size);
/* Reserves space for the whole pages of a write that the kernel has cached. Call it before the
 * commit. Returns 0 or a negative result. */
int reserve_for_cached_write(struct server *server, struct open_file *file, uint64_t offset,
                             uint64_t size);
/* Records when the RELEASE of `description` may free reservations. Call it before that release. */
void record_reservation_release(struct server *server, const struct description *description);

/* Returns whether an eviction pass could resolve ENOSPC. */
bool server_has_reservations(const struct server *server);
/* Call after `header` has failed with ENOSPC. Returns true and requests an eviction pass if it is
 * to be deferred. `deferred_ns` is when it was first deferred, or 0. */
bool request_eviction(struct server *server, const struct fuse_in_header *header,
                      int64_t deferred_ns);
