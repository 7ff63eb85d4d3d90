#include <stdlib.h>

#include "core/index.h"
#include "harness.h"

enum {
    MAX_KEY_COUNT = 20000,
    THREAD_COUNT = 4,
    MAX_BYTES_PER_KEY = 128 + 512, /* a leaf, and the node where its path branches off */
};

static struct arena arena;
static struct index tree;
static uint64_t keys[MAX_KEY_COUNT], key_count;

static struct index_cursor create_cursor(void)
{
    return (struct index_cursor){.arena = &arena, .index = &tree};
}

static int compare_keys(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* Fills `keys` with sorted, distinct keys, including both ends of the key range and pairs at every
 * distance. */
static void generate_keys(void)
{
    uint64_t seed = 1;
    keys[1] = INDEX_END - 1;
    for (int i = 2; i < MAX_KEY_COUNT; i++)
        keys[i] = keys[get_random_below(&seed, i)] ^
                  get_random_below(&seed, UINT64_C(2) << get_random_below(&seed, 32));
    qsort(keys, MAX_KEY_COUNT, sizeof(*keys), compare_keys);
    for (int i = 0; i < MAX_KEY_COUNT; i++)
        if (!i || keys[i] != keys[i - 1])
            keys[key_count++] = keys[i];
}

static void insert_partition(void *context, unsigned index)
{
    struct index_cursor cursor = create_cursor();
    for (uint64_t step = index, partition_count = (uintptr_t)context; step < key_count;
         step += partition_count) {
        uint64_t key = keys[step * 104729 % key_count]; /* a prime, so each key occurs once */
        store_relaxed(index_get_slot(&cursor, key, true), key + 1);
        CHECK_EQUAL(index_find_next(&cursor, key), key);
    }
}

static void check_keys(uint64_t first, uint64_t end)
{
    struct index_cursor cursor = create_cursor();
    uint64_t position = first;
    for_each_mapped (key, &cursor, 0, INDEX_END) {
        CHECK(position < end && key == keys[position++]);
        CHECK_EQUAL(index_get(&cursor, key), key + 1);
    }
    CHECK_EQUAL(position, end);
    for (position = first + 1; position < end; position++) {
        uint64_t midpoint = keys[position] - (keys[position] - keys[position - 1]) / 2;
        cursor = create_cursor();
        CHECK_EQUAL(index_find_next(&cursor, midpoint), keys[position]);
        CHECK_EQUAL(index_get(&cursor, midpoint), midpoint == keys[position] ? midpoint + 1 : 0);
    }
}

static void remove_keys(uint64_t first, uint64_t end)
{
    struct index_cursor cursor = create_cursor();
    for (uint64_t i = first; i < end; i++)
        *index_get_slot(&cursor, keys[i], false) = 0;
    index_prune(&cursor, keys[first], keys[end - 1] + 1);
}

TEST(keys_are_found_in_order_and_pruning_frees_all_memory)
{
    arena = create_test_arena(GIB);
    generate_keys();
    insert_partition((void *)1, 0);
    check_keys(0, key_count);
    uint64_t full_bytes = tree.bytes, third = key_count / 3;
    remove_keys(0, third);
    remove_keys(2 * third, key_count);
    check_keys(third, 2 * third);
    CHECK(tree.bytes < full_bytes / 2);
    remove_keys(third, 2 * third);
    CHECK_EQUAL(tree.bytes + tree.root, 0);
    arena_destroy(&arena);
}

TEST(memory_is_proportional_to_key_count_at_any_stride)
{
    arena = create_test_arena(GIB);
    for (int shift = 0; shift <= 24; shift++) {
        struct index_cursor cursor = create_cursor();
        for (uint64_t i = 0; i < 256; i++) {
            *index_get_slot(&cursor, i << shift, true) = 1;
            CHECK(tree.bytes <= i * MAX_BYTES_PER_KEY + 128);
        }
        CHECK(tree.bytes <= 256 * (shift ? 400 : 12));
        index_destroy(&arena, &tree);
    }
    arena_destroy(&arena);
}

TEST(concurrent_inserts_lose_no_key_and_leak_no_node)
{
    arena = create_test_arena(GIB);
    generate_keys();
    insert_partition((void *)1, 0);
    uint64_t single_thread_bytes = tree.bytes;
    for (int round = 0; round < 5; round++) {
        index_destroy(&arena, &tree);
        run_threads(THREAD_COUNT, insert_partition, (void *)THREAD_COUNT);
        check_keys(0, key_count);
        CHECK_EQUAL(tree.bytes, single_thread_bytes);
    }
    arena_destroy(&arena);
}

TEST(insert_fails_in_full_arena_and_preserves_other_keys)
{
    arena = create_test_arena(256 * KIB);
    generate_keys();
    struct index_cursor cursor = create_cursor();
    uint64_t count = 0;
    for (_Atomic uint64_t *slot; (slot = index_get_slot(&cursor, keys[count], true)); count++)
        *slot = keys[count] + 1;
    CHECK(count > 100);
    check_keys(0, count);
    arena_destroy(&arena);
}
