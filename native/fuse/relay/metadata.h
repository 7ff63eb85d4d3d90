/* *Metadata requests*: those that change a name, an attribute or an extended attribute.
 *
 * Python decides each of them, on its own thread and one at a time. They bypass pyfuse3, whose
 * socket would cost more than the change: `policy.change_metadata` decodes a request in the buffer
 * into which it was read. A worker that reads one puts a copy in a queue for Python's thread. */
#pragma once

#include "fuse/workers/retry_queue.h"

struct server;

struct metadata_queue {
    struct mutex lock;
    struct deferred_list requests;
    _Atomic bool has_requests;
    _Atomic bool is_polled; /* by Python's thread, which then needs no wake-up */
    bool is_closed;
    int wake_fd;
};

void metadata_queue_init(struct metadata_queue *queue, int wake_fd);
/* Fails the queued requests and all later ones with ENOTCONN. */
void metadata_queue_close(struct metadata_queue *queue, int device_fd);
/* Adds a copy of `request`, and signals `wake_fd` unless the queue is being polled. Returns the
 * result of a handler. */
int metadata_queue_add(struct metadata_queue *queue, const struct request *request);
/* Moves the requests to `taken`, and returns whether there were any. */
bool metadata_queue_take_all(struct metadata_queue *queue, struct deferred_list *taken);
void metadata_queue_begin_polling(struct metadata_queue *queue);
/* Signals `wake_fd` if requests remain. */
void metadata_queue_end_polling(struct metadata_queue *queue);

/* Returns false also for the changes that are never applied, which pyfuse3 answers: those of
 * pmfs/fuse/events/script.py and pmfs/fuse/access_probes.py, and those in `.snapshots`. */
bool is_metadata_request(const struct server *server, const struct request *request);
/* Has Python commit the change, and replies. Returns the result of a handler. Only Python's thread
 * may call it. */
int serve_metadata_request(struct server *server, const struct request *request);
