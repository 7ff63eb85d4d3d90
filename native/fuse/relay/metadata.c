#include "fuse/relay/metadata.h"

#include <errno.h>
#include <sys/eventfd.h>

#include "fuse/cache/size.h"
#include "fuse/handlers/attributes.h"
#include "fuse/handlers/lookup.h"
#include "fuse/relay/relay.h"
#include "fuse/restart/committed.h"

void metadata_queue_init(struct metadata_queue *queue, int wake_fd)
{
    *queue = (struct metadata_queue){.wake_fd = wake_fd};
    TAILQ_INIT(&queue->requests);
}

void metadata_queue_close(struct metadata_queue *queue, int device_fd)
{
    mutex_lock(&queue->lock);
    queue->is_closed = true;
    mutex_unlock(&queue->lock);
    struct deferred_list queued;
    if (!metadata_queue_take_all(queue, &queued))
        return;
    struct deferred_request *copy;
    TAILQ_FOREACH (copy, &queued, link) {
        struct request request = {.device_fd = device_fd, .header = copy->request->header};
        reply_with_status(&request, -ENOTCONN);
    }
    deferred_list_free(&queued);
}

int metadata_queue_add(struct metadata_queue *queue, const struct request *request)
{
    struct deferred_request *copy = deferred_request_create(request, NULL);
    mutex_lock(&queue->lock);
    if (queue->is_closed) {
        mutex_unlock(&queue->lock);
        deferred_request_free(copy);
        return -ENOTCONN;
    }
    TAILQ_INSERT_TAIL(&queue->requests, copy, link);
    /* This thread or metadata_queue_end_polling sees the sequentially consistent store of the
     * other. */
    bool is_first = !atomic_exchange(&queue->has_requests, true);
    mutex_unlock(&queue->lock);
    if (is_first && !queue->is_polled)
        eventfd_write(queue->wake_fd, 1);
    return REQUEST_HANDLED;
}

bool metadata_queue_take_all(struct metadata_queue *queue, struct deferred_list *taken)
{
    if (!queue->has_requests)
        return false;
    TAILQ_INIT(taken);
    mutex_lock(&queue->lock);
    TAILQ_CONCAT(taken, &queue->requests, link);
    queue->has_requests = false;
    mutex_unlock(&queue->lock);
    return true;
}

void metadata_queue_begin_polling(struct metadata_queue *queue)
{
    queue->is_polled = true;
}

void metadata_queue_end_polling(struct metadata_queue *queue)
{
    queue->is_polled = false;
    if (queue->has_requests)
        eventfd_write(queue->wake_fd, 1);
}

bool is_metadata_request(const struct server *server, const struct request *request)
{
    const struct fuse_in_header *header = request->header;
    if (is_in_snapshot(header->nodeid) || is_from_event_helper(server, request))
        return false;
    switch (header->opcode) {
    case FUSE_MKNOD:
    case FUSE_MKDIR:
    case FUSE_UNLINK:
    case FUSE_RMDIR:
    case FUSE_RENAME:
    case FUSE_RENAME2:
    case FUSE_CREATE:
    case OPCODE_TMPFILE:
    case FUSE_SYMLINK:
    case FUSE_LINK:
    case FUSE_SETATTR:
    case FUSE_SETXATTR:
    case FUSE_REMOVEXATTR:
        return true;
    default:
        return false;
    }
}

static int reply_with_attributes(struct server *server, const struct request *request)
{
    uint32_t ino = request_get_ino(request);
    struct fuse_attr_out out = {0};
    size_record_inode_change(server, ino);
    if (read_attributes(server, ino, UINT64_MAX, &out))
        return -EIO;
    if (size_defer_setattr_reply(server, request->header->unique, ino, out.attr.size))
        return REQUEST_HANDLED;
    return reply_with_data(request, &out, sizeof out);
}

static int reply_with_entry(struct server *server, const struct request *request,
                            struct metadata_result result)
{
    struct {
        struct fuse_entry_out entry;
        struct fuse_open_out open;
    } out = {.entry.entry_valid = get_entry_timeout(server, request_get_ino(request))};
    if (!result.fuse_handle)
        size_record_inode_change(server, result.ino);
    if (acquire_entry(server, result.ino, &out.entry)) {
        if (result.fuse_handle)
            open_files_release(&server->open_files, result.fuse_handle);
        return -EIO;
    }
    if (!result.fuse_handle)
        return reply_with_data(request, &out.entry, sizeof out.entry);
    get_description(server, result.fuse_handle)->block->opener = request->header->unique;
    out.open.fh = result.fuse_handle;
    out.open.open_flags = choose_open_flags(server, result.fuse_handle);
    /* No write to a new file can have begun, so the kernel may cache these attributes, and needs no
     * GETATTR during the open. */
    out.entry.attr_valid = server->options.cache_seconds;
    return reply_with_data(request, &out, sizeof out);
}

static int change_metadata(struct server *server, const struct request *request,
                           struct metadata_result *result)
{
    const struct workers_policy *policy = &server->options.policy;
    int error = request_has_committed(request) ? recover_metadata_result(server, request, result)
                                               : REQUEST_RELAY;
    if (error != REQUEST_RELAY)
        return error;
    begin_metadata_change(request);
    error = policy->change_metadata(policy->metadata_context, request->header, result);
    witness_end();
    return error;
}

int serve_metadata_request(struct server *server, const struct request *request)
{
    uint32_t opcode = request->header->opcode;
    struct metadata_result result = {0};
    int error = change_metadata(server, request, &result);
    server->python_epoch++;
    if (error == RESULT_CLIENT_STALLED && !can_request_stall(server, opcode))
        return reply_with_status(request, error);
    /* The caller may retry the request after these errors, so no later step returns them. */
    if (error)
        return error;
    if (opcode == FUSE_SETATTR)
        return reply_with_attributes(server, request);
    return result.ino ? reply_with_entry(server, request, result) : reply_with_status(request, 0);
}
