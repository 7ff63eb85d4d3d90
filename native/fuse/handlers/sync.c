/* fsync and syncfs. Each write is durable when it is answered, so only mapped stores remain. */
#include "file/cache.h"
#include "fuse/handlers/handlers.h"
#include "fuse/sync_protocol.h"
#include "media/host.h"

static bool detect_pool_removal(const struct server *server)
{
    host_check_removal(server->engine->media);
    return __atomic_load_n(&server->engine->media->is_removed, __ATOMIC_RELAXED);
}

/* The kernel has written back its own dirty pages before it sends FSYNC. */
int handle_fsync(struct server *server, const struct request *request)
{
    if (detect_pool_removal(server))
        return -EIO;
    if (request->header->opcode == FUSE_FSYNCDIR)
        return reply_with_status(request, 0);
    const struct fuse_fsync_in *in = request_get_arguments(request);
    uint64_t handle = get_description(server, in->fh)->file->handle;
    bool has_stores = file_from_handle(server->engine, handle)->stores.page_count;
    return reply_with_status(
        request, has_stores ? file_flush_pinned(server->engine, handle, 0, FILE_MAX_PAGES) : 0);
}

bool is_sync_ioctl(const struct request *request)
{
    const struct fuse_ioctl_in *in = request_get_arguments(request);
    return in->cmd == SYNC_IOCTL;
}

int handle_sync_ioctl(struct server *server, const struct request *request)
{
    /* Each page that can be dirty is tracked, so without reservations there is none. */
    if (server_has_reservations(server) && !request->progress.is_synced)
        return notifier_sync(server, request, 0, 0, 0);
    return cache_flush_mapped_files(server->engine) || detect_pool_removal(server)
               ? -EIO
               : reply_with_short(request, (struct short_reply){.kind = REPLY_IOCTL});
}
