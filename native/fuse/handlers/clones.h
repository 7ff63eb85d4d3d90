/* FICLONE and FICLONERANGE, which the kernel does not pass to FUSE.
 *
 * A client registers the clone on its target description and then calls copy_file_range. That
 * request locks the target inode and maintains the page cache, but its length is limited to 4 GiB
 * and to an outdated size of the source. The registered length replaces it. The commit
 * removes the registration, so the client removes it only if nothing was copied. */
#pragma once

#include "fuse/lease_protocol.h"
#include "fuse/server.h"

struct clone_request {
    struct description *target;
    uint32_t thread_id;
    struct clone_range range;
};

/* Registers `range` on `target`. `thread_id` is the `pid` of the request's header. */
void clones_register(const struct server *server, struct description *target, uint32_t thread_id,
                     struct clone_range range);
void clones_unregister(struct description *target, uint32_t thread_id, struct clone_range range);
/* Returns whether a clone with the offsets of `range` is registered, and if so sets its size. */
bool clones_find(struct description *target, uint32_t thread_id, struct clone_range *range);
