/* Performs the size transitions of coherence/coherence.h: takes their lock, waits for clients, and
 * sends the notifications that they return. */
#pragma once

#include "fuse/server.h"

/* Lets clients extend `file`. Returns false if some description of it has no size lease. */
bool size_allow_growth(struct open_file *file);
/* Stops clients from extending `file`, and waits for their writes. Returns 0, or
 * RESULT_CLIENT_STALLED while a client is stalled in an extending write. That client has the size
 * notified before its call returns, which is early enough for a reader. A writer must wait, since
 * the kernel would put its append at the old size. */
int size_stop_growth(struct server *server, struct open_file *file);
/* size_stop_growth for a caller that holds the open file's lock. */
int size_stop_growth_locked(struct engine *engine, struct open_file *file);

void size_acquire_lease(struct description *description);
/* Revokes the size lease of `description`, and returns the result of size_stop_growth. Does nothing
 * for SIZE_LEASE_NONE. */
int size_revoke_lease(struct server *server, struct description *description);

/* Call after a change whose reply does not give the kernel the new size of `file`. That reply must
 * be sent with size_notify_and_reply. */
void size_require_notification(struct open_file *file);
/* Sends `reply` once the kernel has the size of `file`. Returns REQUEST_HANDLED. */
int size_notify_and_reply(struct server *server, const struct request *request,
                          struct open_file *file, struct short_reply reply);

/* Notifies the size before a GETATTR or STATX is answered, if that is needed. Returns true if
 * `request` has been saved, to be served again. Otherwise stores the largest
 * size that the reply may report in `*max_size`. */
bool size_defer_getattr(struct server *server, const struct request *request, uint64_t *max_size);
/* Returns the size to report in the attributes of `ino`, whose size in the engine is `file_size`.
 * Makes the kernel discard the attributes if they could change its size. */
uint64_t size_prepare_attributes(struct server *server, uint32_t ino, uint64_t file_size);

/* Call before the reply to a SETATTR or LINK is filled in, since the kernel applies its size even
 * after a larger one. Ends the leases of `ino`, and no client gets another before that reply. */
void size_record_inode_change(struct server *server, uint32_t ino);
/* A size notification that took effect after the reply to a truncation would undo the truncation in
 * the kernel. If one above `size` is pending, this puts the reply to the SETATTR `unique` in the
 * retry queue as a GETATTR, and returns true. */
bool size_defer_setattr_reply(struct server *server, uint64_t unique, uint32_t ino, uint64_t size);
/* Returns whether the GETATTR `request` is such a reply, and must be retried again. */
bool size_must_retry_setattr_reply(struct server *server, const struct request *request,
                                   uint64_t size);
