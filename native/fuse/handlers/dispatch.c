#include "fuse/handlers/handlers.h"
#include "fuse/handlers/snapshots.h"

static int dispatch_ioctl(struct server *server, const struct request *request)
{
    if (is_sync_ioctl(request))
        return handle_sync_ioctl(server, request);
    if (is_flags_ioctl(request))
        return handle_flags_ioctl(server, request);
    return handle_lease_ioctl(server, request);
}

int dispatch_request(struct worker_context *context, struct request *request)
{
    struct server *server = context->server;
    if (is_from_event_helper(server, request))
        return REQUEST_RELAY;
    if (is_address_request(request))
        return handle_address_request(server, request);
    if (is_in_snapshot(request->header->nodeid) && !has_common_handler(request->header->opcode))
        return handle_snapshot_request(request);
    switch (request->header->opcode) {
    case FUSE_READ:
        return handle_read(server, request);
    case FUSE_WRITE:
        return handle_write(context, request);
    case FUSE_COPY_FILE_RANGE:
        return handle_copy_file_range(server, request);
    case FUSE_FALLOCATE:
        return handle_fallocate(server, request);
    case FUSE_LSEEK:
        return handle_lseek(server, request);
    case FUSE_OPEN:
        return handle_open(server, request);
    case FUSE_FLUSH:
        return handle_flush(server, request);
    case FUSE_RELEASE:
        return handle_release(server, request);
    case FUSE_GETATTR:
        return handle_getattr(server, request);
    case OPCODE_STATX:
        return handle_statx(server, request);
    case FUSE_SETATTR:
        return is_event_request(request) ? handle_event_request(server, request)
                                         : handle_setattr(server, request);
    case FUSE_LOOKUP:
        return handle_lookup(server, request);
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
        return handle_forget(server, request);
    case FUSE_OPENDIR:
        return handle_opendir(server, request);
    case FUSE_READDIR:
    case FUSE_READDIRPLUS:
        return handle_readdir(server, request);
    case FUSE_RELEASEDIR:
        return handle_releasedir(server, request);
    case FUSE_READLINK:
        return handle_readlink(server, request);
    case FUSE_STATFS:
        return handle_statfs(server, request);
    case FUSE_GETXATTR:
        return handle_getxattr(server, request);
    case FUSE_LISTXATTR:
        return handle_listxattr(server, request);
    case FUSE_IOCTL:
        return dispatch_ioctl(server, request);
    /* Only a stalled client makes a request wait for long, and it then waits in the retry queue. */
    case FUSE_INTERRUPT:
        return server_has_clients(server) ? REQUEST_RETRY : -ENOSYS;
    case FUSE_FSYNC:
    case FUSE_FSYNCDIR:
        return handle_fsync(server, request);
    default:
        return REQUEST_RELAY;
    }
}
