/* Performs the invalidations of coherence/invalidations.h, and sends the other notifications.
 *
 * A notification about pages can block, and a thread that is blocked in one cannot be killed. So it
 * goes to the *notifier*, another process, with a tag that comes back when the kernel is done. */
#pragma once

#include "coherence/invalidations.h"
#include "fuse/request.h"

struct server;

/* Submits the held `invalidation`, which takes ownership of `request`. That may be NULL. Since the
 * reply can follow at once, the caller must not use the request's handle afterwards. Returns
 * REQUEST_HANDLED. */
int notifier_submit(struct server *server, struct invalidation *invalidation,
                    struct saved_request *request);
/* Submits the invalidation that the reply of `request` was waiting for in the previous daemon. */
void notifier_resubmit(struct server *server, struct saved_request *request);
/* Has the kernel write back and evict the pages of a range of `ino`; otherwise as notifier_submit.
 */
int notifier_evict(struct server *server, enum invalidation_cause cause, uint32_t ino,
                   uint64_t offset, uint64_t size, struct saved_request *request);
/* Has the kernel write back the dirty pages of a range of `ino`, or of all files if `ino` is 0.
 * `request` is then served again with `is_synced` set, or fails with the error of the write-back.
 * Returns REQUEST_HANDLED. */
int notifier_sync(struct server *server, const struct request *request, uint32_t ino,
                  uint64_t offset, uint64_t size);

/* Sends every unconfirmed invalidation again, after the notifier has been restarted. */
void notifier_resend(struct server *server);
/* Reads the confirmations that have arrived. Returns a confirmed invalidation or NULL. The caller
 * resumes its request, and calls invalidation_free. */
struct invalidation *notifier_collect(struct server *server);

/* These two write to the FUSE device from the calling thread. */

/* Raises the kernel's size of `ino` to `size`. Only a SIZE_ACTION_SEND allows this call. */
void notifier_send_size(const struct server *server, uint32_t ino, uint64_t size);
/* Makes the kernel discard its cached attributes of `ino`, and those of each reply in progress. */
void notifier_invalidate_attributes(const struct server *server, uint32_t ino);
