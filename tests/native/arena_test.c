#include <stdlib.h>
#include <string.h>

#include "harness.h"

static const uint64_t SIZES[] = {1, 64, 65, 1000, 4096, 60000, 65536, 65537, 3 * MIB};

static bool is_filled(const unsigned char *bytes, uint64_t size, unsigned char value)
{
    return bytes[0] == value && memcmp(bytes, bytes + 1, size - 1) == 0;
}

TEST(blocks_are_zeroed_aligned_and_disjoint)
{
    struct arena arena = create_test_arena(GIB);
    unsigned char *blocks[COUNT_OF(SIZES)];
    for (unsigned i = 0; i < COUNT_OF(SIZES); i++) {
        blocks[i] = allocate_or_fail(&arena, SIZES[i]);
        CHECK_EQUAL((uintptr_t)blocks[i] % CACHE_LINE, 0);
        CHECK(is_filled(blocks[i], SIZES[i], 0));
        memset(blocks[i], (int)i + 1, SIZES[i]);
    }
    for (unsigned i = 0; i < COUNT_OF(SIZES); i++)
        CHECK(is_filled(blocks[i], SIZES[i], (unsigned char)(i + 1)));
    arena_destroy(&arena);
}

TEST(reallocated_block_is_zeroed)
{
    struct arena arena = create_test_arena(GIB);
    for (unsigned i = 0; i < COUNT_OF(SIZES); i++) {
        unsigned char *blocks[] = {allocate_or_fail(&arena, SIZES[i]),
                                   allocate_or_fail(&arena, SIZES[i])};
        for (int k = 0; k < 2; k++) {
            memset(blocks[k], 0xff, SIZES[i]);
            arena_free(&arena, arena_ref_of(&arena, blocks[k]), SIZES[i]);
        }
        for (int k = 1; k >= 0; k--) {
            CHECK(allocate_or_fail(&arena, SIZES[i]) == blocks[k]);
            CHECK(is_filled(blocks[k], SIZES[i], 0));
        }
    }
    arena_destroy(&arena);
}

TEST(allocation_fails_in_full_arena_until_a_block_is_freed)
{
    struct arena arena = create_test_arena(MIB);
    CHECK_EQUAL(arena_alloc(&arena, UINT64_MAX), 0);
    arena_ref last = 0;
    for (arena_ref block; (block = arena_alloc(&arena, 4000));)
        last = block;
    CHECK(last > MIB - 2 * 4096 && last + 4096 <= MIB);
    arena_free(&arena, last, 4000);
    CHECK_EQUAL(arena_alloc(&arena, 4000), last);
    arena_destroy(&arena);
}

TEST(large_block_is_resident_only_while_allocated)
{
    struct arena arena = create_test_arena(GIB);
    char *block = allocate_or_fail(&arena, 32 * MIB);
    uint64_t untouched_bytes = arena_get_resident_bytes(&arena);
    CHECK(untouched_bytes <= 2 * MIB); /* the host may use huge pages */
    memset(block, 1, 16 * MIB);
    CHECK(arena_get_resident_bytes(&arena) >= 16 * MIB);
    arena_free(&arena, arena_ref_of(&arena, block), 32 * MIB);
    CHECK(arena_get_resident_bytes(&arena) <= untouched_bytes + 2 * MIB);
    arena_destroy(&arena);
}

/* Allocates and frees blocks at random. The arena is small, so a leak would exhaust it. */
static void allocate_and_free_blocks(void *context, unsigned index)
{
    const struct arena *arena = context;
    unsigned char *blocks[4] = {0}, fill_byte = (unsigned char)(index + 1);
    uint64_t sizes[4] = {0}, seed = index;
    for (int step = 0; step < 40000; step++) {
        uint64_t i = get_random_below(&seed, COUNT_OF(blocks));
        if (blocks[i]) {
            CHECK(is_filled(blocks[i], sizes[i], fill_byte));
            arena_free(arena, arena_ref_of(arena, blocks[i]), sizes[i]);
        }
        sizes[i] = 1 + get_random_below(&seed, 128);
        blocks[i] = allocate_or_fail(arena, sizes[i]);
        CHECK(is_filled(blocks[i], sizes[i], 0));
        memset(blocks[i], fill_byte, sizes[i]);
    }
}

TEST(threads_never_share_a_block)
{
    struct arena arena = create_test_arena(MIB);
    run_threads(4, allocate_and_free_blocks, &arena);
    arena_destroy(&arena);
}

TEST(processes_never_share_a_block)
{
    struct arena arena = create_test_arena(MIB);
    run_processes(4, allocate_and_free_blocks, &arena);
    arena_destroy(&arena);
}

enum {
    SMALL_BYTES = 192, /* in a block of 256, with or without a red zone */
    BLOCK_COUNT = 64 * 1024,
};

static unsigned char **allocate_filled_blocks(const struct arena *arena, unsigned char fill_byte)
{
    unsigned char **blocks = malloc(BLOCK_COUNT * sizeof(*blocks));
    for (int i = 0; i < BLOCK_COUNT; i++) {
        blocks[i] = allocate_or_fail(arena, SMALL_BYTES);
        CHECK(is_filled(blocks[i], SMALL_BYTES, 0));
        memset(blocks[i], fill_byte, SMALL_BYTES);
    }
    return blocks;
}

static void verify_and_free_block(const struct arena *arena, unsigned char *block,
                                  unsigned char fill_byte)
{
    CHECK(is_filled(block, SMALL_BYTES, fill_byte));
    arena_free(arena, arena_ref_of(arena, block), SMALL_BYTES);
}

TEST(trim_releases_freed_small_blocks_and_preserves_adjacent_blocks)
{
    struct arena arena = create_test_arena(GIB);
    unsigned char **blocks = allocate_filled_blocks(&arena, 1);
    uint64_t full_bytes = arena_get_resident_bytes(&arena),
             extent_bytes = arena_get_extent_bytes(&arena);
    for (int i = 0; i < BLOCK_COUNT; i++)
        if (i % 4096)
            verify_and_free_block(&arena, blocks[i], 1);
    arena_trim(&arena);
    CHECK(arena_get_resident_bytes(&arena) < full_bytes / 4);

    free(allocate_filled_blocks(&arena, 2));
    CHECK(arena_get_extent_bytes(&arena) <= extent_bytes + 2 * MIB);
    for (int i = 0; i < BLOCK_COUNT; i += 4096)
        verify_and_free_block(&arena, blocks[i], 1);
    free(blocks);
    arena_destroy(&arena);
}

/* In this order no slab is empty until nearly every block is free, and from then on the free list
 * barely grows. */
TEST(trim_releases_memory_for_any_order_of_frees)
{
    struct arena arena = create_test_arena(GIB);
    unsigned char **blocks = allocate_filled_blocks(&arena, 1);
    for (uint64_t i = 0; i < BLOCK_COUNT; i++) {
        verify_and_free_block(&arena, blocks[i * 257 % BLOCK_COUNT], 1);
        arena_trim(&arena);
    }
    CHECK(arena_get_resident_bytes(&arena) < 6 * MIB);
    free(blocks);
    arena_destroy(&arena);
}

static void fill_free_and_trim(void *arena, unsigned index)
{
    for (int round = 0; round < 2; round++) {
        unsigned char **blocks = allocate_filled_blocks(arena, (unsigned char)(index + 1));
        for (int i = 0; i < BLOCK_COUNT; i++) {
            verify_and_free_block(arena, blocks[i], (unsigned char)(index + 1));
            if (i % 1024 == 1023)
                arena_trim(arena);
        }
        free(blocks);
    }
}

TEST(concurrent_trim_releases_no_allocated_block)
{
    struct arena arena = create_test_arena(GIB);
    run_threads(3, fill_free_and_trim, &arena);
    CHECK(arena_get_resident_bytes(&arena) < 16 * MIB);
    arena_destroy(&arena);
}
