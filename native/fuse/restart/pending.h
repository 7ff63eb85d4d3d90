/* Finds the requests that the previous daemon has read and not answered.
 *
 * A worker reads each request into the restart state, and a request that outlives that buffer has a
 * copy there. Nothing records the reply: the kernel knows which requests it still waits for. */
#pragma once

#include "fuse/server.h"

struct pending_requests {
    struct saved_request **requests; /* one copy of each, in the order of `unique` */
    uint64_t count;
};

/* Fills in `pending`, and frees every other BLOCK_REQUEST. The caller frees the array. */
void pending_requests_collect(struct pending_requests *pending, const struct server *server);
/* Returns whether the kernel has or will get the handle that the request `opener` has created. */
bool pending_requests_keep_handle(const struct pending_requests *pending, uint64_t opener);
