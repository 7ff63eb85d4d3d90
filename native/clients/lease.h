/* A lease is a client's permission to use one open file. It holds no reference and no lock, and the
 * daemon can end it without the client's cooperation. */
#pragma once

#include "core/core.h"

struct lease {
    uint64_t handle;
    uint64_t epoch;
    uint32_t ino;
    uint32_t device_minor; /* of the mount; 0 unless each call must verify its descriptor */
};

/* Returns a lease on the file `handle`. The inode attributes that the caller reads afterwards stay
 * valid until the lease ends. */
struct lease lease_grant(struct engine *engine, uint64_t handle);
/* Ends the leases on the file `handle`. Operations in progress continue, unless the caller holds
 * the exclusive inode lock. */
void leases_end(struct engine *engine, uint64_t handle);
/* Ends the leases on the file `handle` before its last release, and waits for operations in
 * progress: a client may still be using a descriptor that another thread has closed. Fails as
 * inode_lock_exclusive does. */
int leases_revoke(struct engine *engine, uint64_t handle);
/* Waits for the clients' writes in progress, after coherence_stop_growth. Returns -EBUSY if a
 * client is stalled in a write that extends the file. */
int leases_wait_for_growth(struct engine *engine, uint64_t handle);
/* Does what a client cannot: cleans the log of the file `handle`, starts one if it has none, and
 * refills the reserve of `slot_number` for `requested_pages`. Returns -EINVAL for an invalid
 * slot. */
int lease_service(struct engine *engine, uint64_t handle, uint32_t slot_number,
                  uint32_t requested_pages);
