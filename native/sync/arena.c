#include "sync/arena.h"

#include "base/ranges.h"
#include "debug/assertions.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    SMALLEST_SHIFT = 6,
    LARGE_SHIFT = 16,
    /* Small blocks of one size are allocated from a slab, which is freed when all of them are. */
    SLAB_BYTES = 1 << LARGE_SHIFT,
    TRIM_MIN_BYTES = 4 << 20,
    CLASS_COUNT = 44,
    /* A list head is a block number and a change count, which prevents the ABA problem. */
    BLOCK_BITS = 38,
    /* The file is kept this far ahead of its use, for processes that cannot extend it. */
    HEADROOM_BYTES = 2 << 20,
};

/* Under AddressSanitizer, each block is followed by poisoned bytes. */
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define RED_ZONE CACHE_LINE
#else
#define RED_ZONE 0
#define ASAN_POISON_MEMORY_REGION(address, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void)0)
#endif

struct heap {
    _Atomic uint64_t used_bytes;
    _Atomic uint64_t extent_bytes; /* never more than the size of the file */
    struct free_list {
        _Alignas(CACHE_LINE) _Atomic uint64_t head;
        _Atomic int64_t count;
        _Atomic int64_t block_count; /* of blocks, free or in use */
        _Atomic int64_t count_after_trim, in_use_after_trim;
        _Atomic arena_ref next_unused; /* the next block of the newest slab */
    } free_lists[CLASS_COUNT];
};

static unsigned get_size_shift(uint64_t size_bytes)
{
    size_bytes += RED_ZONE;
    return size_bytes <= CACHE_LINE ? SMALLEST_SHIFT : 64 - __builtin_clzll(size_bytes - 1);
}

static arena_ref get_head_block(uint64_t head)
{
    return (head & ((UINT64_C(1) << BLOCK_BITS) - 1)) << SMALLEST_SHIFT;
}

static uint64_t create_head(uint64_t head, arena_ref block)
{
    return ((head >> BLOCK_BITS) + 1) << BLOCK_BITS | block >> SMALLEST_SHIFT;
}

/* Another thread may have allocated `block` already; the caller's compare-and-swap then fails. */
__attribute__((no_sanitize("address", "thread"))) static arena_ref peek_link(const void *block)
{
    return *(const volatile arena_ref *)block;
}

/* Maps one page and then extends it. mremap keeps the flags, so MCL_FUTURE affects only that
 * page. */
static void *map_unlocked(uint64_t size_bytes, int protection, int flags, int fd)
{
    void *first = mmap(NULL, 1, protection, flags, fd, 0);
    if (first == MAP_FAILED)
        return NULL;
    syscall(SYS_munlock, first, 1); /* sanitizers make libc's do nothing */
    void *base = mremap(first, 1, size_bytes, MREMAP_MAYMOVE);
    if (base == MAP_FAILED) {
        int error = errno;
        munmap(first, 1);
        errno = error;
        return NULL;
    }
    madvise(base, size_bytes, MADV_DONTDUMP); /* a core dump would touch all of it */
    return base;
}

void *map_sparse(uint64_t size_bytes, int flags, int fd)
{
    return map_unlocked(size_bytes, PROT_READ | PROT_WRITE, flags, fd);
}

void *reserve_addresses(uint64_t size_bytes)
{
    return map_unlocked(size_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1);
}

static uint64_t compute_extent(const struct arena *arena, uint64_t used_bytes)
{
    uint64_t extent = (used_bytes / HEADROOM_BYTES + 2) * HEADROOM_BYTES;
    return MIN(extent, arena->size_bytes);
}

int arena_create(struct arena *arena, uint64_t size_bytes)
{
    *arena =
        (struct arena){.size_bytes = size_bytes, .fd = memfd_create("pmfs-arena", MFD_CLOEXEC)};
    if (arena->fd < 0)
        return -errno;
    uint64_t extent = compute_extent(arena, 0);
    if (ftruncate(arena->fd, (off_t)extent) != 0 ||
        !(arena->base = map_sparse(size_bytes, MAP_SHARED | MAP_NORESERVE, arena->fd))) {
        int error = errno;
        close(arena->fd);
        return -error;
    }
    struct heap *heap = (struct heap *)arena->base;
    heap->used_bytes = SLAB_BYTES;
    heap->extent_bytes = extent;
    return 0;
}

uint64_t arena_get_extent_bytes(const struct arena *arena)
{
    return ((struct heap *)arena->base)->extent_bytes;
}

/* Extends the file for `end`, and returns whether it covers `end`. Unlike ftruncate, fallocate
 * cannot undo a concurrent extension. */
static bool extend_file(const struct arena *arena, uint64_t end)
{
    _Atomic uint64_t *extent = &((struct heap *)arena->base)->extent_bytes;
    uint64_t seen = atomic_load(extent), required = compute_extent(arena, end);
    if (seen < required && arena->fd >= 0 &&
        TEMP_FAILURE_RETRY(syscall(SYS_fallocate, arena->fd, 0, required - 1, UINT64_C(1))) == 0)
        while (seen < required && !atomic_compare_exchange_weak(extent, &seen, required))
            ;
    return end <= atomic_load(extent);
}

void arena_extend_headroom(const struct arena *arena)
{
    extend_file(arena, ((struct heap *)arena->base)->used_bytes);
}

void arena_destroy(struct arena *arena)
{
    ASAN_UNPOISON_MEMORY_REGION(arena->base, ((struct heap *)arena->base)->used_bytes);
    munmap(arena->base, arena->size_bytes);
    close(arena->fd);
}

static struct free_list *get_free_list(const struct arena *arena, unsigned shift)
{
    return &((struct heap *)arena->base)->free_lists[shift];
}

static void push_block(const struct arena *arena, arena_ref block, unsigned shift)
{
    struct free_list *list = get_free_list(arena, shift);
    uint64_t head = atomic_load(&list->head);
    do
        *(arena_ref *)arena_at(arena, block) = get_head_block(head);
    while (!atomic_compare_exchange_weak(&list->head, &head, create_head(head, block)));
    list->count++;
}

static arena_ref pop_block(const struct arena *arena, unsigned shift)
{
    struct free_list *list = get_free_list(arena, shift);
    uint64_t head = atomic_load(&list->head);
    while (get_head_block(head)) {
        arena_ref link = peek_link(arena_at(arena, get_head_block(head)));
        if (atomic_compare_exchange_weak(&list->head, &head, create_head(head, link))) {
            list->count--;
            break;
        }
    }
    return get_head_block(head);
}

static arena_ref allocate_large(const struct arena *arena, unsigned shift)
{
    _Atomic uint64_t *used = &((struct heap *)arena->base)->used_bytes;
    uint64_t start = atomic_load(used), end;
    do {
        end = start + (UINT64_C(1) << shift);
        if (end > arena->size_bytes || !extend_file(arena, end))
            return 0;
    } while (!atomic_compare_exchange_weak(used, &start, end));
    ASAN_POISON_MEMORY_REGION(arena_at(arena, start), end - start);
    return start;
}

static arena_ref allocate_small(const struct arena *arena, unsigned shift)
{
    _Atomic arena_ref *next_unused = &get_free_list(arena, shift)->next_unused;
    for (arena_ref seen = atomic_load(next_unused);;) {
        arena_ref block = seen % SLAB_BYTES ? seen : arena_alloc(arena, SLAB_BYTES - RED_ZONE);
        bool is_new_slab = block % SLAB_BYTES == 0;
        if (!block)
            return 0;
        if (atomic_compare_exchange_strong(next_unused, &seen, block + (UINT64_C(1) << shift))) {
            ASAN_POISON_MEMORY_REGION(arena_at(arena, block), UINT64_C(1) << shift);
            get_free_list(arena, shift)->block_count++;
            return block;
        }
        if (is_new_slab)
            arena_free(arena, block, SLAB_BYTES - RED_ZONE);
    }
}

arena_ref arena_alloc(const struct arena *arena, uint64_t size_bytes)
{
    if (size_bytes >= arena->size_bytes)
        return 0;
    unsigned shift = get_size_shift(size_bytes);
    arena_ref reused = pop_block(arena, shift);
    arena_ref block =
        reused ? reused : (shift < LARGE_SHIFT ? allocate_small : allocate_large)(arena, shift);
    if (block)
        ASAN_UNPOISON_MEMORY_REGION(arena_at(arena, block), size_bytes);
    if (reused)
        memset(arena_at(arena, block), 0, shift >= LARGE_SHIFT ? sizeof(arena_ref) : size_bytes);
    return block;
}

void arena_free(const struct arena *arena, arena_ref block, uint64_t size_bytes)
{
    unsigned shift = get_size_shift(size_bytes);
    ASSERT(block >= SLAB_BYTES && range_is_within(block, size_bytes, arena->size_bytes));
    ASSERT(block % (UINT64_C(1) << MIN(shift, LARGE_SHIFT)) == 0);
    arena_ref *link = arena_at(arena, block);
    ASAN_UNPOISON_MEMORY_REGION(link, UINT64_C(1) << shift);
    if (shift >= LARGE_SHIFT && madvise(link, UINT64_C(1) << shift, MADV_REMOVE) != 0)
        memset(link, 0, UINT64_C(1) << shift);
    ASAN_POISON_MEMORY_REGION(link + 1, (UINT64_C(1) << shift) - sizeof(*link));
    push_block(arena, block, shift);
}

/* Detaches the free list, counts its blocks by slab, and frees each slab that has no block in
 * use. */
static void trim_class(const struct arena *arena, unsigned shift)
{
    struct free_list *list = get_free_list(arena, shift);
    uint64_t head = atomic_load(&list->head);
    while (!atomic_compare_exchange_weak(&list->head, &head, create_head(head, 0)))
        ;
    uint16_t *counts =
        calloc(((struct heap *)arena->base)->used_bytes / SLAB_BYTES, sizeof(*counts));
    uint16_t blocks_per_slab = SLAB_BYTES >> shift;
    for (arena_ref block = get_head_block(head); block && counts;
         block = peek_link(arena_at(arena, block)))
        counts[block / SLAB_BYTES]++;
    int64_t retained_count = 0;
    for (arena_ref block = get_head_block(head), next; block; block = next) {
        next = peek_link(arena_at(arena, block));
        list->count--;
        /* A slab is freed at its last block in the list, when none of its links is needed. */
        if (!counts || counts[block / SLAB_BYTES] < blocks_per_slab) {
            push_block(arena, block, shift);
            retained_count++;
            continue;
        }
        list->block_count--;
        if (++counts[block / SLAB_BYTES] == 2 * blocks_per_slab)
            arena_free(arena, align_down(block, SLAB_BYTES), SLAB_BYTES - RED_ZONE);
    }
    free(counts);
    list->count_after_trim = retained_count;
    list->in_use_after_trim = list->block_count - retained_count;
}

/* A trim walks the whole list, so it runs only once the list has grown by a quarter. A few
 * scattered blocks can keep every slab in use, so it also runs once half of the used blocks are
 * freed. */
void arena_trim(const struct arena *arena)
{
    for (unsigned shift = SMALLEST_SHIFT; shift < LARGE_SHIFT; shift++) {
        struct free_list *list = get_free_list(arena, shift);
        int64_t count = list->count, before = list->count_after_trim;
        int64_t min_count = TRIM_MIN_BYTES >> shift;
        if (count < before)
            list->count_after_trim = count;
        else if (count - before >= min_count + before / 4 ||
                 (count >= min_count && 2 * (list->block_count - count) < list->in_use_after_trim))
            trim_class(arena, shift);
    }
}

uint64_t arena_get_resident_bytes(const struct arena *arena)
{
    struct stat status;
    return fstat(arena->fd, &status) == 0 ? (uint64_t)status.st_blocks * 512 : 0;
}
