/* READ, which is either a direct read or a fill of the page cache. */
#include <stdio.h>
#include <unistd.h>

#include "fuse/cache/size.h"
#include "fuse/handlers/access_time.h"
#include "fuse/handlers/direct_mappings.h"
#include "fuse/handlers/handlers.h"

/* Records that the kernel is caching `size` bytes at `offset`, and reserves space for them. */
static int prepare_fill(struct server *server, const struct description *description,
                        uint64_t offset, uint64_t size)
{
    struct open_file *file = description->file;
    if (server->is_page_cache_closed)
        return -ENOTCONN;
    coherence_begin_fill(&file->coherence);
    int error = size_stop_growth(server, file);
    if (error)
        return error;
    /* A cached copy would not follow a direct mapping. A later pin evicts the cached pages. */
    if (may_diverge_from_cache(server, file) && find_direct_mapping(server, file, offset, size)) {
        dprintf(STDERR_FILENO, "pmfs: inode %u is mapped directly, so the kernel cannot map it\n",
                file->ino);
        return -EIO;
    }
    error = coherence_record_fill(&file->coherence, offset, size);
    /* In this order, a hole that is punched concurrently is either reserved or marked as stale. */
    return error ? error : reserve_for_fill(server, description, offset, size);
}

int handle_read(struct server *server, const struct request *request)
{
    const struct fuse_read_in *in = request_get_arguments(request);
    struct open_file *file = get_description(server, in->fh)->file;
    uint64_t size = MIN(in->size, server->options.max_io_bytes);
    /* Only a read that a process makes itself has a lock owner. */
    bool is_direct = in->read_flags & FUSE_READ_LOCKOWNER;
    if (!is_direct) {
        int error = prepare_fill(server, get_description(server, in->fh), in->offset, size);
        if (error)
            return error;
        struct invalidation *notification = coherence_notify_before_fill(&file->coherence);
        if (notification)
            notifier_submit(server, notification, NULL);
        if (coherence_defer_fill(&file->coherence, request))
            return REQUEST_HANDLED;
    }
    int64_t result = file_read(server->engine, file->handle, request->scratch, size, in->offset);
    if (result < 0)
        return (int)result;
    atime_record_read(server, file, in->flags);
    if (is_direct &&
        coherence_defer_direct_read(&file->coherence, request, in->offset, (uint64_t)result))
        return REQUEST_HANDLED;
    return reply_with_data(request, request->scratch, (size_t)result);
}
