/* An index maps each inode number to its loaded file. Each file belongs to a set, whose mutex
 * protects it, and which keeps up to CACHE_WAYS files loaded after their last release. Referenced
 * files do not count, so a set is never full.
 *
 * A reference count of 0 does not mean that the file is inactive: the last releaser has yet to lock
 * the set, and another thread may acquire the file first. The file becomes inactive only when the
 * count changes from 0 to INACTIVE, under the set's mutex. */
#include "file/cache.h"

#include "core/lock_order.h"
#include "file/clean.h"
#include "file/clone.h"
#include "file/inode_lock.h"
#include "file/replay.h"
#include "file/stores.h"
#include "inode/table.h"

#include <sched.h>
#include <sys/stat.h>

enum {
    INACTIVE = -1
};

struct set {
    _Alignas(CACHE_LINE) struct mutex mutex;
    uint32_t idle_count;
    arena_ref idle[CACHE_WAYS];     /* the least recently used first */
    _Atomic int64_t oldest_idle_ns; /* 0 if no file is idle */
};

struct cache {
    bool has_one_lock;
    struct index files;
    _Alignas(CACHE_LINE) _Atomic uint64_t loaded_files;
    _Atomic uint64_t idle_bytes;
    struct set sets[CACHE_SETS];
};

struct cache *cache_create(const struct engine *engine)
{
    return engine_alloc(engine, sizeof(struct cache));
}

void cache_use_one_lock(struct engine *engine)
{
    engine->cache->has_one_lock = true;
}

uint64_t cache_count_files(const struct engine *engine)
{
    return engine->cache->loaded_files;
}

static struct mutex *get_set_mutex(const struct engine *engine, struct set *set)
{
    return engine->cache->has_one_lock ? &engine->cache->sets[0].mutex : &set->mutex;
}

static void unlock_set(const struct engine *engine, struct set *set)
{
    engine_unlock(CLASS_CACHE_SET, get_set_mutex(engine, set));
}

static struct set *lock_set(struct engine *engine, uint32_t ino)
{
    struct set *set = &engine->cache->sets[cache_get_set_index(ino)];
    engine_lock(engine, CLASS_CACHE_SET, get_set_mutex(engine, set));
    return set;
}

static struct file *find_file(const struct engine *engine, uint32_t ino)
{
    _Atomic arena_ref *slot = index_lookup_slot(engine, &engine->cache->files, ino, false);
    return slot && *slot ? file_from_handle(engine, *slot) : NULL;
}

static struct file *find_active_file(const struct engine *engine, uint32_t ino)
{
    struct file *file = find_file(engine, ino);
    return file && file->reference_count != INACTIVE ? file : NULL;
}

static void update_oldest_idle(const struct engine *engine, struct set *set)
{
    store_relaxed(&set->oldest_idle_ns,
                  set->idle_count ? file_from_handle(engine, set->idle[0])->idle_since_ns : 0);
}

static void remove_idle_file(const struct engine *engine, struct set *set, const struct file *file)
{
    ASSERT(mutex_is_held(get_set_mutex(engine, set)) && file->reference_count == INACTIVE);
    uint32_t index = 0;
    while (file_from_handle(engine, set->idle[index]) != file)
        index++;
    ASSERT(index < set->idle_count);
    memmove(&set->idle[index], &set->idle[index + 1],
            (--set->idle_count - index) * sizeof(arena_ref));
    engine->cache->idle_bytes -= file->index.bytes;
    update_oldest_idle(engine, set);
}

static void unload_file(struct engine *engine, struct file *file)
{
    ASSERT(
        mutex_is_held(get_set_mutex(engine, &engine->cache->sets[cache_get_set_index(file->ino)])));
    ASSERT(find_file(engine, file->ino) == file);
    *index_lookup_slot(engine, &engine->cache->files, file->ino, false) = 0;
    if (file->range_lock)
        range_lock_destroy(&engine->arena, file_get_range_lock(engine, file));
    file_destroy_index(engine, file);
    index_destroy(&engine->arena, &file->pin_origins);
    index_destroy(&engine->arena, &file->stores.fingerprints);
    engine_free(engine, file, sizeof(*file));
    engine->cache->loaded_files--;
}

static void evict_oldest(struct engine *engine, struct set *set)
{
    struct file *file = file_from_handle(engine, set->idle[0]);
    remove_idle_file(engine, set, file);
    unload_file(engine, file);
}

static void add_idle_file(struct engine *engine, struct set *set, struct file *file)
{
    ASSERT(mutex_is_held(get_set_mutex(engine, set)) && !file->range_lock);
    if (set->idle_count == CACHE_WAYS)
        evict_oldest(engine, set);
    file->reference_count = INACTIVE;
    file->idle_since_ns = monotonic_ns() + 1;
    set->idle[set->idle_count++] = arena_ref_of(&engine->arena, file);
    engine->cache->idle_bytes += file->index.bytes;
    update_oldest_idle(engine, set);
}

/* Evicts the oldest idle files of all sets until they fit CACHE_IDLE_BYTES. The caller must hold no
 * set's mutex. */
static void enforce_idle_budget(struct engine *engine)
{
    for (struct cache *cache = engine->cache; cache->idle_bytes > CACHE_IDLE_BYTES;) {
        struct set *oldest = cache->sets;
        for (struct set *set = cache->sets; set < cache->sets + CACHE_SETS; set++)
            if ((uint64_t)set->oldest_idle_ns - 1 < (uint64_t)oldest->oldest_idle_ns - 1)
                oldest = set;
        engine_lock(engine, CLASS_CACHE_SET, get_set_mutex(engine, oldest));
        if (oldest->idle_count)
            evict_oldest(engine, oldest);
        unlock_set(engine, oldest);
    }
    arena_trim(&engine->arena);
}

static int load_file(struct engine *engine, uint32_t ino, struct file **loaded)
{
    struct inode_record record;
    int error = table_read(engine, ino, &record);
    if (error || !S_ISREG(record.mode))
        return error ? error : -EINVAL;
    _Atomic arena_ref *slot = index_lookup_slot(engine, &engine->cache->files, ino, true);
    if (!slot || !(*slot = arena_alloc(&engine->arena, sizeof(struct file))))
        return -ENOMEM;
    struct file *file = *loaded = file_from_handle(engine, *slot);
    file->ino = ino;
    struct replay replay;
    error = replay_log(engine, file, &record, &replay);
    chain_release(&replay.chain);
    engine->cache->loaded_files++;
    /* Recovery has erased every uncommitted entry, so one that is found here is damage. */
    if (!error && replay.uncommitted_entries)
        error = -EUCLEAN;
    if (error)
        unload_file(engine, file);
    return error;
}

static int activate_file(struct engine *engine, struct file *file)
{
    if (!(file->range_lock = file_create_range_lock(engine, file))) {
        unload_file(engine, file);
        return -ENOMEM;
    }
    file_advance_log_epoch(engine, file);
    file->reference_count = 0;
    return 0;
}

int64_t file_acquire(struct engine *engine, uint32_t ino)
{
    struct set *set = lock_set(engine, ino);
    struct file *file = find_file(engine, ino);
    if (file && file->reference_count == INACTIVE)
        remove_idle_file(engine, set, file);
    int error = file ? 0 : load_file(engine, ino, &file);
    if (!error && !file->range_lock)
        error = activate_file(engine, file);
    if (!error)
        file->reference_count++;
    unlock_set(engine, set);
    return error ? error : (int64_t)arena_ref_of(&engine->arena, file);
}

uint64_t cache_acquire_if_active(struct engine *engine, uint32_t ino)
{
    struct set *set = lock_set(engine, ino);
    struct file *file = find_active_file(engine, ino);
    if (file)
        file->reference_count++;
    unlock_set(engine, set);
    return file ? arena_ref_of(&engine->arena, file) : 0;
}

/* No thread can hold the inode lock of a file that has no reference, so this needs no inode
 * lock. */
static void deactivate_file(struct engine *engine, struct set *set, struct file *file)
{
    ASSERT(mutex_is_held(get_set_mutex(engine, set)) && file->reference_count == 0);
    if (file->is_leased && engine->hooks->revoke_leases(engine, arena_ref_of(&engine->arena, file)))
        return;                   /* the next release tries again */
    file->is_page_cached = false; /* the next open invalidates the kernel's page cache */
    log_clean_closed_file(engine, file);
    int error = file->written_ns ? engine_get_change_error(engine) : 0;
    if (file->written_ns && !error && (error = file_checkpoint(engine, file)) == -EUCLEAN &&
        media_has_bad_pages(engine->media)) {
        unload_file(engine, file); /* only this file's cell is lost, so other files stay writable */
        return;
    }
    if (error) {
        /* Only this structure has the current size, so the file stays active. The pool will not be
         * marked clean. */
        if (!engine_get_change_error(engine))
            engine_refuse_changes(engine, EIO);
        return;
    }
    range_lock_destroy(&engine->arena, file_get_range_lock(engine, file));
    file->range_lock = 0;
    if (file->index.bytes > CACHE_IDLE_BYTES)
        unload_file(engine, file);
    else
        add_idle_file(engine, set, file);
}

void file_release(struct engine *engine, uint64_t handle)
{
    ASSERT(file_from_handle(engine, handle)->reference_count > 0);
    uint32_t ino = file_from_handle(engine, handle)->ino;
    if (--file_from_handle(engine, handle)->reference_count)
        return;
    if (ino & FROZEN_INO) {
        frozen_destroy(engine, file_from_handle(engine, handle));
        return;
    }
    /* Another thread may have unloaded the file meanwhile, so look it up again. */
    struct set *set = lock_set(engine, ino);
    struct file *file = find_active_file(engine, ino);
    if (file && !file->reference_count)
        deactivate_file(engine, set, file);
    unlock_set(engine, set);
    enforce_idle_budget(engine);
}

void cache_discard(struct engine *engine, struct file *file)
{
    ASSERT(file->reference_count > 0);
    struct set *set = lock_set(engine, file->ino);
    /* The cleanup of a dead client, or a scan or flush of direct stores, may hold a short
     * reference. Any other reference has been leaked. */
    while (file->reference_count > 1 && engine->shared->transient_references) {
        unlock_set(engine, set);
        sched_yield();
        engine_lock(engine, CLASS_CACHE_SET, get_set_mutex(engine, set));
    }
    unload_file(engine, file);
    unlock_set(engine, set);
    arena_trim(&engine->arena);
}

int cache_flush_mapped_files(struct engine *engine)
{
    struct index_cursor cursor = index_cursor(engine, &engine->cache->files);
    int error = 0;
    engine->shared->transient_references++;
    for_each_mapped (ino, &cursor, 0, INDEX_END) {
        uint64_t handle = cache_acquire_if_active(engine, (uint32_t)ino);
        if (handle && file_from_handle(engine, handle)->stores.page_count)
            error = file_flush_pinned(engine, handle, 0, FILE_MAX_PAGES) ?: error;
        if (handle)
            file_release(engine, handle);
    }
    engine->shared->transient_references--;
    return error;
}

int inode_wait_for_writes(struct engine *engine, uint32_t ino)
{
    uint64_t handle = cache_acquire_if_active(engine, ino);
    if (!handle)
        return 0;
    int error = inode_lock_exclusive(engine, file_from_handle(engine, handle));
    if (!error)
        inode_unlock_exclusive(file_from_handle(engine, handle));
    file_release(engine, handle);
    return error;
}

/* Returns the log pages that count towards a file's blocks. The count in the cell is a hint, which
 * older pools lack. A small open file's log is omitted, since the last close frees it. */
static uint32_t count_reported_log_pages(const struct engine *engine, const struct file *file,
                                         const struct inode_record *record)
{
    if (record->flags & INODE_INLINE || !record->log.head_page)
        return 0;
    if (!file)
        return MAX(record->parent_or_device, 1);
    bool is_small = engine->is_format_2 && record->size_bytes <= page_offset(INLINE_PAGES);
    return is_small ? 0 : (uint32_t)load_relaxed(&file->log.page_count);
}

static int read_inode(struct engine *engine, uint32_t ino, bool detects_stores,
                      struct inode_record *record)
{
    struct set *set = lock_set(engine, ino);
    struct file *file = find_active_file(engine, ino);
    /* The scan must not block the set. */
    if (detects_stores && file && load_relaxed(&file->stores.page_count)) {
        engine->shared->transient_references++;
        file->reference_count++;
        unlock_set(engine, set);
        stores_update_mtime(engine, file);
        file_release(engine, arena_ref_of(&engine->arena, file));
        engine->shared->transient_references--;
        lock_set(engine, ino);
        file = find_active_file(engine, ino);
    }
    struct operation_slot *slot = file ? inode_lock_shared(engine, file) : NULL;
    int error = table_read(engine, ino, record);
    if (file) {
        if (!load_relaxed(&file->is_mtime_observed))
            store_relaxed(&file->is_mtime_observed, true);
        file_describe(file, record);
        /* A write in progress may clear `is_mtime_observed`, and the next write must still get a
         * later time. */
        if (engine_get_coarse_time_ns(engine) <= load_relaxed(&file->written_ns))
            engine_get_time_ns(engine);
    }
    if (!error && S_ISREG(record->mode))
        record->parent_or_device = count_reported_log_pages(engine, file, record);
    if (file)
        inode_unlock_shared(file, slot);
    unlock_set(engine, set);
    /* Programs treat a file without blocks as one hole, and would skip its read errors. */
    if (!error && record->flags & INODE_UNLOGGED_LOSS)
        record->data_pages = MAX(record->data_pages, 1);
    return error;
}

int inode_read(struct engine *engine, uint32_t ino, struct inode_record *record)
{
    return read_inode(engine, ino, true, record);
}

int inode_peek(struct engine *engine, uint32_t ino, struct inode_record *record)
{
    return read_inode(engine, ino, false, record);
}
