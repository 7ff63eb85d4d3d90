/* OPEN, FLUSH and RELEASE of regular files. */
#include <fcntl.h>

#include "clients/lease.h"
#include "file/reservation.h"
#include "fuse/cache/size.h"
#include "fuse/handlers/access_time.h"
#include "fuse/handlers/handlers.h"

#ifndef FOPEN_NOFLUSH
#define FOPEN_NOFLUSH (1 << 5)
#endif
#ifndef FOPEN_PARALLEL_DIRECT_WRITES
#define FOPEN_PARALLEL_DIRECT_WRITES (1 << 6)
#endif

/* Some programs treat a file without blocks as one hole, so the mapped stores of such a file are
 * written back before it is opened. */
static bool needs_sync_before_open(struct server *server, const struct request *request)
{
    const struct fuse_open_in *in = request_get_arguments(request);
    uint32_t ino = request_get_ino(request);
    struct inode_record inode;
    /* The kernel suspends write-back during a truncation. */
    return server_has_reservations(server) && !request->progress.is_synced &&
           !(in->flags & O_TRUNC) &&
           request->header->pid != (server->event_helper_pid ?: UINT32_MAX) &&
           !is_from_sync_opener(server, request) &&
           workers_has_reservations(server->workers, ino) &&
           !inode_read(server->engine, ino, &inode) && !inode.data_pages;
}

/* While another description can map the file, the kernel may be reading into a cached page, and
 * evicting that page would lose the data. Each such page is tracked, so none has to be evicted. */
static uint32_t choose_direct_flags(const struct server *server,
                                    const struct description *description)
{
    const struct open_file *file = description->file;
    bool keeps_cache = coherence_has_other_mapper(&file->coherence, &description->state) &&
                       file_has_reservations(server->engine, file->handle);
    return FOPEN_DIRECT_IO | (keeps_cache ? FOPEN_KEEP_CACHE : 0);
}

uint32_t choose_open_flags(const struct server *server, uint64_t fuse_handle)
{
    const struct description *description = get_description(server, fuse_handle);
    bool can_map = description_can_map(&description->state);
    /* Only a close that may send a FLUSH waits for write-backs, reports their errors, and ends the
     * leases of clients. */
    bool needs_flush =
        can_map || (server_has_clients(server) && !description->block->is_small_reader);
    uint32_t flags = needs_flush ? 0 : FOPEN_NOFLUSH;
    if (server->options.is_direct)
        return flags | choose_direct_flags(server, description) |
               (server->options.has_parallel_writes ? FOPEN_PARALLEL_DIRECT_WRITES : 0);
    /* This evicts the pages that were filled without a writer, and are therefore not recorded. */
    if (server->options.writers_are_direct && description->state.is_writable)
        return flags | choose_direct_flags(server, description);
    /* A page that was cached without an O_RDWR description has no reservation for a write-back. */
    bool evicts_cache = can_map || (description->state.is_readable &&
                                    atime_needs_uncached_read(server, description->file));
    return flags | (evicts_cache ? 0 : FOPEN_KEEP_CACHE);
}

/* Pages whose write-back has failed must be evicted before anyone reads them as the file's
 * contents. Returns true if `request` has been saved, to be served again after that eviction. */
static bool defer_for_lost_pages(struct server *server, const struct request *request)
{
    return invalidations_defer_request(&server->invalidations, request, CAUSE_LOSS,
                                       request_get_ino(request), 0, FILE_MAX_BYTES);
}

int handle_open(struct server *server, const struct request *request)
{
    const struct fuse_open_in *in = request_get_arguments(request);
    uint32_t ino = request_get_ino(request);
    if (server->is_page_cache_closed)
        return -ENOTCONN;
    if (defer_for_lost_pages(server, request))
        return REQUEST_HANDLED;
    if (needs_sync_before_open(server, request))
        return notifier_sync(server, request, ino, 0, FILE_MAX_BYTES);
    uint64_t fuse_handle = 0;
    int result = open_files_open(&server->open_files, ino, in->flags, &fuse_handle);
    if (result)
        return result == -ENOENT ? -ESTALE : result;
    struct open_file *file = get_description(server, fuse_handle)->file;
    get_description(server, fuse_handle)->block->opener = request->header->unique;
    /* A client verifies only the inode of a small reader's descriptor, and this open may reuse the
     * number of one that was closed without libc. */
    if ((in->flags & O_ACCMODE) == O_WRONLY)
        leases_end(server->engine, file->handle);
    atime_record_open(server, file);
    size_stop_growth(server, file); /* a reader need not wait for a stalled client */
    struct short_reply reply = {
        .kind = REPLY_OPEN,
        .open = {.fh = fuse_handle, .open_flags = choose_open_flags(server, fuse_handle)},
    };
    /* A FLUSH can need the inode's lock, which the request that awaits the write-back can hold. */
    if (is_from_sync_opener(server, request))
        reply.open.open_flags |= FOPEN_KEEP_CACHE | FOPEN_NOFLUSH;
    return size_notify_and_reply(server, request, file, reply);
}

int handle_flush(struct server *server, struct request *request)
{
    const struct fuse_flush_in *in = request_get_arguments(request);
    struct description *description = get_description(server, in->fh);
    struct open_file *file = description->file;
    if (modifications_defer_flush(server, request))
        return REQUEST_RETRY;
    /* This also covers a close that bypasses the preloaded library. */
    leases_end(server->engine, file->handle);
    size_revoke_lease(server, description); /* its client may have exited */
    /* The kernel reports a failed write-back only to the first caller, which may not be the one
     * that stored the data. So every close of a description that can map the file reports it. */
    struct short_reply reply = {.kind = REPLY_STATUS};
    if (description_can_map(&description->state) && description->block->write_back_error) {
        if (defer_for_lost_pages(server, request))
            return REQUEST_HANDLED;
        reply.error = description->block->write_back_error;
    }
    return size_notify_and_reply(server, request, file, reply);
}

int handle_release(struct server *server, const struct request *request)
{
    const struct fuse_release_in *in = request_get_arguments(request);
    record_reservation_release(server, get_description(server, in->fh));
    modifications_remove(server, get_description(server, in->fh));
    int error = open_files_release(&server->open_files, in->fh);
    return error ? error : reply_with_status(request, 0);
}
