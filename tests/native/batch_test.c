/* Tests the batches of log slots that writers reserve in advance. */
#include <fcntl.h>

#include "file/file.h"
#include "pool.h"

enum {
    WORKER_COUNT = 4,
    SHARED_PAGE_COUNT = 40,
    WRITE_COUNT = 600,
};

static void write_page(uint64_t page, uint64_t value)
{
    uint64_t words[PAGE_BYTES / sizeof(uint64_t)] = {value};
    CHECK_EQUAL(file_write(engine, file, words, PAGE_BYTES, page * PAGE_BYTES), PAGE_BYTES);
}

static void set_up_file(void)
{
    create_pool_and_file();
    for (int page = 0; page < SHARED_PAGE_COUNT + WORKER_COUNT; page++)
        write_page(page, 1);
}

/* Writes to a private page advance each thread's batch to a different log position. All threads
 * then race to write one shared page. No later round overwrites that page, so a wrong log order
 * remains detectable. */
static void write_shared_pages(void *context, unsigned index)
{
    pthread_barrier_t *barrier = context;
    uint64_t seed = index;
    move_to_cpu(index);
    for (uint64_t page = 0; page < SHARED_PAGE_COUNT; page++) {
        for (uint64_t remaining = get_random_below(&seed, 10); remaining; remaining--)
            write_page(SHARED_PAGE_COUNT + index, remaining);
        pthread_barrier_wait(barrier);
        write_page(page, index + 2);
    }
}

LOCK_TEST(replay_of_contended_pages_matches_the_index)
{
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, WORKER_COUNT);
    set_up_file();
    run_threads(WORKER_COUNT, write_shared_pages, &barrier);
    /* Log cleaning would have corrected a wrong order, so none may have run. */
    CHECK_EQUAL(get_stats().fast_cleanings + get_stats().thorough_cleanings, 0);
    CHECK(file_from_handle(engine, file)->log.next_position <= 2 * get_stats().writes);
    check_recovery_changes_nothing();
    remove_file_and_pool();
}

TEST(repeated_writes_rarely_lock_the_log_tail)
{
    set_up_file();
    for (int step = 0; step < WRITE_COUNT; step++)
        write_page(step % SHARED_PAGE_COUNT, step);
    CHECK(get_lock_stats(CLASS_LOG_TAIL).acquisitions < WRITE_COUNT / 4);
    remove_file_and_pool();
}

/* A hole has no log position in the index, so the next write has none to compare with the position
 * of its slot. */
TEST(write_into_new_hole_is_logged_after_the_punch)
{
    set_up_file();
    for (int step = 0; step < 40; step++)
        write_page(0, step);
    int punch = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    CHECK_EQUAL(file_allocate(engine, file, punch, PAGE_BYTES, PAGE_BYTES), 0);
    write_page(1, 2);
    check_recovery_changes_nothing();
    remove_file_and_pool();
}
