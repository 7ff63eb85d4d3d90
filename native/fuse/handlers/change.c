#include "fuse/handlers/change.h"

#include "clients/slots.h"
#include "file/clone.h"
#include "fuse/cache/size.h"
#include "fuse/handlers/clones.h"

static int64_t call_engine(struct server *server, const struct change *change)
{
    const struct direct_change *range = &change->range;
    uint64_t handle = change->file->handle;
    if (change->clone)
        return file_clone_exactly(server->engine, handle, range->offset, change->source_handle,
                                  change->source_offset, change->clone->range.size);
    if (change->source_handle)
        return file_clone(server->engine, handle, range->offset, change->source_handle,
                          change->source_offset, range->size);
    if (range->is_append)
        return file_append(server->engine, handle, change->bytes, range->size);
    if (range->is_fallocate)
        return file_allocate(server->engine, handle, change->fallocate_mode, range->offset,
                             range->size);
    return file_write(server->engine, handle, change->bytes, range->size, range->offset);
}

static int64_t commit_after_snapshot_copy(struct server *server, const struct request *request,
                                          const struct change *change)
{
    int64_t result;
    do {
        request_begin_change(request, change->file->ino, true);
        result = call_engine(server, change);
        witness_end();
    } while (server_copy_for_snapshot(server, change->file->handle, &result));
    return result;
}

/* Returns what call_engine has returned, or would have, for a change that has committed. */
static int64_t get_recorded_result(const struct request *request, const struct change *change)
{
    const struct witness *witness = &request->buffer->witness;
    return (int64_t)(change->range.is_append ? witness->offset : witness->size);
}

/* The end of the file, `offset`, may lie beyond the offset that the kernel has chosen. */
static void complete_append(struct server *server, struct change *change, uint64_t offset)
{
    change->requires_size_notification = offset != change->range.offset;
    if (!change->requires_size_notification)
        return;
    change->range.offset = offset;
    change->appender->block->moved_append_end = offset + change->range.size;
    if (server_has_clients(server))
        server->engine->clients->moved_append_count++;
}

/* The reply cannot count more than `reply.byte_count`, the length of the kernel's request. */
static void complete_copy(struct change *change, uint64_t size)
{
    const struct clone_request *clone = change->clone;
    if (clone)
        clones_unregister(clone->target, clone->thread_id, clone->range);
    change->range.size = size;
    change->requires_size_notification = size > change->reply.byte_count;
    change->reply.byte_count = (uint32_t)MIN(size, change->reply.byte_count);
}

int64_t change_commit(struct server *server, const struct request *request, struct change *change)
{
    ASSERT(!!change->bytes + !!change->source_handle + change->range.is_fallocate == 1);
    ASSERT(change->range.is_append == !!change->appender);
    int64_t result = request_has_committed(request)
                         ? get_recorded_result(request, change)
                         : commit_after_snapshot_copy(server, request, change);
    if (result == -ENOSPC) {
        server_reclaim_space(server);
        result = commit_after_snapshot_copy(server, request, change);
    }
    if (result >= 0 && change->source_handle)
        complete_copy(change, (uint64_t)result);
    if (result >= 0 && change->range.is_append)
        complete_append(server, change, (uint64_t)result);
    if (change->requires_size_notification)
        size_require_notification(change->file);
    return result;
}

int change_commit_and_reply(struct server *server, const struct request *request,
                            struct change *change)
{
    struct coherence *coherence = &change->file->coherence;
    coherence_begin_change(coherence, &change->range);
    int64_t result = change_commit(server, request, change);
    struct invalidation *eviction = coherence_end_change(coherence, &change->range, result >= 0);
    if (eviction)
        return notifier_submit(server, eviction, request_save_with_reply(request, change->reply));
    if (change->requires_size_notification)
        return size_notify_and_reply(server, request, change->file, change->reply);
    return result < 0 ? (int)result : reply_with_short(request, change->reply);
}
