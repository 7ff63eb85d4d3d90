/* Commits the namespace's inode updates, merged with the changes that writes have made to the same
 * inodes. */
#include "file/cache.h"
#include "file/inode_lock.h"
#include "file/log.h"
#include "file/stores.h"
#include "inode/table.h"
#include "inode/tx.h"
#include "restart/witness.h"

#include <stdlib.h>
#include <sys/stat.h>

struct target {
    uint64_t cell;
    struct file *file; /* acquired, if the inode is an active file or is being freed */
    /* If false, the update runs concurrently with writes, and leaves their fields of the cell
     * unchanged. */
    bool needs_lock;
};

struct commit {
    struct engine *engine;
    const struct inode_update *updates;
    struct target *targets;
    uint32_t count;
    const struct file_check *checks;
    uint32_t check_count;
    int64_t added_inodes;
};

enum {
    FLAGS_OF_CONTENTS = INODE_UNLOGGED_LOSS | INODE_INLINE | INODE_SHARES | INODE_MAPPED_WRITABLE,
    RESTRICTIONS = INODE_IMMUTABLE | INODE_APPEND_ONLY,
};

static bool drops_contents(const struct inode_update *update)
{
    return !update->record.mode || update->how & UPDATE_REPLACES;
}

static void merge_update(const struct inode_update *update, const struct inode_record *current,
                         struct inode_record *merged)
{
    *merged = update->record;
    if (drops_contents(update) || !current->mode)
        return;
    merged->first_anchor = current->first_anchor;
    if (!S_ISREG(merged->mode))
        return;
    merged->flags = (merged->flags & ~FLAGS_OF_CONTENTS) | (current->flags & FLAGS_OF_CONTENTS);
    merged->size_bytes = current->size_bytes;
    merged->data_pages = current->data_pages;
    merged->log = current->log;
    merged->parent_or_device = current->parent_or_device;
    if (!(update->how & UPDATE_SETS_MTIME)) {
        merged->mtime_s = current->mtime_s;
        merged->mtime_ns = current->mtime_ns;
    }
}

static int write_cells(struct tx *tx, void *context)
{
    struct commit *commit = context;
    commit->added_inodes = 0;
    for (uint32_t i = 0; i < commit->count; i++) {
        const struct target *target = &commit->targets[i];
        struct inode_record current, merged;
        int error = tx_read(tx, target->cell, &current);
        if (error)
            return error;
        if (target->needs_lock)
            file_describe_for_commit(commit->engine, target->file, &target->file->log, &current);
        merge_update(&commit->updates[i], &current, &merged);
        commit->added_inodes += !!merged.mode - !!current.mode;
        if ((error = tx_write(tx, target->cell, &merged)))
            return error;
    }
    return 0;
}

/* A change of RESTRICTIONS must reach the file's `flags` even if the file is idle. */
static int64_t acquire_for_update(struct engine *engine, const struct inode_update *update)
{
    struct inode_record current;
    bool changes_restrictions = S_ISREG(update->record.mode) &&
                                !table_read(engine, update->ino, &current) &&
                                (current.flags ^ update->record.flags) & RESTRICTIONS;
    return changes_restrictions ? file_acquire(engine, update->ino)
                                : (int64_t)cache_acquire_if_active(engine, update->ino);
}

static int find_target(struct engine *engine, const struct inode_update *update,
                       struct target *target)
{
    int error = table_find_cell(engine, update->ino, &target->cell);
    if (error)
        return error;
    int64_t handle = drops_contents(update) ? file_acquire(engine, update->ino)
                                            : acquire_for_update(engine, update);
    if (handle > 0) {
        target->file = file_from_handle(engine, (uint64_t)handle);
        target->needs_lock = update->how || !update->record.mode ||
                             (target->file->flags ^ update->record.flags) & RESTRICTIONS;
        if (!target->needs_lock)
            target->file->cell_has_own_ctime = true;
        if (update->how & UPDATE_SETS_MTIME) /* earlier stores must not replace the new mtime */
            stores_detect(engine, target->file);
    }
    bool is_not_a_file = handle == -EINVAL || (handle == -ENOENT && update->record.mode);
    return handle < 0 && !is_not_a_file ? (int)handle : 0;
}

/* Locks or unlocks `file` exclusively. A repeated call does nothing, since a file can be both
 * checked and updated. */
static int set_inode_lock(struct engine *engine, struct file *file, bool is_locked)
{
    if (file->is_locked_for_commit == is_locked)
        return 0;
    if (!is_locked)
        inode_unlock_exclusive(file);
    else if (inode_lock_exclusive(engine, file))
        return -EBUSY;
    file->is_locked_for_commit = is_locked;
    return 0;
}

static int set_inode_locks(struct engine *engine, const struct commit *commit, bool is_locked)
{
    int error = 0;
    for (uint32_t i = 0; i < commit->count && !error; i++)
        if (commit->targets[i].needs_lock)
            error = set_inode_lock(engine, commit->targets[i].file, is_locked);
    for (uint32_t i = 0; i < commit->check_count && !error; i++)
        error =
            set_inode_lock(engine, file_from_handle(engine, commit->checks[i].handle), is_locked);
    return error;
}

static void update_loaded_file(struct engine *engine, const struct target *target,
                               const struct inode_update *update)
{
    ASSERT(!target->needs_lock || inode_is_locked_exclusive(target->file));
    uint16_t flags = update->record.flags;
    if (update->how & UPDATE_SETS_MTIME && target->file->stores.page_count)
        target->file->stores.has_explicit_mtime = true;
    if (target->needs_lock) {
        file_mark_committed(target->file);
        target->file->flags = (target->file->flags & ~RESTRICTIONS) | (flags & RESTRICTIONS);
    } else {
        target->file->is_mtime_observed = true;
        target->file->accessed_ns = 0;
    }
    if (target->file->is_leased) /* the file may have become setuid */
        engine->hooks->end_leases(engine, arena_ref_of(&engine->arena, target->file));
}

static uint64_t get_version(const struct file *file)
{
    return file->version + file->stores.store_count;
}

static int lock_and_commit(struct engine *engine, struct commit *commit)
{
    for (uint32_t i = 0; i < commit->check_count; i++)
        stores_detect(engine, file_from_handle(engine, commit->checks[i].handle));
    int error = set_inode_locks(engine, commit, true);
    for (uint32_t i = 0; i < commit->check_count && !error; i++)
        if (get_version(file_from_handle(engine, commit->checks[i].handle)) !=
            commit->checks[i].version)
            error = RESULT_VERSION_CHANGED;
    for (uint32_t i = 0; i < commit->count && !transaction_witness; i++)
        transaction_witness = witness_find(commit->updates[i].ino, false);
    if (!error && commit->count)
        error = tx_run(engine, write_cells, commit);
    transaction_witness = NULL;
    for (uint32_t i = 0; i < commit->count && !error; i++)
        if (commit->targets[i].file)
            update_loaded_file(engine, &commit->targets[i], &commit->updates[i]);
    set_inode_locks(engine, commit, false);
    if (!error)
        engine->shared->inode_count += (uint64_t)commit->added_inodes;
    return error;
}

int64_t file_get_version(struct engine *engine, uint64_t handle)
{
    struct file *file = file_from_handle(engine, handle);
    stores_detect(engine, file);
    int error = inode_lock_exclusive(engine, file);
    if (error)
        return error;
    int64_t version = (int64_t)get_version(file);
    inode_unlock_exclusive(file);
    return version;
}

int inode_commit(struct engine *engine, const struct inode_update *updates, uint32_t count)
{
    return inode_commit_if(engine, updates, count, NULL, 0);
}

int inode_commit_if(struct engine *engine, const struct inode_update *updates, uint32_t count,
                    const struct file_check *checks, uint32_t check_count)
{
    struct commit commit = {
        engine, updates, calloc(count + 1, sizeof(struct target)), count, checks, check_count, 0};
    if (!commit.targets)
        return -ENOMEM;
    int error = count ? engine_get_change_error(engine) : 0;
    for (uint32_t i = 0; i < count && !error; i++)
        error = find_target(engine, &updates[i], &commit.targets[i]);
    if (!error)
        error = lock_and_commit(engine, &commit);
    for (uint32_t i = 0; i < count; i++) {
        struct file *file = commit.targets[i].file;
        if (file && !error && drops_contents(&updates[i])) {
            struct log_root log = log_get_root(&file->log);
            file_free_contents(engine, file, &log);
            cache_discard(engine, file);
        } else if (file) {
            file_release(engine, arena_ref_of(&engine->arena, file));
        }
    }
    free(commit.targets);
    return error;
}
