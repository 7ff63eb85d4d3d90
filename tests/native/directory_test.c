/* Tests lookups and listings that run concurrently with commits, log rewrites, directory removal
 * and eviction. */
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "dir/cache.h"
#include "inode/table.h"
#include "pool.h"

enum {
    DIRECTORY_COUNT = 8,
    FIRST_DIRECTORY = INO + 1,
    TEMPORARY_DIRECTORY = FIRST_DIRECTORY + DIRECTORY_COUNT, /* repeatedly created and removed */
    TARGET_INO = TEMPORARY_DIRECTORY + 1,                    /* of every name except "swapped" */
    SWAPPED_INO = TARGET_INO + 1,                            /* alternates with the next inode */
    LAST_INO = SWAPPED_INO + 1,
    PERMANENT_NAME_COUNT = 40,
    TEMPORARY_NAME_COUNT = 30,
    COMMIT_COUNT = 1500,
    SMALL_BUDGET_BYTES = 12 << 10,
};

static _Atomic bool is_done;
static _Atomic uint64_t listing_count;

static struct inode_update create_inode_update(uint32_t ino, uint16_t type, uint32_t generation)
{
    return (struct inode_update){
        .ino = ino, .record = {.mode = type | 0700, .link_count = 1, .generation = generation}};
}

static void commit_inode(struct inode_update update)
{
    CHECK_EQUAL(names_commit(engine, &update, 1, "", 0, true, NULL, 0), 0);
}

/* Points `name` at `target` in `directory`. This function fills in `updates[0]` for the directory,
 * and commits the `extra_count` updates after it in the same transaction. */
static void commit_name(uint32_t directory, const char *name, struct target target,
                        struct inode_update *updates, uint32_t extra_count)
{
    updates[0] = (struct inode_update){.ino = directory};
    CHECK_EQUAL(table_read(engine, directory, &updates[0].record), 0);
    uint8_t length = (uint8_t)strlen(name);
    updates[0].record.size_bytes += !!target.ino - !!dir_find(engine, directory, name, length);
    char edit[64];
    memcpy(edit, &directory, 4);
    edit[4] = (char)length;
    memcpy(edit + 5, &target, sizeof(target));
    memcpy(edit + 5 + sizeof(target), name, length);
    uint64_t size = 5 + sizeof(target) + length;
    CHECK_EQUAL(names_commit(engine, updates, 1 + extra_count, edit, size, true, NULL, 0), 0);
}

static void set_name(uint32_t directory, const char *prefix, uint64_t number, bool exists)
{
    char name[32];
    snprintf(name, sizeof(name), "%s%u", prefix, (unsigned)number);
    struct target target = {exists ? TARGET_INO : 0, 1, S_IFIFO >> 12};
    commit_name(directory, name, target, &(struct inode_update){0}, 0);
}

/* Points the name "swapped" at a new inode, and frees the old inode in the same commit. */
static void swap_inode(uint32_t generation)
{
    uint32_t ino = SWAPPED_INO + generation % 2;
    struct inode_update updates[3] = {[1] = create_inode_update(ino, S_IFIFO, generation),
                                      [2] = {.ino = SWAPPED_INO + !(generation % 2)}};
    struct target target = {ino, generation, S_IFIFO >> 12};
    commit_name(FIRST_DIRECTORY, "swapped", target, updates, generation > 1 ? 2 : 1);
}

static void create_directories(uint64_t budget_bytes)
{
    create_pool_and_file();
    directories_set_budget(engine, budget_bytes);
    for (uint32_t ino = FIRST_DIRECTORY; ino <= LAST_INO; ino++)
        CHECK_EQUAL(table_prepare_cell(engine, ino), 0);
    commit_inode(create_inode_update(TARGET_INO, S_IFIFO, 1));
    for (uint32_t ino = FIRST_DIRECTORY; ino < TEMPORARY_DIRECTORY; ino++) {
        commit_inode(create_inode_update(ino, S_IFDIR, 1));
        for (int number = 0; number < PERMANENT_NAME_COUNT; number++)
            set_name(ino, "permanent", number, true);
    }
    swap_inode(1);
}

static void remove_directories(void)
{
    for (uint32_t ino = FIRST_DIRECTORY; ino <= LAST_INO; ino++)
        if (!table_read(engine, ino, &(struct inode_record){0}))
            commit_inode((struct inode_update){.ino = ino});
    CHECK_EQUAL(directories_count_bytes(engine), 0);
    file_release(engine, file);
    engine_close(engine);
    media_unmap(&media);
}

static void change_names(void)
{
    uint64_t seed = 1;
    for (uint32_t step = 2; step < COMMIT_COUNT || listing_count < 100; step++) {
        uint32_t directory = FIRST_DIRECTORY + (uint32_t)get_random_below(&seed, DIRECTORY_COUNT);
        set_name(directory, "temporary", get_random_below(&seed, TEMPORARY_NAME_COUNT),
                 get_random_below(&seed, 2));
        set_name(directory, "permanent", get_random_below(&seed, PERMANENT_NAME_COUNT), true);
        swap_inode(step);
        if (step % 4 == 0)
            commit_inode(create_inode_update(TEMPORARY_DIRECTORY, S_IFDIR, step));
        else if (step % 4 == 1)
            set_name(TEMPORARY_DIRECTORY, "permanent", 0, true);
        else if (step % 4 == 3 && step > 4)
            commit_inode((struct inode_update){.ino = TEMPORARY_DIRECTORY});
    }
    is_done = true;
}

static void check_lookups(uint32_t directory, uint64_t *seed)
{
    char name[32];
    int length = snprintf(name, sizeof(name), "permanent%u",
                          (unsigned)get_random_below(seed, PERMANENT_NAME_COUNT));
    struct inode_record record;
    CHECK_EQUAL(dir_lookup(engine, directory, name, length, &record), TARGET_INO);
    CHECK_EQUAL(dir_find(engine, directory, "never", 5), 0);
    int64_t ino = dir_lookup(engine, FIRST_DIRECTORY, "swapped", 7, &record);
    CHECK_EQUAL(ino, SWAPPED_INO + record.generation % 2);
    ino = dir_lookup(engine, TEMPORARY_DIRECTORY, "permanent0", 10, &record);
    CHECK(ino == TARGET_INO || ino == 0 || ino == -ENOENT);
}

/* Lists `directory` a few names at a time, and checks that each permanent name appears once. The
 * lookups in other directories between the calls may evict `directory`. */
static void check_listing(uint32_t directory, uint64_t *seed)
{
    unsigned name_counts[PERMANENT_NAME_COUNT] = {0};
    int64_t end = dir_open(engine, directory), size;
    CHECK(end > 0);
    uint64_t buffer[32], cookie = 0;
    while ((size = dir_list(engine, directory, cookie, end, buffer, sizeof(buffer)))) {
        CHECK(size > 0);
        for (const char *position = (char *)buffer; position < (char *)buffer + size;) {
            const struct listed_name *head = (const void *)position;
            char name[32] = {0};
            memcpy(name, head + 1, head->length);
            unsigned number;
            if (sscanf(name, "permanent%u", &number) == 1)
                name_counts[number]++;
            CHECK(head->cookie > cookie);
            cookie = head->cookie;
            position += sizeof(*head) + DIVIDE_UP(head->length, 8) * 8;
        }
        check_lookups(FIRST_DIRECTORY + (uint32_t)get_random_below(seed, DIRECTORY_COUNT), seed);
    }
    dir_close(engine, directory);
    for (int number = 0; number < PERMANENT_NAME_COUNT; number++)
        CHECK_EQUAL(name_counts[number], 1);
}

static void change_or_read(void *context, unsigned index)
{
    (void)context;
    if (!index)
        change_names();
    for (uint64_t seed = index; !is_done; listing_count++)
        check_listing(FIRST_DIRECTORY + (uint32_t)get_random_below(&seed, DIRECTORY_COUNT), &seed);
}

TEST(listing_during_commits_returns_each_permanent_name_once)
{
    create_directories(DIRECTORY_BUDGET_BYTES);
    run_threads(3, change_or_read, NULL);
    remove_directories();
}

TEST(listing_during_commits_and_eviction_returns_each_permanent_name_once)
{
    create_directories(SMALL_BUDGET_BYTES);
    run_threads(3, change_or_read, NULL);
    remove_directories();
}

TEST(loaded_directories_stay_within_memory_budget)
{
    create_directories(SMALL_BUDGET_BYTES);
    uint64_t seed = 1, max_bytes = 0;
    for (int step = 0; step < 100; step++) {
        check_lookups(FIRST_DIRECTORY + step % DIRECTORY_COUNT, &seed);
        max_bytes = MAX(max_bytes, directories_count_bytes(engine));
    }
    CHECK(max_bytes > SMALL_BUDGET_BYTES / 2 && max_bytes <= SMALL_BUDGET_BYTES);
    remove_directories();
}
