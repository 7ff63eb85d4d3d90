/* WRITE, which is a direct write, a write through the page cache, or a write-back. */
#include <fcntl.h>
#include <unistd.h>

#include "fuse/cache/size.h"
#include "fuse/handlers/change.h"
#include "fuse/handlers/handlers.h"
#include "fuse/handlers/privileges.h"

enum {
    FAILED_WRITE_EVICTION_TIMEOUT_MS = 20
};

/* The kernel may keep the bytes of a failed write in its cache. It may also keep a page locked
 * until the reply, and cannot evict that page before, so the wait has a short timeout. */
static void evict_failed_write(struct server *server, const struct change *write)
{
    uint32_t ino = write->file->ino;
    uint64_t offset = write->range.offset, size = write->range.size;
    notifier_evict(server, CAUSE_CHANGE, ino, offset, size, NULL);
    for (int elapsed_ms = 0;
         elapsed_ms < FAILED_WRITE_EVICTION_TIMEOUT_MS &&
         invalidations_has_overlap(&server->invalidations, CAUSE_CHANGE, ino, offset, size);
         elapsed_ms++)
        usleep(1000);
}

/* The kernel has stored the same bytes in its cache, where a whole page needs no fill. */
static int handle_cached_write(struct server *server, const struct request *request,
                               struct change *write)
{
    if (server->is_page_cache_closed)
        return -ENOTCONN;
    uint64_t offset = write->range.offset, size = write->range.size;
    int64_t result = reserve_for_cached_write(server, write->file, offset, size);
    if (result == -ENOSPC) {
        server_reclaim_space(server);
        result = reserve_for_cached_write(server, write->file, offset, size);
    }
    if (!result)
        result = change_commit(server, request, write);
    if (result < 0 && result != RESULT_CLIENT_STALLED)
        evict_failed_write(server, write);
    if (result < 0)
        return (int)result;
    coherence_record_cached_write(&write->file->coherence, offset, size);
    return reply_with_short(request, write->reply);
}

int handle_write(struct worker_context *context, const struct request *request)
{
    struct server *server = context->server;
    const struct fuse_write_in *in = request_get_arguments(request);
    if (in->write_flags & FUSE_WRITE_CACHE)
        return handle_write_back(server, request);
    struct description *description = get_description(server, in->fh);
    struct change write = {
        .file = description->file,
        .range = {.offset = in->offset, .size = in->size},
        .bytes = request->data,
        .reply = {.kind = REPLY_COUNT, .byte_count = in->size},
    };
    if (!(in->write_flags & FUSE_WRITE_LOCKOWNER))
        return handle_cached_write(server, request, &write);
    if (description->block->moved_append_end)
        description->block->moved_append_end = 0;
    if (in->flags & O_APPEND &&
        coherence_may_misplace_append(&write.file->coherence, &description->state)) {
        write.range.is_append = true;
        write.appender = description;
    }
    /* A request of the maximum size may start a longer write, during which no client may append. */
    if (in->size + PAGE_BYTES > server->options.max_io_bytes &&
        (write.appender ||
         in->offset + in->size > file_get_size(server->engine, write.file->handle)))
        size_revoke_lease(server, description);
    int error = drop_privileges(context, request);
    return error ? error : change_commit_and_reply(server, request, &write);
}
