/* The daemon's side of fuse/lease_protocol.h, which the clients of `pmfs run` use. */
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "clients/slots.h"
#include "fuse/cache/size.h"
#include "fuse/handlers/clones.h"
#include "fuse/handlers/direct_mappings.h"
#include "fuse/handlers/handlers.h"
#include "fuse/lease_protocol.h"

static bool has_lease_key(const struct server *server, const struct lease_request *arguments)
{
    return arguments->lease_key == server->engine->clients->lease_key;
}

static bool requires_lease_key(enum lease_action action)
{
    return action == LEASE_SERVICE || action == LEASE_GROW || action == LEASE_UNCACHE ||
           action == LEASE_BEGIN_LONG_WRITE;
}

static bool requires_same_build(enum lease_action action)
{
    return action == LEASE_GET || action == LEASE_PROBE || requires_lease_key(action);
}

static int grant_lease(struct server *server, const struct open_file *file,
                       struct lease_grant *grant)
{
    const struct workers_policy *policy = &server->options.policy;
    grant->lease = lease_grant(server->engine, file->handle);
    /* The kernel may have attributes from before the file was opened for writing. */
    notifier_invalidate_attributes(server, file->ino);
    struct inode_record inode;
    int error = inode_peek(server->engine, grant->lease.ino, &inode);
    grant->is_privileged =
        error || inode.mode & (S_ISUID | S_ISGID) ||
        (inode.attributes.head_page && policy->has_capabilities(policy->context, grant->lease.ino));
    return error;
}

static int serve_slot(struct server *server, const struct open_file *file,
                      const struct lease_request *arguments)
{
    if (arguments->token != server->engine->clients->token)
        return -ESTALE; /* the client has guessed the mount, or another thread reused the number */
    return lease_service(server->engine, file->handle, arguments->slot_number,
                         arguments->requested_pages);
}

/* For a write, it also performs the LEASE_GROW and LEASE_SERVICE that would follow at once. */
static int get_lease(struct server *server, const struct request *request,
                     struct description *description, const struct lease_request *arguments,
                     struct lease_grant *grant)
{
    grant->token = server->engine->clients->token;
    strncpy(grant->daemon_address, server->options.daemon_address, DAEMON_ADDRESS_BYTES - 1);
    if (!has_lease_key(server, arguments))
        return 0;
    struct open_file *file = description->file;
    int error = grant_lease(server, file, grant);
    if (error)
        return error;
    if (description->block->is_small_reader)
        grant->lease.device_minor = minor(server->options.mount_device);
    if (arguments->is_private)
        size_acquire_lease(description);
    if (!arguments->is_for_write || !description->state.is_writable || grant->is_privileged)
        return 0;
    struct client_descriptor writer = {request->header->pid, (uint32_t)arguments->process_id,
                                       arguments->fd};
    grant->lacks_events = !modifications_add(server, description, writer);
    if (grant->lacks_events)
        return 0;
    bool is_empty = !file_get_size(server->engine, file->handle);
    bool may_grow = (is_empty || coherence_needs_size_notifications(&file->coherence)) &&
                    size_allow_growth(file);
    if (may_grow || !is_empty)
        serve_slot(server, file, arguments);
    return 0;
}

/* Replies with `message`, unless `error` is set. */
static int reply_with_message(const struct request *request, int error,
                              const union lease_message *message)
{
    if (error)
        return error;
    struct {
        struct fuse_ioctl_out out;
        union lease_message message;
    } reply = {.message = *message};
    return reply_with_data(request, &reply, sizeof reply);
}

/* Submits the eviction of `file`, after which `request` is served again with its `fill_token`. */
static int begin_uncaching(struct server *server, const struct request *request,
                           struct open_file *file)
{
    uint64_t fill_token = coherence_begin_uncaching(&file->coherence, monotonic_ns());
    if (!fill_token)
        return -EAGAIN;
    struct saved_request *saved = request_save(request);
    saved->progress.fill_token = fill_token;
    return notifier_evict(server, CAUSE_EVICTION, file->ino, 0, FILE_MAX_BYTES, saved);
}

/* Returns 0 if the caller may perform the action, and else a negative errno. */
static int check_caller(struct server *server, const struct fuse_in_header *header,
                        const struct lease_request *arguments)
{
    const struct workers_policy *policy = &server->options.policy;
    bool is_allowed;
    if (arguments->action == LEASE_RELEASE_SIZE || arguments->action == LEASE_GET_APPEND_END)
        is_allowed = true; /* these grant nothing */
    else if (header->uid != FUSE_INVALID_UIDGID)
        is_allowed = header->uid == geteuid();
    else /* only the daemon's own user is ever given the key, so it saves the call of Python */
        is_allowed =
            has_lease_key(server, arguments) || policy->is_own_user(policy->context, header->pid);
    if (!is_allowed)
        return -EPERM;
    if (arguments->build != PMFS_BUILD &&
        (requires_same_build(arguments->action) || arguments->version != RESTART_STATE_VERSION))
        return -EPROTO;
    return requires_lease_key(arguments->action) && !has_lease_key(server, arguments) ? -EPERM : 0;
}

int handle_lease_ioctl(struct server *server, const struct request *request)
{
    const struct fuse_ioctl_in *in = request_get_arguments(request);
    /* Every isatty() fails here too. */
    if (in->cmd != LEASE_IOCTL || in->in_size != sizeof(union lease_message) ||
        in->flags & FUSE_IOCTL_DIR || !server_has_clients(server) ||
        is_in_snapshot(request->header->nodeid))
        return -ENOTTY;
    const struct lease_request *arguments = (const void *)(in + 1);
    int error = check_caller(server, request->header, arguments);
    if (error)
        return error;
    struct description *description = get_description(server, in->fh);
    struct open_file *file = description->file;
    union lease_message message = {.bytes = {0}};
    switch (arguments->action) {
    case LEASE_GET:
        error = get_lease(server, request, description, arguments, &message.grant);
        break;
    case LEASE_SERVICE:
        error = serve_slot(server, file, arguments);
        break;
    case LEASE_END:
        leases_end(server->engine, file->handle);
        break;
    case LEASE_GROW:
        size_acquire_lease(description);
        error = description->state.is_writable && size_allow_growth(file) ? 0 : -EAGAIN;
        break;
    case LEASE_UNCACHE:
        if (!request->progress.fill_token)
            return begin_uncaching(server, request, file);
        error =
            coherence_end_uncaching(&file->coherence, request->progress.fill_token) ? 0 : -EAGAIN;
        break;
    case LEASE_RELEASE_SIZE:
        if (size_revoke_lease(server, description) && description->state.is_writable)
            return REQUEST_RETRY;
        coherence_complete_lease_release(&description->state);
        description->block->has_size_lease = description->state.size_lease != SIZE_LEASE_NONE;
        __attribute__((fallthrough));
    case LEASE_NOTIFY_SIZE:
        return size_notify_and_reply(server, request, file,
                                     (struct short_reply){.kind = REPLY_IOCTL});
    case LEASE_GET_APPEND_END:
        message.append_end = description->block->moved_append_end;
        break;
    case LEASE_BEGIN_LONG_WRITE:
        error = open_files_begin_long_write(description) ? 0 : -EAGAIN;
        break;
    case LEASE_END_LONG_WRITE:
        description->block->is_in_long_write = false;
        break;
    case LEASE_REGISTER_CLONE:
        if (!server->engine->is_format_2)
            return -EOPNOTSUPP;
        /* A restart can repeat this request. */
        clones_unregister(description, request->header->pid, arguments->clone);
        clones_register(server, description, request->header->pid, arguments->clone);
        break;
    case LEASE_UNREGISTER_CLONE:
        clones_unregister(description, request->header->pid, arguments->clone);
        break;
    case LEASE_DESCRIBE:
        describe_file(server, description, &message.info);
        break;
    case LEASE_PROBE:
        break;
    default:
        error = -EINVAL;
    }
    return reply_with_message(request, error, &message);
}
