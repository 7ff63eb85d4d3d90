#include "fuse/open_files.h"

#include <fcntl.h>
#include <stdlib.h>

#include "clients/lease.h"
#include "core/heap.h"
#include "file/clone.h"
#include "file/file.h"
#include "fuse/cache/size.h"
#include "inode/table.h"

enum {
    /* No long write begins for this long after an open was deferred, so that its retry succeeds. */
    OPEN_RETRY_TIMEOUT_NS = 100 * 1000 * 1000
};

static struct mutex *get_lock(struct open_files *files, uint32_t ino)
{
    return &files->locks[ino % OPEN_FILE_LOCK_COUNT];
}

struct mutex *open_files_lock(struct open_files *files, uint32_t ino)
{
    struct mutex *lock = get_lock(files, ino);
    mutex_lock(lock);
    return lock;
}

struct open_file *open_files_find(struct open_files *files, uint32_t ino)
{
    ASSERT(mutex_is_held(get_lock(files, ino)));
    struct index_cursor cursor = index_cursor(files->engine, &files->by_ino);
    return (struct open_file *)(uintptr_t)index_get(&cursor, ino);
}

/* Takes ownership of `handle`, the engine's handle of the file. If that is 0, it acquires one. */
static int add_file(struct open_files *files, uint32_t ino, uint64_t known_handle,
                    struct open_file **new_file)
{
    _Atomic uint64_t *slot = index_lookup_slot(files->engine, &files->by_ino, ino, true);
    struct open_file *file = slot ? calloc(1, sizeof(*file)) : NULL;
    if (!file)
        return -ENOMEM;
    int64_t handle = known_handle ? (int64_t)known_handle : file_acquire(files->engine, ino);
    if (handle < 0) {
        free(file);
        return (int)handle;
    }
    file->ino = ino;
    file->handle = (uint64_t)handle;
    coherence_init(&file->coherence, file_from_handle(files->engine, file->handle), ino,
                   get_lock(files, ino), files->invalidations, &files->engine->arena,
                   files->restart_state);
    *slot = (uintptr_t)file;
    *new_file = file;
    return 0;
}

static bool has_long_write(const struct open_file *file)
{
    if (file->coherence.writer_count != 1)
        return false;
    const struct description *description;
    LIST_FOREACH (description, &file->descriptions, link)
        if (description->block->is_in_long_write)
            return true;
    return false;
}

bool open_files_begin_long_write(struct description *description)
{
    struct open_file *file = description->file;
    mutex_lock(file->coherence.lock);
    bool is_allowed = description->state.is_writable && file->coherence.writer_count == 1 &&
                      monotonic_ns() - file->open_deferred_ns > OPEN_RETRY_TIMEOUT_NS;
    description->block->is_in_long_write = is_allowed;
    mutex_unlock(file->coherence.lock);
    return is_allowed;
}

/* Returns a new description of `file` for `block`, which the caller adds to the file's coherence.
 */
static struct description *link_description(struct open_file *file, struct description_block *block)
{
    struct description *description = block->description = heap_alloc_nofail(sizeof(*description));
    description->file = file;
    description->block = block;
    description->state.is_readable = block->access_mode != O_WRONLY;
    description->state.is_writable = block->access_mode == O_WRONLY || block->access_mode == O_RDWR;
    LIST_INSERT_HEAD(&file->descriptions, description, link);
    return description;
}

/* `frozen_handle` is 0 unless `ino` is the number of a frozen file. */
static int add_description(struct open_files *files, uint64_t nodeid, uint32_t ino,
                           uint32_t access_mode, uint64_t frozen_handle, uint64_t *fuse_handle)
{
    struct mutex *lock = open_files_lock(files, ino);
    struct open_file *file = open_files_find(files, ino);
    ASSERT(!file || !frozen_handle);
    int result = file ? 0 : add_file(files, ino, frozen_handle, &file);
    if (file && access_mode != O_RDONLY &&
        (has_long_write(file) || size_stop_growth_locked(files->engine, file))) {
        file->open_deferred_ns = monotonic_ns();
        result = REQUEST_RETRY;
    } else if (file) {
        struct description_block *block = block_allocate(files->restart_state, sizeof(*block));
        block->nodeid = nodeid;
        block->access_mode = access_mode;
        block->is_small_reader = access_mode == O_RDONLY &&
                                 file_get_size(files->engine, file->handle) <= SMALL_FILE_BYTES;
        coherence_add_description(&file->coherence, &link_description(file, block)->state);
        block_publish(block, BLOCK_DESCRIPTION);
        *fuse_handle = block_get_handle(block);
    }
    mutex_unlock(lock);
    return result;
}

int open_files_open(struct open_files *files, uint32_t ino, uint32_t flags, uint64_t *fuse_handle)
{
    struct inode_record inode;
    if ((flags & O_ACCMODE) != O_RDONLY && !table_read(files->engine, ino, &inode) &&
        flags_forbid_change(inode.flags, flags & O_APPEND))
        return -EPERM;
    return add_description(files, ino, ino, flags & O_ACCMODE, 0, fuse_handle);
}

/* Only Python's thread calls this function. It reuses low numbers, to keep the index small. */
static uint32_t choose_frozen_number(struct open_files *files)
{
    uint32_t ino = FROZEN_INO | (files->last_frozen_number + 1) % (2 * files->frozen_count + 64);
    while (open_files_contains(files, ino))
        ino++;
    files->last_frozen_number = ino & ~FROZEN_INO;
    return ino;
}

int64_t open_files_open_frozen(struct open_files *files, uint64_t nodeid, uint64_t handle)
{
    uint64_t fuse_handle = 0;
    int error =
        add_description(files, nodeid, choose_frozen_number(files), O_RDONLY, handle, &fuse_handle);
    if (error) {
        file_release(files->engine, handle);
        return error;
    }
    files->frozen_count++;
    return (int64_t)fuse_handle;
}

int open_files_restore(struct open_files *files, struct description_block *block, int64_t handle)
{
    bool is_frozen = handle < 0 || block->nodeid > UINT32_MAX;
    if (handle < 0 && (handle = file_create_unreadable(files->engine)) < 0)
        return (int)handle;
    uint32_t ino = is_frozen ? choose_frozen_number(files) : (uint32_t)block->nodeid;
    struct mutex *lock = open_files_lock(files, ino);
    struct open_file *file = open_files_find(files, ino);
    bool is_new = !file;
    int error = is_new ? add_file(files, ino, (uint64_t)handle, &file) : 0;
    if (!error) {
        coherence_restore_description(&file->coherence, &link_description(file, block)->state,
                                      block->has_size_lease);
        if (block->holds_size_lease) /* so that an idle client prevents no growth */
            coherence_acquire_size_lease(&file->coherence, &block->description->state);
        files->frozen_count += is_frozen;
    }
    mutex_unlock(lock);
    if (error || !is_new)
        file_release(files->engine, (uint64_t)handle);
    return error;
}

/* Frees `description`, and its file if it was the last. Requires the open file's lock. */
static void remove_description(struct open_files *files, struct description *description)
{
    struct open_file *file = description->file;
    coherence_remove_description(&file->coherence, &description->state);
    LIST_REMOVE(description, link);
    for (struct registered_clone *clone; (clone = LIST_FIRST(&description->clones));) {
        LIST_REMOVE(clone, link);
        block_free(clone);
    }
    block_free(description->block);
    free(description);
    if (!file->coherence.mapper_count)
        file_unreserve(files->engine, file->handle, 0, FILE_MAX_PAGES);
    if (!LIST_EMPTY(&file->descriptions))
        return;
    *index_lookup_slot(files->engine, &files->by_ino, file->ino, false) = 0;
    files->frozen_count -= file->ino >= FROZEN_INO;
    coherence_destroy(&file->coherence);
    file_release(files->engine, file->handle);
    free(file);
}

int open_files_release(struct open_files *files, uint64_t fuse_handle)
{
    struct description *description = open_files_get(files, fuse_handle);
    struct open_file *file = description->file;
    struct mutex *lock = open_files_lock(files, file->ino);
    ASSERT(open_files_find(files, file->ino) == file);
    bool is_last = !LIST_NEXT(LIST_FIRST(&file->descriptions), link);
    int error = is_last ? leases_revoke(files->engine, file->handle) : 0;
    if (!error)
        remove_description(files, description);
    mutex_unlock(lock);
    return error;
}

void open_files_release_all(struct open_files *files)
{
    struct index_cursor cursor = index_cursor(files->engine, &files->by_ino);
    for_each_mapped (ino, &cursor, 0, INDEX_END) {
        struct mutex *lock = open_files_lock(files, (uint32_t)ino);
        for (struct open_file *file; (file = open_files_find(files, (uint32_t)ino));)
            remove_description(files, LIST_FIRST(&file->descriptions));
        mutex_unlock(lock);
    }
    index_destroy(&files->engine->arena, &files->by_ino);
}

void open_files_record_write_back_error(struct open_file *file, int error)
{
    mutex_lock(file->coherence.lock);
    struct description *description;
    LIST_FOREACH (description, &file->descriptions, link)
        description->block->write_back_error = error;
    mutex_unlock(file->coherence.lock);
}

uint32_t open_files_count_writers(struct open_files *files, uint32_t ino)
{
    struct mutex *lock = open_files_lock(files, ino);
    struct open_file *file = open_files_find(files, ino);
    uint32_t writer_count = file ? file->coherence.writer_count : 0;
    mutex_unlock(lock);
    return writer_count;
}

bool open_files_contains(struct open_files *files, uint32_t ino)
{
    struct mutex *lock = open_files_lock(files, ino);
    bool is_open = open_files_find(files, ino);
    mutex_unlock(lock);
    return is_open;
}

uint64_t open_files_list_mappable(struct open_files *files, uint32_t *inos, uint64_t capacity)
{
    uint64_t count = 0;
    struct index_cursor cursor = index_cursor(files->engine, &files->by_ino);
    for_each_mapped (ino, &cursor, 0, INDEX_END) {
        struct mutex *lock = open_files_lock(files, (uint32_t)ino);
        struct open_file *file = open_files_find(files, (uint32_t)ino);
        if (file && file->coherence.mapper_count && count++ < capacity)
            inos[count - 1] = file->ino;
        mutex_unlock(lock);
    }
    return count;
}

uint64_t open_files_list_frozen(struct open_files *files, uint64_t *nodeids, uint64_t capacity)
{
    uint64_t count = 0;
    struct index_cursor cursor = index_cursor(files->engine, &files->by_ino);
    for_each_mapped (ino, &cursor, FROZEN_INO, INDEX_END) {
        struct mutex *lock = open_files_lock(files, (uint32_t)ino);
        struct open_file *file = open_files_find(files, (uint32_t)ino);
        if (file && count++ < capacity)
            nodeids[count - 1] = LIST_FIRST(&file->descriptions)->block->nodeid;
        mutex_unlock(lock);
    }
    return count;
}
