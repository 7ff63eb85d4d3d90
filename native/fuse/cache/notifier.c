#include "fuse/cache/notifier.h"

#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

#include "fuse/server.h"

/* FUSE has no notification for a size. But a store raises the size before it copies its data, so
 * this one announces the file's last byte, and its sender supplies an unreadable address for it. */
struct size_notification {
    struct fuse_out_header header;
    struct fuse_notify_store_out store;
};

struct inode_notification {
    struct fuse_out_header header;
    struct fuse_notify_inval_inode_out range;
};

/* The message to pmfs/fuse/write_back.py. */
struct sync_request {
    uint64_t tag, ino, offset, size;
};

/* `REPLY` of pmfs/fuse/helpers/channel.py. */
struct confirmation {
    uint64_t tag;
    int64_t result;
};

static struct size_notification build_size_notification(uint32_t ino, uint64_t size)
{
    return (struct size_notification){
        {.len = sizeof(struct size_notification) + 1, .error = FUSE_NOTIFY_STORE},
        {.nodeid = ino, .offset = size - 1, .size = 1},
    };
}

/* A negative `offset` invalidates only the attributes. */
static struct inode_notification build_inode_notification(uint32_t ino, int64_t offset,
                                                          int64_t size)
{
    return (struct inode_notification){
        {.len = sizeof(struct inode_notification), .error = FUSE_NOTIFY_INVAL_INODE},
        {.ino = ino, .off = offset, .len = size},
    };
}

void notifier_send_size(const struct server *server, uint32_t ino, uint64_t size)
{
    struct size_notification notification = build_size_notification(ino, size);
    struct iovec parts[] = {{&notification, sizeof notification}, {NULL, 1}};
    TEMP_FAILURE_RETRY(writev(server->options.device_fd, parts, 2)); /* fails with EFAULT */
}

void notifier_invalidate_attributes(const struct server *server, uint32_t ino)
{
    struct inode_notification notification = build_inode_notification(ino, -1, 0);
    TEMP_FAILURE_RETRY(write(server->options.device_fd, &notification, sizeof notification));
}

static ssize_t send_notifications(int notifier_fd, struct invalidation *invalidation)
{
    struct invalidation_action action = invalidation_get_action(invalidation);
    struct inode_notification eviction = build_inode_notification(
        invalidation->ino, (int64_t)invalidation->offset, (int64_t)invalidation->size);
    struct size_notification growth = build_size_notification(invalidation->ino, action.new_size);
    struct iovec parts[] = {
        {&invalidation->tag, sizeof invalidation->tag},
        {&eviction, action.evicts_pages ? sizeof eviction : 0},
        {&growth, action.new_size ? sizeof growth : 0},
    };
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 3};
    return sendmsg(notifier_fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
}

static ssize_t send_sync_request(int sync_fd, const struct invalidation *invalidation)
{
    struct sync_request request = {invalidation->tag, invalidation->ino, invalidation->offset,
                                   invalidation->size};
    return send(sync_fd, &request, sizeof request, MSG_DONTWAIT | MSG_NOSIGNAL);
}

/* Stops at a full socket. A confirmation is then certain to come, and the rest is sent after it. */
static void send_ready(struct server *server)
{
    struct invalidation_queue *queue = &server->invalidations;
    for (struct invalidation *entry = NULL; (entry = invalidations_find_ready(queue, entry));) {
        ssize_t result = entry->cause == CAUSE_SYNC
                             ? send_sync_request(server->options.sync_fd, entry)
                             : send_notifications(server->options.notifier_fd, entry);
        if (result < 0)
            return;
        invalidations_mark_sent(queue, entry);
    }
}

int notifier_submit(struct server *server, struct invalidation *invalidation,
                    struct saved_request *request)
{
    if (request && request->has_reply) {
        request->invalidation = (__typeof__(request->invalidation)){
            invalidation->cause, invalidation->ino,           invalidation->offset,
            invalidation->size,  invalidation->old_file_size, invalidation->new_file_size};
        block_publish(request, BLOCK_REQUEST);
    }
    mutex_lock(&server->invalidations.lock);
    invalidation->request = request;
    invalidations_submit(&server->invalidations, invalidation);
    send_ready(server);
    mutex_unlock(&server->invalidations.lock);
    return REQUEST_HANDLED;
}

void notifier_resubmit(struct server *server, struct saved_request *request)
{
    struct invalidation parameters = {
        .cause = request->invalidation.cause,
        .ino = request->invalidation.ino,
        .offset = request->invalidation.offset,
        .size = request->invalidation.size,
        .old_file_size = request->invalidation.old_file_size,
        .new_file_size = request->invalidation.new_file_size,
    };
    notifier_submit(server, invalidations_add(&server->invalidations, parameters), request);
}

static struct invalidation *add_range(struct server *server, enum invalidation_cause cause,
                                      uint32_t ino, uint64_t offset, uint64_t size)
{
    return invalidations_add(
        &server->invalidations,
        (struct invalidation){.cause = cause, .ino = ino, .offset = offset, .size = size});
}

int notifier_evict(struct server *server, enum invalidation_cause cause, uint32_t ino,
                   uint64_t offset, uint64_t size, struct saved_request *request)
{
    ASSERT(cause == CAUSE_EVICTION || cause == CAUSE_CHANGE || cause == CAUSE_LOSS);
    return notifier_submit(server, add_range(server, cause, ino, offset, size), request);
}

int notifier_sync(struct server *server, const struct request *request, uint32_t ino,
                  uint64_t offset, uint64_t size)
{
    ASSERT(!request->progress.is_synced);
    return notifier_submit(server, add_range(server, CAUSE_SYNC, ino, offset, size),
                           request_save(request));
}

void notifier_resend(struct server *server)
{
    mutex_lock(&server->invalidations.lock);
    invalidations_resubmit_sent(&server->invalidations);
    send_ready(server);
    mutex_unlock(&server->invalidations.lock);
}

/* After an `error`, `saved` fails with it and is not served again. */
static void complete_sync(struct saved_request *saved, int error)
{
    saved->progress.is_synced = true;
    if (error) {
        saved->has_reply = true;
        saved->reply = (struct short_reply){.kind = REPLY_STATUS, .error = error};
    }
}

struct invalidation *notifier_collect(struct server *server)
{
    struct invalidation_queue *queue = &server->invalidations;
    mutex_lock(&queue->lock);
    struct confirmation confirmation;
    while (recv(server->options.notifier_fd, &confirmation, sizeof confirmation, MSG_DONTWAIT) >
           0) {
        invalidations_confirm(queue, confirmation.tag, (int)confirmation.result);
        send_ready(server);
    }
    struct invalidation *confirmed = invalidations_take_confirmed(queue);
    mutex_unlock(&queue->lock);
    if (confirmed && confirmed->cause == CAUSE_SYNC)
        complete_sync(confirmed->request, confirmed->error);
    return confirmed;
}
