#include "pool.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

struct media media;
struct engine *engine;
uint64_t file;
enum free_queues free_queues;
static uint64_t free_pages_when_empty;

struct engine_stats get_stats(void)
{
    struct engine_stats stats;
    engine_get_stats(engine, &stats);
    return stats;
}

struct lock_stats get_lock_stats(enum lock_class class)
{
    struct lock_stats stats[LOCK_CLASS_COUNT];
    engine_get_lock_stats(engine, stats);
    return stats[class];
}

static void open_engine(uint32_t first_id)
{
    struct engine_options options = {
        .page_count = POOL_BYTES / PAGE_BYTES,
        .lock_kind = lock_kind,
        .segment_shift = 12,
        .first_id = first_id,
        .free_queues = free_queues,
    };
    CHECK_EQUAL(engine_open(&media, &options, &engine), 0);
}

void acquire_file(void)
{
    int64_t handle = file_acquire(engine, INO);
    CHECK(handle > 0);
    file = (uint64_t)handle;
}

void create_pool_and_file(void)
{
    int fd = memfd_create("pool", MFD_CLOEXEC);
    CHECK_EQUAL(ftruncate(fd, POOL_BYTES), 0);
    CHECK_EQUAL(media_map(&media, fd, POOL_BYTES, false), 0);
    open_engine(1);
    const uint32_t free_extent[] = {FIRST_FREE_PAGE, POOL_BYTES / PAGE_BYTES - FIRST_FREE_PAGE - 1};
    CHECK_EQUAL(space_load(engine, free_extent, 1, 0), 0);
    table_format(engine);
    CHECK_EQUAL(table_prepare_cell(engine, INO), 0);
    free_pages_when_empty = get_stats().free_pages;

    struct inode_update update = {.ino = INO, .record = {.mode = S_IFREG | 0600, .link_count = 1}};
    CHECK_EQUAL(inode_commit(engine, &update, 1), 0);
    acquire_file();
}

void remove_file_and_pool(void)
{
    file_release(engine, file);
    CHECK_EQUAL(inode_commit(engine, &(struct inode_update){.ino = INO}, 1), 0);
    CHECK_EQUAL(get_stats().free_pages, free_pages_when_empty);
    engine_close(engine);
    media_unmap(&media);
}

static uint8_t *read_whole_file(uint64_t size)
{
    uint8_t *bytes = malloc(size + 1);
    CHECK_EQUAL(file_read(engine, file, bytes, size + 1, 0), size);
    return bytes;
}

/* Under the sanitizers, this loop is several times faster than memcpy. */
__attribute__((no_sanitize("address", "thread"))) void copy_pool(void *target, const void *source)
{
    for (uint64_t i = 0; i < POOL_BYTES / sizeof(uint64_t); i++)
        ((volatile uint64_t *)target)[i] = ((const uint64_t *)source)[i];
}

void check_recovery_from(const void *image)
{
    uint64_t size = file_get_size(engine, file), free_pages = get_stats().free_pages;
    uint8_t *expected = read_whole_file(size);
    engine_close(engine);
    if (image)
        copy_pool(media.base, image);

    open_engine(1 << 30);
    struct recovery_counts counts = {0};
    CHECK_EQUAL(recover_transactions(engine), 0);
    uint8_t states[table_get_end(engine)];
    CHECK_EQUAL(recover_inodes(engine, NULL, 0, states, &counts), 0);
    CHECK_EQUAL(states[INO], INODE_LINKED);
    CHECK_EQUAL(counts.erased_entries + counts.shared_pages, 0);
    CHECK_EQUAL(get_stats().free_pages, free_pages);
    acquire_file();
    uint8_t *actual = read_whole_file(size);
    CHECK(memcmp(expected, actual, size) == 0);
    free(expected);
    free(actual);
}

void check_recovery_changes_nothing(void)
{
    check_recovery_from(NULL);
}
