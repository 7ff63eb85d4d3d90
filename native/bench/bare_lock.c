#include "bench/bare_lock.h"

#include "file/file.h"

#include <stdlib.h>

enum {
    ARENA_SPARE_BYTES = 64 << 20,
    /* A word for each page is 1/1024 of the file, and blocks are rounded up and aligned. */
    FILE_BYTES_PER_ARENA_BYTE = 256,
};

struct bare_lock {
    struct arena arena;
    struct range_lock *lock;
};

int bare_lock_open(uint32_t kind, uint64_t file_bytes, struct bare_lock **opened)
{
    struct bare_lock *bare = malloc(sizeof(*bare));
    if (!bare)
        return -ENOMEM;
    int error =
        arena_create(&bare->arena, ARENA_SPARE_BYTES + file_bytes / FILE_BYTES_PER_ARENA_BYTE);
    if (error) {
        free(bare);
        return error;
    }
    struct range_lock_config config = {kind, __builtin_ctz(PAGE_BYTES), file_bytes};
    arena_ref lock = range_lock_create(&bare->arena, &config);
    if (!lock) {
        bare_lock_close(bare);
        return -ENOMEM;
    }
    bare->lock = arena_at(&bare->arena, lock);
    *opened = bare;
    return 0;
}

void bare_lock_close(struct bare_lock *bare)
{
    arena_destroy(&bare->arena);
    free(bare);
}

int bare_lock_touch(struct bare_lock *bare, uint64_t offset, uint64_t size, bool exclusive)
{
    struct range_hold hold;
    int error = range_lock_acquire(&bare->arena, bare->lock, &hold, offset, size, exclusive);
    if (!error)
        range_lock_release(&bare->arena, bare->lock, &hold);
    return error;
}

uint64_t bare_lock_get_bytes(const struct bare_lock *bare)
{
    return range_lock_get_bytes(&bare->arena, bare->lock);
}

uint64_t bare_lock_get_resident_bytes(const struct bare_lock *bare)
{
    return arena_get_resident_bytes(&bare->arena);
}

int file_swap_lock(struct engine *engine, uint64_t handle, uint32_t kind)
{
    struct file *file = file_from_handle(engine, handle);
    struct range_lock_config config = engine->shared->lock_config;
    config.kind = kind;
    arena_ref lock = range_lock_create(&engine->arena, &config);
    if (!lock)
        return -ENOMEM;
    range_lock_destroy(&engine->arena, file_get_range_lock(engine, file));
    file->range_lock = lock;
    return 0;
}
