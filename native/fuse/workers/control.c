/* The functions of workers.h by which Python queries and updates the state of the server. */
#include "fuse/server.h"

void workers_resend_notifications(struct workers *workers)
{
    notifier_resend(workers_get_server(workers));
}

void workers_refuse_metadata(struct workers *workers)
{
    struct server *server = workers_get_server(workers);
    metadata_queue_close(&server->metadata_queue, server->options.device_fd);
}

int64_t workers_open(struct workers *workers, uint32_t ino, uint32_t flags)
{
    uint64_t fuse_handle = 0;
    int result =
        open_files_open(&workers_get_server(workers)->open_files, ino, flags, &fuse_handle);
    if (result == REQUEST_RETRY)
        return RESULT_CLIENT_STALLED;
    return result ? result : (int64_t)fuse_handle;
}

int64_t workers_open_frozen(struct workers *workers, uint64_t nodeid, uint64_t handle)
{
    return open_files_open_frozen(&workers_get_server(workers)->open_files, nodeid, handle);
}

void workers_count_commits(struct workers *workers, uint32_t directory, int32_t change)
{
    *server_get_commit_counter(workers_get_server(workers), directory) += change;
}

void workers_set_event_helper(struct workers *workers, uint32_t pid)
{
    workers_get_server(workers)->event_helper_pid = pid;
}

void workers_set_sync_helper(struct workers *workers, uint32_t pid)
{
    workers_get_server(workers)->sync_helper_pid = pid;
    workers_get_server(workers)->sync_opener_tid = 0;
}

void workers_set_sync_opener(struct workers *workers, uint32_t tid)
{
    workers_get_server(workers)->sync_opener_tid = tid;
}

void workers_set_permission_override(struct workers *workers, uint32_t ino)
{
    workers_get_server(workers)->override_ino = ino;
}

bool workers_has_reference(struct workers *workers, uint32_t ino)
{
    return references_has_inode(&workers_get_server(workers)->references, ino) ||
           workers_has_open_file(workers, ino);
}

void workers_record_orphan(struct workers *workers, uint32_t ino)
{
    references_drop(&workers_get_server(workers)->references, ino, 0);
}

uint64_t workers_list_freed(struct workers *workers, uint32_t *inos, uint64_t capacity)
{
    return references_list_freed(&workers_get_server(workers)->references, inos, capacity);
}

uint64_t workers_take_released(struct workers *workers, uint32_t *inos, uint64_t capacity)
{
    return references_take_released(&workers_get_server(workers)->references, inos, capacity);
}

bool workers_has_open_file(struct workers *workers, uint32_t ino)
{
    return open_files_contains(&workers_get_server(workers)->open_files, ino);
}

bool workers_has_fills(struct workers *workers, uint32_t ino)
{
    struct mutex *lock = open_files_lock(&workers_get_server(workers)->open_files, ino);
    struct open_file *file = open_files_find(&workers_get_server(workers)->open_files, ino);
    bool has_filled = file && file->coherence.fill_count;
    mutex_unlock(lock);
    return has_filled;
}

uint64_t workers_list_mappable(struct workers *workers, uint32_t *inos, uint64_t capacity)
{
    return open_files_list_mappable(&workers_get_server(workers)->open_files, inos, capacity);
}

uint64_t workers_list_frozen(struct workers *workers, uint64_t *nodeids, uint64_t capacity)
{
    return open_files_list_frozen(&workers_get_server(workers)->open_files, nodeids, capacity);
}

void workers_close_page_cache(struct workers *workers)
{
    workers_get_server(workers)->is_page_cache_closed = true;
}
