/* The shared memory that holds all volatile engine state.
 *
 * Each process may map it at another address, so its contents refer to each other by offset. The
 * allocator takes no lock: a process that dies inside it can leak a block, but blocks no other. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define CACHE_LINE 64
#define ARENA_MAX_BYTES (UINT64_C(1) << 40)

typedef uint64_t arena_ref; /* 0 is "none" */

struct arena {
    char *base;
    uint64_t size_bytes;
    int fd; /* -1 in a client, for which the arena is full until its owner has extended it */
};

/* mmap(2) for reading and writing, left out of core dumps and of MCL_FUTURE. NULL if it fails. */
void *map_sparse(uint64_t size_bytes, int flags, int fd);
/* Like map_sparse with PROT_NONE, so that it is not charged as memory until mprotect. */
void *reserve_addresses(uint64_t size_bytes);

/* `size_bytes` is address space; memory is allocated as it is touched. The backing file grows with
 * use, since mlockall touches all of it. */
int arena_create(struct arena *arena, uint64_t size_bytes);
void arena_destroy(struct arena *arena);

/* Returns a zeroed block, or 0 if the arena is full. Its size is rounded up to a power of two, and
 * it is aligned to that, up to 64 KiB. A large block is untouched until used, and freeing it
 * returns its memory to the kernel. */
arena_ref arena_alloc(const struct arena *arena, uint64_t size_bytes);
void arena_free(const struct arena *arena, arena_ref block, uint64_t size_bytes);
/* Returns the memory of unused slabs to the kernel, if many small blocks have been freed. */
void arena_trim(const struct arena *arena);
/* Extends the backing file ahead of its use, for clients, which cannot extend it. */
void arena_extend_headroom(const struct arena *arena);
/* Returns the size of the backing file. */
uint64_t arena_get_extent_bytes(const struct arena *arena);
/* The memory that the arena occupies now. */
uint64_t arena_get_resident_bytes(const struct arena *arena);

static inline void *arena_at(const struct arena *arena, arena_ref ref)
{
    return arena->base + ref;
}

static inline arena_ref arena_ref_of(const struct arena *arena, const void *address)
{
    return (arena_ref)((const char *)address - arena->base);
}
