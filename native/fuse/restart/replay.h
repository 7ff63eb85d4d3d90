/* Serves the requests that the previous daemon has left unanswered, one at a time. */
#pragma once

#include "fuse/restart/pending.h"

/* Takes ownership of `pending`. `serve` restores a request on Python's thread and serves it; it
 * gets `context`. No worker may have started. Returns how many requests have failed for ending a
 * daemon. */
int replay_requests(struct server *server, struct pending_requests *pending,
                    void (*serve)(void *context, const struct saved_request *saved), void *context);
