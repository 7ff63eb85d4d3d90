#include "fuse/restart/restore.h"

#include "dir/api.h"
#include "file/reservation.h"
#include "file/tracked_pages.h"
#include "fuse/handlers/readdir.h"

static int restore_descriptions(struct server *server, const struct pending_requests *pending)
{
    const struct workers_policy *policy = &server->options.policy;
    struct restart_state *state = server->options.restart_state;
    for_each_block (struct description_block, block, state, BLOCK_DESCRIPTION) {
        if (!pending_requests_keep_handle(pending, block->opener)) {
            block_free(block);
            continue;
        }
        int64_t handle = is_in_snapshot(block->nodeid)
                             ? policy->open_in_snapshot(policy->context, block->nodeid)
                             : file_acquire(server->engine, (uint32_t)block->nodeid);
        int error = open_files_restore(&server->open_files, block, handle);
        if (error)
            return error;
        modifications_restore(server, block->description);
    }
    for_each_block (struct registered_clone, clone, state, BLOCK_CLONE) {
        const struct description_block *target = block_find(state, clone->fuse_handle);
        if (target)
            LIST_INSERT_HEAD(&target->description->clones, clone, link);
        else
            block_free(clone);
    }
    return 0;
}

static void restore_directories(struct server *server, const struct pending_requests *pending)
{
    for_each_block (struct open_directory, block, server->options.restart_state, BLOCK_DIRECTORY) {
        if (pending_requests_keep_handle(pending, block->opener))
            dir_open(server->engine, block->ino); /* the listing reports any error */
        else
            block_free(block);
    }
}

/* Returns the live file `ino`, or NULL if it is not open. */
static struct open_file *find_open_file(struct server *server, uint32_t ino)
{
    struct mutex *lock = open_files_lock(&server->open_files, ino);
    struct open_file *file = ino < FROZEN_INO ? open_files_find(&server->open_files, ino) : NULL;
    mutex_unlock(lock);
    return file;
}

/* Each of these kinds of block starts with its inode number. */
static int restore_cache_blocks(struct server *server)
{
    for (enum block_kind kind = BLOCK_CACHED_FILE; kind <= BLOCK_STALE_BYTES; kind++)
        for_each_block (uint32_t, ino, server->options.restart_state, kind) {
            struct open_file *file = find_open_file(server, *ino);
            int error = file ? coherence_restore_block(&file->coherence, kind, ino) : 0;
            if (!file)
                block_free(ino);
            if (error)
                return error;
        }
    return 0;
}

static bool has_failed_write_back(const struct open_file *file)
{
    const struct description *description;
    LIST_FOREACH (description, &file->descriptions, link)
        if (description->block->write_back_error)
            return true;
    return false;
}

static int restore_reservations(struct server *server)
{
    reservations_attach(server->engine, server->options.restart_state);
    for_each_block (struct tracked_group, group, server->options.restart_state,
                    BLOCK_TRACKED_PAGES) {
        struct open_file *file = find_open_file(server, group->ino);
        if (!file || !file->coherence.mapper_count) {
            block_free(group);
            continue;
        }
        int error = file_restore_reservations(server->engine, file->handle, group);
        if (error == -ENOSPC) /* recovery can find damage, and free fewer pages than were free */
            notifier_evict(server, CAUSE_EVICTION, file->ino, 0, FILE_MAX_BYTES, NULL);
        else if (error)
            return error;
    }
    return 0;
}

static void evict_lost_stores(struct server *server)
{
    struct index_cursor cursor = index_cursor(server->engine, &server->open_files.by_ino);
    for_each_mapped (ino, &cursor, 0, FROZEN_INO)
        if (has_failed_write_back(find_open_file(server, (uint32_t)ino)))
            notifier_evict(server, CAUSE_LOSS, (uint32_t)ino, 0, FILE_MAX_BYTES, NULL);
}

int server_restore(struct server *server, const struct pending_requests *pending)
{
    int error = references_restore(&server->references);
    if (error || (error = restore_descriptions(server, pending)) ||
        (error = restore_cache_blocks(server)) || (error = restore_reservations(server)))
        return error;
    restore_directories(server, pending);
    evict_lost_stores(server);
    return 0;
}
