/* The descriptions that clients have written through since their last IN_MODIFY event.
 *
 * A client requests a lease before it writes, so each write lease implies a change. The event ends
 * the file's leases, and the next write therefore requests another. Nothing is polled, and a write
 * has no extra cost.
 *
 * The kernel raises the event for a call that sets the mtime to EVENT_MTIME_SECONDS, which the
 * daemon does not apply. A client makes that call before it closes a file. Otherwise
 * pmfs/fuse/events/writes.py has the event helper make it, through an O_PATH descriptor that is
 * open only from the lease until the event. A FLUSH waits for that, so IN_CLOSE_WRITE follows the
 * event, and no descriptor keeps a closed file's mount busy.
 *
 * A new daemon opens the O_PATH descriptors of the pending events again, through the clients' own.
 * An event is lost if its client has exited by then, or has closed the file without libc. */
#pragma once

#include <sys/queue.h>

#include "fuse/open_files.h"
#include "fuse/request.h"

struct server;

struct modifications {
    struct mutex lock;
    _Atomic uint32_t count;
    bool is_python_awake; /* so `modified_fd` need not be signalled for a new entry */
    LIST_HEAD(, modification) pending;
};

/* Records that `writer`, a descriptor of `description`, has been granted a write lease. Returns
 * false if no event could be raised, so that the client's writes must go through the kernel. */
bool modifications_add(struct server *server, struct description *description,
                       struct client_descriptor writer);
/* Restores the pending event of the previous daemon's `description`, if it has one. It is raised
 * only after workers_reopen_modifications. */
void modifications_restore(struct server *server, struct description *description);
/* Returns whether the SETATTR `request` only raises an event. */
bool is_event_request(const struct request *request);
/* Replies to such a request with the unchanged attributes. Returns the result of a handler. */
int handle_event_request(struct server *server, const struct request *request);
/* Requests the pending event of the description that `request` flushes, and records its number in
 * `request->progress`. Returns true if the FLUSH must be retried until that event has been
 * raised. */
bool modifications_defer_flush(struct server *server, struct request *request);
/* Call before the RELEASE of `description`. */
void modifications_remove(struct server *server, struct description *description);
/* Requires that the workers have stopped. */
void modifications_remove_all(struct server *server);
