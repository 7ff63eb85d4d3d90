#include "fuse/relay/relay.h"

#include <errno.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "fuse/cache/size.h"
#include "fuse/handlers/attributes.h"
#include "fuse/handlers/lookup.h"
#include "fuse/workers/polling.h"

/* The marks in `unique`. The kernel counts its requests from 0, and never reaches these bits. */
#define MARK_OPENS_FILE (UINT64_C(1) << 63)
#define MARK_HAS_ENTRY (UINT64_C(1) << 59)
#define MARK_MAY_STALL (UINT64_C(1) << 61)
#define MARK_MAY_EVICT (UINT64_C(1) << 58)
#define ALL_MARKS (MARK_OPENS_FILE | MARK_HAS_ENTRY | MARK_MAY_STALL | MARK_MAY_EVICT)

void relay_init(struct server *server)
{
    server->relayed_count = 1; /* the forged INIT */
}

void relay_shut_down(struct server *server)
{
    shutdown(server->options.relay_fd, SHUT_WR);
}

bool relay_poll_request(const struct server *server, int pyfuse3_fd)
{
    return server->relayed_count && poll_readable(pyfuse3_fd);
}

static int send_request(const struct worker_context *context, const struct request *request,
                        uint64_t marks)
{
    const struct workers_options *options = &context->server->options;
    struct fuse_in_header header = *request->header;
    struct iovec parts[] = {{&header, sizeof header},
                            {request_get_arguments(request), header.len - sizeof header}};
    header.unique |= marks;
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    int flags = MSG_NOSIGNAL | (context->is_python ? MSG_DONTWAIT : 0);
    if (TEMP_FAILURE_RETRY(sendmsg(options->relay_fd, &message, flags)) >= 0)
        return REQUEST_HANDLED;
    if (errno == EAGAIN)
        return REQUEST_RETRY;
    if (errno == EPIPE || errno == ECONNRESET) /* the daemon is shutting down */
        return -ENOTCONN;
    dprintf(STDERR_FILENO, "pmfs: cannot relay FUSE opcode %u to pyfuse3: %m\n", header.opcode);
    return -EIO;
}

bool can_request_stall(const struct server *server, uint32_t opcode)
{
    /* Copying a file for a snapshot needs its inode lock, as truncating does. */
    return server_has_clients(server) &&
           (opcode == FUSE_SETATTR || server->engine->shared->snapshot_epoch);
}

static uint64_t choose_marks(const struct server *server, const struct request *request)
{
    uint32_t opcode = request->header->opcode;
    bool has_entry = opcode == FUSE_MKNOD || opcode == FUSE_MKDIR ||
                     (opcode == FUSE_LOOKUP && is_from_event_helper(server, request));
    return (has_entry ? MARK_HAS_ENTRY : 0) | (opcode == FUSE_OPEN ? MARK_OPENS_FILE : 0) |
           (can_request_stall(server, opcode) ? MARK_MAY_STALL : 0) |
           (server_has_reservations(server) ? MARK_MAY_EVICT : 0);
}

int relay_request(struct worker_context *context, const struct request *request,
                  const struct deferred_request *previous)
{
    struct server *server = context->server;
    uint64_t unique = request->header->unique, marks = choose_marks(server, request);
    retry_queue_save_relayed(&server->retry_queue, request, previous);
    server->relayed_count++;
    int result = send_request(context, request, marks);
    if (result != REQUEST_HANDLED) {
        server->relayed_count--;
        retry_queue_complete_relayed(&server->retry_queue, unique, false);
    }
    return result;
}

/* Fills in the parts of the successful reply `header` that Python leaves out. Returns 0 or a
 * negative errno. */
static int complete_reply(struct server *server, struct fuse_out_header *header, uint64_t marks)
{
    if (marks & MARK_OPENS_FILE) {
        struct fuse_open_out *out = (void *)(header + 1);
        get_description(server, out->fh)->block->opener = header->unique;
        out->open_flags = choose_open_flags(server, out->fh);
    }
    struct fuse_entry_out *entry = (void *)(header + 1);
    if (!(marks & MARK_HAS_ENTRY) || is_in_snapshot(entry->nodeid))
        return 0;
    size_record_inode_change(server, (uint32_t)entry->nodeid);
    return acquire_entry(server, (uint32_t)entry->nodeid, entry);
}

void relay_reply(struct server *server, void *buffer)
{
    struct fuse_out_header *header = buffer;
    if (!server->relayed_count)
        return;
    ssize_t size = recv(server->options.relay_fd, buffer, RELAY_MESSAGE_BYTES, MSG_DONTWAIT);
    if (size < (ssize_t)sizeof *header)
        return;
    server->relayed_count--;
    uint64_t marks = header->unique & ALL_MARKS;
    header->unique -= marks;
    if (!header->error && complete_reply(server, header, marks))
        *header = (struct fuse_out_header){sizeof *header, -EIO, header->unique};
    bool is_deferred = marks & MARK_MAY_STALL && header->error == RESULT_CLIENT_STALLED;
    if (marks & MARK_MAY_EVICT && header->error == -ENOSPC) {
        const struct deferred_request *copy =
            retry_queue_find_relayed(&server->retry_queue, header->unique);
        is_deferred = request_eviction(server, copy->request->header, copy->first_deferred_ns);
    }
    if (!is_deferred && write(server->options.device_fd, buffer, header->len) < 0 &&
        errno != ENOENT && errno != ENODEV)
        dprintf(STDERR_FILENO, "pmfs: cannot write the reply of pyfuse3 to request %llu: %m\n",
                (unsigned long long)header->unique);
    retry_queue_complete_relayed(&server->retry_queue, header->unique, is_deferred);
}
