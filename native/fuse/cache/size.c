#include "fuse/cache/size.h"

#include "clients/lease.h"

/* A size notification raises the size and then locks the last page. If that page is being written
 * back, which a truncation suspends, the notification has taken effect but cannot return. */
#define BLOCKED_NOTIFICATION_TIMEOUT_NS (5 * (int64_t)SECOND_NS)

bool size_allow_growth(struct open_file *file)
{
    mutex_lock(file->coherence.lock);
    bool is_allowed = coherence_allow_growth(&file->coherence);
    mutex_unlock(file->coherence.lock);
    return is_allowed;
}

int size_stop_growth_locked(struct engine *engine, struct open_file *file)
{
    if (!coherence_stop_growth(&file->coherence))
        return 0;
    int error = leases_wait_for_growth(engine, file->handle);
    if (!error)
        coherence_complete_growth_stop(&file->coherence);
    return error;
}

int size_stop_growth(struct server *server, struct open_file *file)
{
    if (!coherence_may_be_growing(&file->coherence))
        return 0;
    mutex_lock(file->coherence.lock);
    int error = size_stop_growth_locked(server->engine, file);
    mutex_unlock(file->coherence.lock);
    return error;
}

void size_acquire_lease(struct description *description)
{
    struct coherence *coherence = &description->file->coherence;
    mutex_lock(coherence->lock);
    description->block->has_size_lease = true;
    description->block->holds_size_lease = true;
    coherence_acquire_size_lease(coherence, &description->state);
    mutex_unlock(coherence->lock);
}

int size_revoke_lease(struct server *server, struct description *description)
{
    if (description->state.size_lease == SIZE_LEASE_NONE)
        return 0;
    struct coherence *coherence = &description->file->coherence;
    mutex_lock(coherence->lock);
    description->block->holds_size_lease = false;
    coherence_revoke_size_lease(coherence, &description->state);
    int error = size_stop_growth_locked(server->engine, description->file);
    mutex_unlock(coherence->lock);
    return error;
}

void size_require_notification(struct open_file *file)
{
    mutex_lock(file->coherence.lock);
    coherence_require_size_notification(&file->coherence);
    mutex_unlock(file->coherence.lock);
}

int size_notify_and_reply(struct server *server, const struct request *request,
                          struct open_file *file, struct short_reply reply)
{
    struct coherence *coherence = &file->coherence;
    if (!coherence_needs_size_notifications(coherence))
        return reply_with_short(request, reply);
    mutex_lock(coherence->lock);
    struct size_action action = coherence_prepare_reply(
        coherence,
        reply.kind == REPLY_OPEN ? &get_description(server, reply.open.fh)->state : NULL);
    if (action.kind == SIZE_ACTION_SEND)
        notifier_send_size(server, file->ino, action.size);
    mutex_unlock(coherence->lock);
    if (action.kind != SIZE_ACTION_SUBMIT)
        return reply_with_short(request, reply);
    return notifier_submit(server, action.invalidation, request_save_with_reply(request, reply));
}

bool size_defer_getattr(struct server *server, const struct request *request, uint64_t *max_size)
{
    *max_size = request->progress.notified_size ?: UINT64_MAX;
    /* The kernel applies the size in the reply to a SETATTR even if its own is larger. */
    if (request->progress.notified_size || request->progress.truncation_deadline_ns ||
        request->header->opcode == FUSE_SETATTR || is_in_snapshot(request->header->nodeid))
        return false;
    uint32_t ino = request_get_ino(request);
    struct mutex *lock = open_files_lock(&server->open_files, ino);
    struct open_file *file = open_files_find(&server->open_files, ino);
    struct size_action action = {.kind = SIZE_ACTION_NONE, .size = UINT64_MAX};
    if (file)
        action = coherence_prepare_getattr(&file->coherence, !server->options.writers_are_direct);
    if (action.kind == SIZE_ACTION_SEND)
        notifier_send_size(server, ino, action.size);
    mutex_unlock(lock);
    *max_size = action.size;
    if (action.kind == SIZE_ACTION_RETRY) {
        retry_queue_add(&server->retry_queue, request, NULL);
        return true;
    }
    if (action.kind != SIZE_ACTION_SUBMIT)
        return false;
    struct saved_request *saved = request_save(request);
    saved->progress.notified_size = action.size;
    notifier_submit(server, action.invalidation, saved);
    return true;
}

uint64_t size_prepare_attributes(struct server *server, uint32_t ino, uint64_t file_size)
{
    uint64_t size = file_size;
    struct mutex *lock = open_files_lock(&server->open_files, ino);
    const struct open_file *file = open_files_find(&server->open_files, ino);
    bool must_discard = file && coherence_prepare_attributes(&file->coherence, &size);
    mutex_unlock(lock);
    /* The caller of `stat` still gets `size`. */
    if (must_discard)
        notifier_invalidate_attributes(server, ino);
    return size;
}

void size_record_inode_change(struct server *server, uint32_t ino)
{
    struct mutex *lock = open_files_lock(&server->open_files, ino);
    struct open_file *file = open_files_find(&server->open_files, ino);
    if (file) {
        leases_end(server->engine, file->handle);
        coherence_record_inode_change(&file->coherence);
        size_stop_growth_locked(server->engine, file);
    }
    mutex_unlock(lock);
}

bool size_defer_setattr_reply(struct server *server, uint64_t unique, uint32_t ino, uint64_t size)
{
    if (!invalidations_has_larger_size(&server->invalidations, ino, size))
        return false;
    /* GETATTR has the same reply, and does not repeat the change. */
    struct {
        struct fuse_in_header header;
        struct fuse_getattr_in in;
    } getattr = {
        .header = {.len = sizeof getattr, .opcode = FUSE_GETATTR, .unique = unique, .nodeid = ino},
    };
    struct request request = {
        .header = &getattr.header,
        .restart_state = server->options.restart_state,
        .progress.truncation_deadline_ns = monotonic_ns() + BLOCKED_NOTIFICATION_TIMEOUT_NS,
    };
    retry_queue_add(&server->retry_queue, &request, NULL);
    return true;
}

bool size_must_retry_setattr_reply(struct server *server, const struct request *request,
                                   uint64_t size)
{
    int64_t deadline_ns = request->progress.truncation_deadline_ns;
    uint32_t ino = request_get_ino(request);
    return deadline_ns && invalidations_has_larger_size(&server->invalidations, ino, size) &&
           (monotonic_ns() < deadline_ns || !workers_has_fills(server->workers, ino));
}
