/* Tests the set-associative cache of loaded files. */
#include <sys/stat.h>

#include "file/cache.h"
#include "pool.h"

enum {
    CAPACITY = CACHE_SETS * CACHE_WAYS,
    COLLIDING_COUNT = 3 * CACHE_WAYS,
    WORKER_COUNT = 4,
};

static uint32_t colliding_inos[COLLIDING_COUNT]; /* inodes that hash to one cache set */

static void create_file(uint32_t ino)
{
    struct inode_update update = {.ino = ino, .record = {.mode = S_IFREG | 0600, .link_count = 1}};
    CHECK_EQUAL(table_prepare_cell(engine, ino), 0);
    CHECK_EQUAL(inode_commit(engine, &update, 1), 0);
}

static uint64_t acquire_inode(uint32_t ino)
{
    int64_t handle = file_acquire(engine, ino);
    CHECK(handle > 0);
    return (uint64_t)handle;
}

/* Acquires and releases inode `ino`. Returns true if that was a cache hit. */
static bool access_inode(uint32_t ino)
{
    uint64_t loaded_count = get_stats().loaded_files, handle = acquire_inode(ino);
    bool is_hit = get_stats().loaded_files == loaded_count;
    file_release(engine, handle);
    return is_hit;
}

static void create_colliding_files(void)
{
    create_pool_and_file();
    for (uint32_t ino = INO + 1, count = 0; count < COLLIDING_COUNT; ino++) {
        CHECK_EQUAL(table_prepare_cell(engine, ino), 0);
        if (cache_get_set_index(ino) == cache_get_set_index(INO + 1))
            create_file(colliding_inos[count++] = ino);
    }
}

TEST(hash_distributes_consecutive_and_strided_inode_numbers)
{
    for (uint32_t stride = 1; stride <= 4096; stride *= 2) {
        uint32_t set_sizes[CACHE_SETS] = {0};
        for (uint32_t i = 0; i < 32 * CACHE_SETS; i++)
            set_sizes[cache_get_set_index(INO + i * stride)]++;
        for (int set = 0; set < CACHE_SETS; set++)
            CHECK(set_sizes[set] >= 24 && set_sizes[set] <= 40);
    }
}

TEST(closed_files_do_not_exceed_cache_capacity)
{
    create_pool_and_file();
    file_release(engine, file);
    for (uint32_t ino = INO + 1; ino < 2 * CAPACITY; ino++) {
        create_file(ino);
        CHECK(!access_inode(ino));
    }
    CHECK_EQUAL(get_stats().loaded_files, CAPACITY);
    engine_close(engine);
}

TEST(set_evicts_least_recently_used_file)
{
    create_colliding_files();
    for (int i = 0; i < CACHE_WAYS; i++)
        CHECK(!access_inode(colliding_inos[i]));
    CHECK(access_inode(colliding_inos[0]));
    CHECK(!access_inode(colliding_inos[CACHE_WAYS]));
    for (int i = 0; i <= CACHE_WAYS; i++)
        CHECK(i == 1 || access_inode(colliding_inos[i]));
    CHECK(!access_inode(colliding_inos[1]));
    engine_close(engine);
}

TEST(open_files_may_exceed_set_associativity)
{
    create_colliding_files();
    uint64_t handles[COLLIDING_COUNT];
    for (int i = 0; i < COLLIDING_COUNT; i++)
        handles[i] = acquire_inode(colliding_inos[i]);
    for (int i = 0; i < COLLIDING_COUNT; i++)
        CHECK_EQUAL(file_write(engine, handles[i], &colliding_inos[i], 4, 0), 4);
    for (int i = 0; i < COLLIDING_COUNT; i++)
        file_release(engine, handles[i]);
    CHECK_EQUAL(get_stats().loaded_files, 1 + CACHE_WAYS);
    for (int i = 0; i < COLLIDING_COUNT; i++) {
        uint32_t stored_ino = 0;
        CHECK_EQUAL(file_read(engine, acquire_inode(colliding_inos[i]), &stored_ino, 4, 0), 4);
        CHECK_EQUAL(stored_ino, colliding_inos[i]);
    }
    engine_close(engine);
}

static _Atomic uint64_t appended_bytes[COLLIDING_COUNT];

/* Every second step uses the same file. The other steps use random files, which evict it. */
static void acquire_append_and_release(void *context, unsigned index)
{
    (void)context;
    uint64_t seed = index;
    for (int step = 0; step < 1000; step++) {
        uint64_t i = step % 2 ? 0 : get_random_below(&seed, COLLIDING_COUNT),
                 handle = acquire_inode(colliding_inos[i]);
        CHECK_EQUAL(file_from_handle(engine, handle)->ino, colliding_inos[i]);
        CHECK(file_append(engine, handle, "x", 1) >= 0);
        appended_bytes[i]++;
        file_release(engine, handle);
    }
}

TEST(acquire_is_safe_during_last_release_and_eviction)
{
    create_colliding_files();
    run_threads(WORKER_COUNT, acquire_append_and_release, NULL);
    CHECK_EQUAL(get_stats().loaded_files, 1 + CACHE_WAYS);
    for (int i = 0; i < COLLIDING_COUNT; i++) {
        CHECK_EQUAL(cache_acquire_if_active(engine, colliding_inos[i]), 0);
        CHECK_EQUAL(file_get_size(engine, acquire_inode(colliding_inos[i])), appended_bytes[i]);
    }
    engine_close(engine);
}
