#include "dir/cache.h"

#include "core/index.h"
#include "inode/table.h"
#include "restart/blocks.h"

#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>

enum {
    STRIPE_COUNT = 64
};

/* Only the process that opened the pool uses the loaded directories. */
struct directories {
    struct index loaded;
    struct restart_state *restart_state;
    uint64_t budget_bytes;
    _Atomic uint64_t bytes;
    _Atomic uint64_t bytes_after_eviction;
    struct mutex evicting;
    struct {
        _Alignas(CACHE_LINE) pthread_rwlock_t lock;
    } stripes[STRIPE_COUNT];
};

struct directories *directories_create(const struct engine *engine)
{
    struct directories *directories = engine_alloc(engine, sizeof(*directories));
    for (int i = 0; directories && i < STRIPE_COUNT; i++)
        directories->stripes[i].lock =
            (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    if (directories)
        directories->budget_bytes = DIRECTORY_BUDGET_BYTES;
    return directories;
}

void directories_set_budget(struct engine *engine, uint64_t bytes)
{
    engine->directories->budget_bytes = bytes;
}

uint64_t directories_count_bytes(const struct engine *engine)
{
    return engine->directories->bytes;
}

struct restart_state *directories_get_restart_state(const struct engine *engine)
{
    return engine->directories->restart_state;
}

static pthread_rwlock_t *get_stripe(const struct engine *engine, uint32_t ino)
{
    return &engine->directories->stripes[ino % STRIPE_COUNT].lock;
}

static void lock_stripe(const struct engine *engine, uint32_t ino, bool exclusive)
{
    (exclusive ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(get_stripe(engine, ino));
    held_locks_add(get_stripe(engine, ino));
}

static void unlock_stripe(const struct engine *engine, uint32_t ino)
{
    held_locks_remove(get_stripe(engine, ino));
    pthread_rwlock_unlock(get_stripe(engine, ino));
}

static struct directory *find_directory(const struct engine *engine, uint32_t ino)
{
    ASSERT(held_locks_contains(get_stripe(engine, ino)));
    _Atomic arena_ref *slot = index_lookup_slot(engine, &engine->directories->loaded, ino, false);
    return slot && *slot ? arena_at(&engine->arena, *slot) : NULL;
}

static struct directory *add_directory(const struct engine *engine, uint32_t ino)
{
    ASSERT(!find_directory(engine, ino));
    _Atomic arena_ref *slot = index_lookup_slot(engine, &engine->directories->loaded, ino, true);
    struct directory *directory = slot ? engine_alloc(engine, sizeof(*directory)) : NULL;
    if (directory) {
        directory->ino = ino;
        *slot = arena_ref_of(&engine->arena, directory);
        engine->directories->bytes += sizeof(*directory);
    }
    return directory;
}

static void unload_directory(const struct engine *engine, struct directory *directory)
{
    ASSERT(find_directory(engine, directory->ino) == directory);
    *index_lookup_slot(engine, &engine->directories->loaded, directory->ino, false) = 0;
    engine->directories->bytes -= sizeof(*directory) + names_count_bytes(&directory->names);
    names_clear(engine, &directory->names);
    block_free(directory->cookies);
    block_free(directory->staged_cookies);
    engine_free(engine, directory, sizeof(*directory));
}

static bool is_valid_name(const char *text, int64_t length)
{
    return length > 0 && !memchr(text, '/', (size_t)length) && !memchr(text, 0, (size_t)length) &&
           (length > 2 || memcmp(text, "..", (size_t)length));
}

/* Applies the records up to `root->position`. With `marks_names`, sets `is_marked` in each name
 * that they add or replace. */
static int apply_records(struct engine *engine, struct directory *directory,
                         const struct log_root *root, bool marks_names)
{
    while (directory->log.root.position < root->position) {
        struct __attribute__((packed)) {
            struct target target;
            char text[NAME_MAX_BYTES];
        } record;
        int64_t length = records_read_next(engine, root, &directory->log, &record, sizeof(record)) -
                         (int64_t)sizeof(record.target);
        if (!is_valid_name(record.text, length))
            return -EUCLEAN;
        struct names *names = &directory->names;
        struct name *name = record.target.ino
                                ? names_set(engine, names, record.text, length, record.target)
                                : names_find(engine, names, record.text, length);
        if (record.target.ino && !name)
            return -ENOMEM;
        if (record.target.ino)
            name->is_marked = marks_names;
        else if (name)
            names_remove(names, name);
    }
    return 0;
}

/* Reads a rewritten log over the old names, so that the names that remain keep their cookies. */
static int reread_log(struct engine *engine, struct directory *directory,
                      const struct log_root *root)
{
    directory->log = (struct record_log){0};
    int error = apply_records(engine, directory, root, true);
    for_each_name (name, engine, &directory->names) {
        if (!name->is_marked)
            names_remove(&directory->names, name);
        name->is_marked = false;
    }
    return error;
}

/* Loads the start of the log, for which a previous daemon has saved the cookies. */
static int restore_cookies(struct engine *engine, struct directory *directory)
{
    const struct saved_cookies *saved = directory->cookies;
    int error = apply_records(engine, directory, &saved->root, false);
    if (error || directory->names.count != saved->count || directory->names.used != saved->count)
        return error ? error : -EUCLEAN;
    names_renumber(engine, &directory->names, saved->cookies);
    directory->names.assigned_cookie_count = saved->assigned_cookie_count;
    directory->generation = saved->generation;
    directory->has_inherited_cookies = false;
    return 0;
}

static bool is_index_current(const struct inode_record *record, const struct directory *directory)
{
    return !directory->has_inherited_cookies && directory->generation == record->generation &&
           !memcmp(&directory->log.root, &record->log, sizeof(record->log)) &&
           directory->names.count == record->size_bytes;
}

static int update_index(struct engine *engine, struct directory *directory,
                        const struct inode_record *record)
{
    ASSERT(held_locks_contains(get_stripe(engine, directory->ino)));
    uint64_t bytes_before = names_count_bytes(&directory->names);
    int error = directory->has_inherited_cookies ? restore_cookies(engine, directory) : 0;
    const struct log_root *loaded_root = &directory->log.root, *root = &record->log;
    bool is_same_log = directory->generation == record->generation && loaded_root->id == root->id &&
                       loaded_root->head_page == root->head_page &&
                       loaded_root->position <= root->position;
    directory->generation = record->generation;
    if (!error)
        error = is_same_log ? apply_records(engine, directory, root, false)
                            : reread_log(engine, directory, root);
    if (!error && !is_index_current(record, directory))
        error = -EUCLEAN;
    if (error) {
        names_clear(engine, &directory->names);
        directory->log = (struct record_log){0};
    }
    names_shrink(engine, &directory->names);
    engine->directories->bytes += names_count_bytes(&directory->names) - bytes_before;
    return error;
}

/* Reads the inode again, under the stripe's write lock, which keeps its log from being freed. */
static int load_directory(struct engine *engine, uint32_t ino, struct directory **loaded)
{
    struct inode_record record;
    int error = table_read(engine, ino, &record);
    if (error || !S_ISDIR(record.mode))
        return error ? error : -ENOTDIR;
    if (!(*loaded = find_directory(engine, ino)) && !(*loaded = add_directory(engine, ino)))
        return -ENOMEM;
    return is_index_current(&record, *loaded) ? 0 : update_index(engine, *loaded, &record);
}

int directory_lock(struct engine *engine, uint32_t ino, const struct inode_record *record,
                   bool exclusive, struct directory **locked)
{
    if (!S_ISDIR(record->mode))
        return -ENOTDIR;
    lock_stripe(engine, ino, exclusive);
    *locked = find_directory(engine, ino);
    int error = 0;
    if (!*locked || !is_index_current(record, *locked)) {
        if (!exclusive) {
            unlock_stripe(engine, ino);
            lock_stripe(engine, ino, true);
        }
        if (!(error = load_directory(engine, ino, locked)) && !is_index_current(record, *locked))
            error = RESULT_RETRY;
    }
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    int64_t now_ns = now.tv_sec * SECOND_NS + now.tv_nsec;
    if (error)
        unlock_stripe(engine, ino);
    else if (load_relaxed(&(*locked)->used_ns) != now_ns)
        store_relaxed(&(*locked)->used_ns, now_ns);
    return error;
}

int directory_lock_current(struct engine *engine, uint32_t ino, bool exclusive,
                           struct directory **locked)
{
    struct inode_record record;
    int error;
    do
        if (!(error = table_read(engine, ino, &record)))
            error = directory_lock(engine, ino, &record, exclusive, locked);
    while (error == RESULT_RETRY);
    return error;
}

struct use {
    int64_t time_ns;
    uint32_t ino;
};

static int compare_uses(const void *a, const void *b)
{
    const struct use *first = a, *second = b;
    return (first->time_ns > second->time_ns) - (first->time_ns < second->time_ns);
}

static uint64_t list_uses(struct engine *engine, struct use *uses, uint64_t capacity)
{
    uint64_t count = 0;
    struct index_cursor cursor = index_cursor(engine, &engine->directories->loaded);
    for_each_mapped (ino, &cursor, 0, INDEX_END) {
        lock_stripe(engine, (uint32_t)ino, false);
        const struct directory *directory = find_directory(engine, (uint32_t)ino);
        if (directory && count < capacity)
            uses[count++] = (struct use){directory->used_ns, (uint32_t)ino};
        unlock_stripe(engine, (uint32_t)ino);
    }
    return count;
}

static bool can_unload(const struct directory *directory)
{
    return !directory->open_listing_count && !directory->staged_cookies &&
           !directory->has_inherited_cookies;
}

/* Frees a quarter of the budget at a time, so that the sorting is rare. */
static void evict_directories(struct engine *engine, uint32_t excluded_ino)
{
    ASSERT(mutex_is_held(&engine->directories->evicting));
    struct directories *directories = engine->directories;
    uint64_t capacity = directories->bytes / sizeof(struct directory);
    struct use *uses = malloc(capacity * sizeof(*uses));
    uint64_t count = uses ? list_uses(engine, uses, capacity) : 0;
    if (count)
        qsort(uses, count, sizeof(*uses), compare_uses);
    for (uint64_t i = 0; i < count && directories->bytes > directories->budget_bytes / 4 * 3; i++) {
        lock_stripe(engine, uses[i].ino, true);
        struct directory *directory = find_directory(engine, uses[i].ino);
        /* A recently used directory of more than half the budget stays, or every access would load
         * it again. */
        bool is_recent = uses[count - 1].time_ns - uses[i].time_ns < SECOND_NS;
        if (directory && can_unload(directory) && directory->ino != excluded_ino &&
            !(is_recent && names_count_bytes(&directory->names) > directories->budget_bytes / 2))
            unload_directory(engine, directory);
        unlock_stripe(engine, uses[i].ino);
    }
    free(uses);
    directories->bytes_after_eviction = directories->bytes;
    arena_trim(&engine->arena);
}

void directory_unlock(struct engine *engine, struct directory *directory)
{
    struct directories *directories = engine->directories;
    uint32_t ino = directory->ino;
    unlock_stripe(engine, ino);
    uint64_t bytes = load_relaxed(&directories->bytes);
    if (bytes < load_relaxed(&directories->bytes_after_eviction))
        directories->bytes_after_eviction = bytes;
    if (bytes > directories->budget_bytes &&
        bytes > directories->bytes_after_eviction + directories->budget_bytes / 4 &&
        mutex_try_lock(&directories->evicting)) {
        evict_directories(engine, ino);
        mutex_unlock(&directories->evicting);
    }
}

/* Keeps the cookies of the log that is committed, and frees the others. */
static void resolve_staged_cookies(struct engine *engine, struct directory *directory)
{
    struct saved_cookies *unused = directory->staged_cookies;
    struct inode_record record;
    if (unused && !table_read(engine, directory->ino, &record) && cookies_match(unused, &record)) {
        unused = directory->cookies;
        directory->cookies = directory->staged_cookies;
    }
    directory->staged_cookies = NULL;
    block_free(unused);
}

void directory_invalidate(struct engine *engine, uint32_t ino, bool is_freed)
{
    lock_stripe(engine, ino, true);
    struct directory *directory = find_directory(engine, ino);
    if (directory && is_freed) {
        unload_directory(engine, directory);
    } else if (directory) {
        resolve_staged_cookies(engine, directory);
        load_directory(engine, ino, &directory); /* frees the memory of removed names */
    }
    unlock_stripe(engine, ino);
}

int64_t dir_open(struct engine *engine, uint32_t ino)
{
    struct directory *directory;
    int error = directory_lock_current(engine, ino, true, &directory);
    if (error)
        return error;
    directory->open_listing_count++;
    uint64_t next_cookie = FIRST_COOKIE + directory->names.assigned_cookie_count;
    directory_unlock(engine, directory);
    return (int64_t)next_cookie;
}

void dir_close(struct engine *engine, uint32_t ino)
{
    lock_stripe(engine, ino, true);
    struct directory *directory = find_directory(engine, ino);
    if (directory && directory->open_listing_count)
        directory->open_listing_count--;
    unlock_stripe(engine, ino);
}

/* Unloads every directory, and leaves its blocks in the restart state. */
static void unload_all_directories(struct engine *engine)
{
    struct index_cursor cursor = index_cursor(engine, &engine->directories->loaded);
    for_each_mapped (ino, &cursor, 0, INDEX_END) {
        lock_stripe(engine, (uint32_t)ino, true);
        struct directory *directory = find_directory(engine, (uint32_t)ino);
        directory->cookies = directory->staged_cookies = NULL;
        unload_directory(engine, directory);
        unlock_stripe(engine, (uint32_t)ino);
    }
}

static int inherit_cookies(struct engine *engine, struct saved_cookies *saved)
{
    lock_stripe(engine, saved->ino, true);
    struct directory *directory = add_directory(engine, saved->ino);
    if (directory) {
        directory->cookies = saved;
        directory->has_inherited_cookies = true;
    }
    unlock_stripe(engine, saved->ino);
    return directory ? 0 : -ENOMEM;
}

int dir_attach_restart_state(struct engine *engine, struct restart_state *state)
{
    unload_all_directories(engine);
    engine->directories->restart_state = state;
    for_each_block (struct saved_cookies, saved, state, BLOCK_COOKIES) {
        struct inode_record record;
        if (table_read(engine, saved->ino, &record) || !cookies_match(saved, &record))
            block_free(saved);
        else if (inherit_cookies(engine, saved))
            return -ENOMEM;
    }
    return 0;
}

void dir_detach_restart_state(struct engine *engine)
{
    unload_all_directories(engine);
    engine->directories->restart_state = NULL;
}
