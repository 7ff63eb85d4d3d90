/* Stages changes to names in their directories' logs, and commits them with the inodes. */
#include "dir/cache.h"
#include "inode/table.h"
#include "restart/blocks.h"

#include <stdlib.h>
#include <sys/stat.h>

struct __attribute__((packed)) name_edit {
    uint32_t directory;
    uint8_t length;
    struct target target;
    char text[];
};

struct edits {
    const struct name_edit *first, *end;
};

static const struct name_edit *get_next_edit(const struct name_edit *edit)
{
    return (const void *)(edit->text + edit->length);
}

#define for_each_edit(edit, edits)                                                                 \
    for (const struct name_edit *edit = (edits).first; edit < (edits).end;                         \
         edit = get_next_edit(edit))

static struct name *find_edited_name(struct engine *engine, const struct directory *directory,
                                     const struct name_edit *edit)
{
    return names_find(engine, &directory->names, edit->text, edit->length);
}

static void stage_edit(struct engine *engine, struct record_log *log, const struct name_edit *edit)
{
    records_stage(engine, log, (const char *)&edit->target, sizeof(edit->target) + edit->length);
}

static void mark_edited_names(struct engine *engine, struct directory *directory,
                              struct edits edits)
{
    for_each_edit (edit, edits)
        if (find_edited_name(engine, directory, edit))
            find_edited_name(engine, directory, edit)->is_marked = true;
}

/* Stages the names that `edits` leave alone, and then those that they set. */
static int rewrite_log(struct engine *engine, struct directory *directory, struct edits edits,
                       uint64_t live_slots, struct record_log *log)
{
    struct record_log new_log = {0};
    /* The commit frees the old log, which is at least as long, so the reserve may be used. */
    int error = records_charge(engine, &new_log, live_slots, CHARGE_METADATA);
    if (error)
        return error;
    mark_edited_names(engine, directory, edits);
    for_each_name (name, engine, &directory->names) {
        char record[sizeof(name->target) + NAME_MAX_BYTES];
        memcpy(record, &name->target, sizeof(name->target));
        memcpy(record + sizeof(name->target), name_get_text(engine, &directory->names, name),
               name->length);
        if (!name->is_marked)
            records_stage(engine, &new_log, record, sizeof(name->target) + name->length);
        name->is_marked = false;
    }
    for_each_edit (edit, edits)
        if (edit->target.ino)
            stage_edit(engine, &new_log, edit);
    *log = new_log;
    return 0;
}

/* Saves the cookies of the names in the new log `root`, in the order of rewrite_log. */
static void stage_cookies(struct engine *engine, struct directory *directory, struct edits edits,
                          const struct log_root *root)
{
    struct restart_state *state = directories_get_restart_state(engine);
    if (!state || !directory->names.assigned_cookie_count)
        return;
    uint64_t capacity = directory->names.count;
    for_each_edit (edit, edits)
        capacity++;
    struct saved_cookies *saved =
        block_allocate(state, (uint32_t)(sizeof(*saved) + capacity * sizeof(*saved->cookies)));
    *saved = (struct saved_cookies){directory->ino, directory->generation, *root,
                                    directory->names.assigned_cookie_count, 0};
    mark_edited_names(engine, directory, edits);
    for_each_name (name, engine, &directory->names) {
        if (!name->is_marked)
            saved->cookies[saved->count++] = name->cookie;
        name->is_marked = false;
    }
    for_each_edit (edit, edits) {
        const struct name *name = find_edited_name(engine, directory, edit);
        if (edit->target.ino)
            saved->cookies[saved->count++] =
                name ? name->cookie : FIRST_COOKIE + saved->assigned_cookie_count++;
    }
    block_publish(saved, BLOCK_COOKIES);
    block_free(directory->staged_cookies);
    directory->staged_cookies = saved;
}

static bool should_rewrite(struct engine *engine, uint64_t old_slots, uint64_t slots,
                           uint64_t live_slots)
{
    if (slots > 2 * live_slots + SLOTS_PER_PAGE)
        return true;
    /* On a full pool, rewrite while the reserve still has enough pages for a rewrite. */
    return records_count_pages(live_slots) <= records_count_pages(old_slots) &&
           records_count_pages(old_slots) < records_count_pages(slots) &&
           space_reserve_is_low(engine);
}

/* Stages a log that includes `edits`, and stores it in `*log`. That is the directory's log with
 * more records, or a rewritten, shorter one. */
static int stage_edits(struct engine *engine, struct directory *directory, struct edits edits,
                       bool may_use_reserve, struct record_log *log)
{
    uint64_t old_slots = directory->log.root.position, added_slots = 0;
    uint64_t live_slots = directory->names.live_slots;
    for_each_edit (edit, edits) {
        bool exists = find_edited_name(engine, directory, edit);
        added_slots += edit->target.ino || exists ? name_count_slots(edit->length) : 0;
        live_slots += name_count_slots(edit->length) * (uint64_t)(!!edit->target.ino - exists);
    }
    *log = live_slots ? directory->log : (struct record_log){0};
    /* The index holds every name, so a rewrite repairs a log whose last page is lost. */
    bool is_broken = log->root.position && !media_probe(engine->media, page_offset(log->tail_page));
    if (!live_slots ||
        ((is_broken || should_rewrite(engine, old_slots, old_slots + added_slots, live_slots)) &&
         !rewrite_log(engine, directory, edits, live_slots, log)))
        return 0;
    /* A rename that needs more pages must leave some of the reserve for removals and overwrites. */
    if (may_use_reserve && records_count_pages(live_slots) > records_count_pages(old_slots))
        may_use_reserve = !space_reserve_is_low(engine);
    int error =
        records_charge(engine, log, added_slots, may_use_reserve ? CHARGE_METADATA : CHARGE_GROWTH);
    for_each_edit (edit, edits)
        if (!error && (edit->target.ino || find_edited_name(engine, directory, edit)))
            stage_edit(engine, log, edit);
    return error;
}

/* The log of one inode before and after the commit, if the inode is or was a directory. */
struct log_change {
    bool is_directory, is_removed;
    struct log_root before, after;
};

static int prepare_update(struct engine *engine, struct inode_update *update, struct edits edits,
                          bool may_use_reserve, struct log_change *log_change)
{
    struct inode_record current;
    bool is_removed = !update->record.mode || update->how & UPDATE_REPLACES;
    if (!is_removed && !S_ISDIR(update->record.mode))
        return 0;
    int error = table_read(engine, update->ino, &current);
    bool is_new = error == -ENOENT;
    if (!is_new && (error || !S_ISDIR(current.mode)))
        return error;
    if (is_removed) {
        *log_change = (struct log_change){!is_new, true, current.log, {0}};
        return 0;
    }
    struct record_log log = {.root = is_new ? update->record.log : current.log};
    *log_change = (struct log_change){true, false, log.root, log.root};
    struct directory empty = {0}, *directory = &empty;
    error = 0;
    if (edits.first < edits.end &&
        (is_new || !(error = directory_lock_current(engine, update->ino, true, &directory)))) {
        error = stage_edits(engine, directory, edits, may_use_reserve, &log);
        if (!error && log.root.head_page != directory->log.root.head_page)
            stage_cookies(engine, directory, edits, &log.root);
        if (!is_new)
            directory_unlock(engine, directory);
    }
    if (!error)
        update->record.log = log_change->after = log.root;
    return error;
}

/* Frees the staged pages if the commit failed, and otherwise a log that it replaced. */
static int free_unused_log(struct engine *engine, const struct inode_update *update,
                           const struct log_change *log_change, bool has_committed)
{
    bool is_same_chain = log_change->before.head_page == log_change->after.head_page;
    if (!is_same_chain || log_change->is_removed)
        directory_invalidate(engine, update->ino, has_committed && log_change->is_removed);
    if (!has_committed)
        return records_free(engine, &log_change->after,
                            is_same_chain ? log_change->before.position : 0);
    return is_same_chain ? 0 : records_free(engine, &log_change->before, 0);
}

int names_commit(struct engine *engine, const void *update_bytes, uint32_t count,
                 const char *edit_bytes, uint64_t size, bool may_use_reserve,
                 const struct file_check *checks, uint32_t check_count)
{
    struct log_change *log_changes = calloc(count + 1, sizeof(*log_changes));
    struct inode_update *updates = malloc((count + 1) * sizeof(*updates));
    int error = !log_changes || !updates ? -ENOMEM : count ? engine_get_change_error(engine) : 0;
    if (updates)
        memcpy(updates, update_bytes, count * sizeof(*updates));
    struct edits edits = {.end = (const void *)edit_bytes};
    for (uint32_t i = 0; i < count && !error; i++) {
        edits.first = edits.end;
        while ((const char *)edits.end < edit_bytes + size &&
               edits.end->directory == updates[i].ino)
            edits.end = get_next_edit(edits.end);
        error = prepare_update(engine, &updates[i], edits, may_use_reserve, &log_changes[i]);
    }
    if (!error)
        error = inode_commit_if(engine, updates, count, checks, check_count);
    /* After a failed fence the commit may still be durable, so no page can be freed. */
    for (uint32_t i = 0; log_changes && i < count && !engine_get_change_error(engine); i++)
        if (log_changes[i].is_directory &&
            free_unused_log(engine, &updates[i], &log_changes[i], !error))
            engine->shared->has_leaked = true;
    free(updates);
    free(log_changes);
    return error;
}
