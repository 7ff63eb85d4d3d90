#include "fuse/references.h"

#include <stdlib.h>
#include <sys/eventfd.h>

#include "core/heap.h"
#include "inode/table.h"

static _Atomic uint64_t *find_block_slot(struct references *references, uint64_t ino, bool creates)
{
    return index_lookup_slot(references->engine, &references->blocks,
                             ino / REFERENCE_COUNTS_PER_BLOCK, creates);
}

/* Returns NULL if the count has no block and `creates` is false, or if the arena is full. */
static _Atomic uint64_t *find_count(struct references *references, uint32_t ino, bool creates)
{
    _Atomic uint64_t *slot = find_block_slot(references, ino, creates);
    if (slot && !*slot && creates) {
        mutex_lock(&references->lock);
        if (!*slot) {
            struct reference_counts *block =
                block_allocate(references->restart_state, sizeof(*block));
            block->first_ino = ino - ino % REFERENCE_COUNTS_PER_BLOCK;
            block_publish(block, BLOCK_REFERENCES);
            *slot = (uintptr_t)block;
        }
        mutex_unlock(&references->lock);
    }
    struct reference_counts *block = slot ? (void *)(uintptr_t)*slot : NULL;
    return block ? &block->counts[ino - block->first_ino] : NULL;
}

int references_restore(struct references *references)
{
    for_each_block (struct reference_counts, block, references->restart_state, BLOCK_REFERENCES) {
        _Atomic uint64_t *slot = find_block_slot(references, block->first_ino, true);
        if (!slot)
            return -ENOMEM;
        *slot = (uintptr_t)block;
    }
    return 0;
}

uint64_t references_list_freed(struct references *references, uint32_t *inos, uint64_t capacity)
{
    uint64_t count = 0;
    for_each_block (struct reference_counts, block, references->restart_state, BLOCK_REFERENCES)
        for (uint32_t i = 0; i < REFERENCE_COUNTS_PER_BLOCK; i++) {
            uint32_t ino = (uint32_t)block->first_ino + i;
            if (block->counts[i] &&
                table_read(references->engine, ino, &(struct inode_record){0}) == -ENOENT &&
                count++ < capacity)
                inos[count - 1] = ino;
        }
    return count;
}

void references_destroy(struct references *references)
{
    index_destroy(&references->engine->arena, &references->blocks);
    free(references->released);
}

int references_add(struct references *references, uint32_t ino)
{
    _Atomic uint64_t *count = find_count(references, ino, true);
    return count ? (*count)++ > 0 : -ENOMEM;
}

static void queue_released_inode(struct references *references, uint32_t ino)
{
    mutex_lock(&references->lock);
    if (references->released_count == references->released_capacity) {
        references->released_capacity = 2 * references->released_capacity + 256;
        uint32_t *larger_array =
            heap_alloc_nofail(references->released_capacity * sizeof(*larger_array));
        if (references->released)
            memcpy(larger_array, references->released,
                   references->released_count * sizeof(*larger_array));
        free(references->released);
        references->released = larger_array;
    }
    references->released[references->released_count] = ino;
    bool is_first = !references->released_count++;
    mutex_unlock(&references->lock);
    if (is_first)
        eventfd_write(references->wake_fd, 1);
}

void references_drop(struct references *references, uint32_t ino, uint64_t count)
{
    _Atomic uint64_t *slot = find_count(references, ino, false);
    uint64_t old_count = slot ? *slot : 0;
    while (slot &&
           !atomic_compare_exchange_weak(slot, &old_count, old_count - MIN(old_count, count)))
        ;
    struct inode_record record;
    if (old_count <= count && (table_read(references->engine, ino, &record) || !record.link_count))
        queue_released_inode(references, ino);
}

bool references_has_inode(struct references *references, uint32_t ino)
{
    _Atomic uint64_t *count = find_count(references, ino, false);
    return count && *count;
}

uint64_t references_take_released(struct references *references, uint32_t *inos, uint64_t capacity)
{
    mutex_lock(&references->lock);
    uint64_t count = MIN(capacity, references->released_count);
    references->released_count -= count;
    if (count)
        memcpy(inos, references->released + references->released_count, count * sizeof(*inos));
    mutex_unlock(&references->lock);
    return count;
}
