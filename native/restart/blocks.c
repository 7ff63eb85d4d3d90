/* The file is a header and then consecutive blocks, whose sizes are powers of two. */
#include "restart/blocks.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "core/core.h"
#include "core/heap.h"

#define MAX_STATE_BYTES (UINT64_C(64) << 30)

enum {
    GROWTH_BYTES = 2 << 20,
    /* A free block of this size returns its memory, unless it is the only one of its size. */
    LARGE_BLOCK_BYTES = 64 * 1024,
    SIZE_CLASS_COUNT = 34,
    /* Under RLIMIT_AS, the state may use one part in this many. */
    ADDRESS_LIMIT_DIVISOR = 16,
};

struct file_header {
    uint32_t version;
    _Atomic uint64_t end; /* the offset past the last block */
};

struct block_header {
    _Atomic uint8_t kind;
    uint8_t size_shift;
    uint32_t generation;
    uint32_t size; /* of the contents */
    /* Each process sets these two itself. */
    struct restart_state *state;
    struct block_header *next_free;
};
_Static_assert(sizeof(struct block_header) == BLOCK_HEADER_BYTES, "block_get depends on it");

struct block_allocator {
    struct mutex lock;
    int fd;
    uint64_t file_bytes, mapped_bytes;
    struct block_header *free_lists[SIZE_CLASS_COUNT];
};

static struct file_header *get_file_header(const struct restart_state *state)
{
    return (struct file_header *)state->base;
}

static struct block_header *get_header(const void *block)
{
    return (struct block_header *)block - 1;
}

static uint64_t get_offset(const struct restart_state *state, const struct block_header *header)
{
    return (uint64_t)((const char *)header - state->base);
}

/* Returns the header after `previous`, which may be NULL, or NULL past the last. */
static struct block_header *find_next_header(const struct restart_state *state,
                                             const struct block_header *previous)
{
    uint64_t offset = previous ? get_offset(state, previous) + (UINT64_C(1) << previous->size_shift)
                               : BLOCK_MIN_BYTES;
    return offset < get_file_header(state)->end ? (void *)(state->base + offset) : NULL;
}

static void push_free(struct block_allocator *allocator, struct block_header *header)
{
    header->next_free = allocator->free_lists[header->size_shift];
    allocator->free_lists[header->size_shift] = header;
}

static bool extend_file(struct block_allocator *allocator, uint64_t end)
{
    if (end <= allocator->file_bytes)
        return true;
    end = align_up(end, GROWTH_BYTES);
    if (end > allocator->mapped_bytes || ftruncate(allocator->fd, (off_t)end))
        return false;
    allocator->file_bytes = end;
    return true;
}

static uint64_t choose_mapped_bytes(uint64_t file_bytes)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    getrlimit(RLIMIT_AS, &limit);
    uint64_t size = MIN(limit.rlim_cur / ADDRESS_LIMIT_DIVISOR, MAX_STATE_BYTES);
    return align_up(MAX(size, file_bytes), GROWTH_BYTES);
}

static int map_state(struct restart_state *state)
{
    struct block_allocator *allocator = state->allocator;
    struct stat status;
    if (fstat(allocator->fd, &status))
        return -errno;
    allocator->file_bytes = (uint64_t)status.st_size;
    allocator->mapped_bytes = choose_mapped_bytes(allocator->file_bytes);
    state->base = map_sparse(allocator->mapped_bytes, MAP_SHARED | MAP_NORESERVE, allocator->fd);
    if (!state->base || !extend_file(allocator, BLOCK_MIN_BYTES))
        return -errno;
    if (!status.st_size)
        *get_file_header(state) = (struct file_header){RESTART_STATE_VERSION, BLOCK_MIN_BYTES};
    return get_file_header(state)->version == RESTART_STATE_VERSION ? 0 : -EPROTO;
}

int restart_state_open(int fd, struct restart_state **opened)
{
    struct restart_state *state = heap_alloc_nofail(sizeof(*state));
    state->allocator = heap_alloc_nofail(sizeof(*state->allocator));
    state->allocator->fd = fd;
    int error = map_state(state);
    if (error) {
        restart_state_close(state);
        return error;
    }
    for (struct block_header *header = NULL; (header = find_next_header(state, header));) {
        header->state = state;
        if (header->kind == BLOCK_FREE)
            push_free(state->allocator, header);
    }
    *opened = state;
    return 0;
}

void restart_state_close(struct restart_state *state)
{
    if (state->base)
        munmap(state->base, state->allocator->mapped_bytes);
    free(state->allocator);
    free(state);
}

static struct block_header *take_block(struct restart_state *state, uint8_t size_shift)
{
    struct block_allocator *allocator = state->allocator;
    mutex_lock(&allocator->lock);
    struct block_header *header = allocator->free_lists[size_shift];
    uint64_t start = get_file_header(state)->end, end = start + (UINT64_C(1) << size_shift);
    if (header) {
        allocator->free_lists[size_shift] = header->next_free;
    } else if (extend_file(allocator, end)) {
        header = (struct block_header *)(state->base + start);
        *header = (struct block_header){.size_shift = size_shift, .state = state};
        store_release(&get_file_header(state)->end, end);
    }
    mutex_unlock(&allocator->lock);
    return header;
}

void *block_try_allocate(struct restart_state *state, uint32_t size)
{
    uint64_t block_bytes = MAX((uint64_t)size + BLOCK_HEADER_BYTES, BLOCK_MIN_BYTES);
    struct block_header *header =
        take_block(state, (uint8_t)(64 - __builtin_clzll(block_bytes - 1)));
    if (!header)
        return NULL;
    header->generation = (header->generation + 1) & INT32_MAX;
    header->size = size;
    return memset(header + 1, 0, size);
}

void *block_allocate(struct restart_state *state, uint32_t size)
{
    void *block;
    while (!(block = block_try_allocate(state, size)))
        usleep(HEAP_RETRY_INTERVAL_US);
    return block;
}

void block_publish(void *block, enum block_kind kind)
{
    store_release(&get_header(block)->kind, kind);
}

uint64_t block_add_bytes(struct restart_state *state, uint8_t kind, const void *bytes,
                         uint32_t size)
{
    void *block = memcpy(block_allocate(state, size), bytes, size);
    block_publish(block, kind);
    return block_get_handle(block);
}

static void release_memory(const struct block_header *header)
{
    uint64_t offset = get_offset(header->state, header);
    uint64_t start = align_up(offset + BLOCK_HEADER_BYTES, PAGE_BYTES);
    uint64_t end = align_down(offset + (UINT64_C(1) << header->size_shift), PAGE_BYTES);
    fallocate(header->state->allocator->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
              (off_t)start, (off_t)(end - start));
}

void block_free(void *block)
{
    if (!block)
        return;
    struct block_header *header = get_header(block);
    struct block_allocator *allocator = header->state->allocator;
    store_release(&header->kind, BLOCK_FREE);
    mutex_lock(&allocator->lock);
    if (UINT64_C(1) << header->size_shift >= LARGE_BLOCK_BYTES &&
        allocator->free_lists[header->size_shift])
        release_memory(allocator->free_lists[header->size_shift]);
    push_free(allocator, header);
    mutex_unlock(&allocator->lock);
}

uint64_t block_get_handle(const void *block)
{
    const struct block_header *header = get_header(block);
    return (uint64_t)header->generation << 32 | get_offset(header->state, header) / BLOCK_MIN_BYTES;
}

uint32_t block_get_size(const void *block)
{
    return get_header(block)->size;
}

void *block_find(const struct restart_state *state, uint64_t handle)
{
    void *block = block_get(state, handle);
    return get_header(block)->kind != BLOCK_FREE && block_get_handle(block) == handle ? block
                                                                                      : NULL;
}

void *block_find_next(const struct restart_state *state, uint8_t kind, const void *previous)
{
    struct block_header *header = previous ? get_header(previous) : NULL;
    while ((header = find_next_header(state, header)) && header->kind != kind)
        continue;
    return header ? header + 1 : NULL;
}
