/* Tests free space management with each kind of queue for freed pages. */
#include <sched.h>

#include "pool.h"
#include "space/space.h"

#define for_each_mode for (free_queues = 0; free_queues <= QUEUES_NONE; free_queues++)
#define for_each_queued_mode for (free_queues = 0; free_queues < QUEUES_NONE; free_queues++)

enum {
    WORKER_COUNT = 4,
    FILE_PAGES = 64,
    OVERWRITE_COUNT = 1000,
    LONG_EXTENT_PAGES = 1000,
};

static const char bytes[FILE_PAGES * PAGE_BYTES] = {1};

static void write_pages(uint64_t first, uint64_t count)
{
    uint64_t size = count * PAGE_BYTES;
    CHECK_EQUAL(file_write(engine, file, bytes, size, first * PAGE_BYTES), size);
}

static void set_up_file(void)
{
    move_to_cpu(0);
    create_pool_and_file();
    write_pages(0, FILE_PAGES);
}

static uint64_t count_available_pages(void)
{
    return get_stats().free_pages - get_stats().reserve_pages;
}

static void overwrite_pages(void *context, unsigned index)
{
    (void)context;
    uint64_t seed = index;
    move_to_cpu(index);
    for (int step = 0; step < OVERWRITE_COUNT; step++)
        write_pages(get_random_below(&seed, FILE_PAGES - 4), step % 8 ? 1 : 1 + step / 8 % 4);
}

TEST(free_space_stays_exact_under_concurrent_overwrites)
{
    for_each_mode {
        set_up_file();
        run_threads(WORKER_COUNT, overwrite_pages, NULL);
        check_recovery_changes_nothing();
        remove_file_and_pool();
    }
}

static struct extent allocate_extent(uint32_t count)
{
    CHECK_EQUAL(space_charge(engine, count, CHARGE_GROWTH), 0);
    struct extent extent = space_take(engine, count);
    CHECK_EQUAL(extent.count, count);
    return extent;
}

TEST(charge_drains_the_queue_of_every_cpu)
{
    for_each_mode {
        set_up_file();
        uint64_t available_pages = count_available_pages();
        struct extent extent = allocate_extent(2 * WORKER_COUNT);
        for (uint32_t i = 0; i < extent.count; i++) {
            move_to_cpu(i);
            space_free_page(engine, extent.first_page + i);
        }
        CHECK_EQUAL(count_available_pages(), available_pages);
        CHECK_EQUAL(space_charge(engine, available_pages, CHARGE_GROWTH), 0);
        CHECK_EQUAL(space_charge(engine, 1, CHARGE_GROWTH), -ENOSPC);
        space_refund(engine, available_pages);
        remove_file_and_pool();
    }
}

static _Atomic uint32_t split_count;
static _Atomic bool is_charged;

/* Repeatedly allocates one page from the start of the first queued extent, and frees it. */
static void split_queued_extents(void *context, unsigned index)
{
    (void)context;
    move_to_cpu(index);
    for (; !is_charged; split_count++) {
        struct extent page = space_take_freed(engine, 1);
        if (page.count)
            space_free(engine, page);
    }
}

TEST(a_charge_finds_the_rest_of_an_extent_that_is_being_split)
{
    for_each_queued_mode {
        set_up_file();
        for (int round = 0; round < 20; round++) {
            uint64_t requested_pages = count_available_pages() - LONG_EXTENT_PAGES / 2;
            move_to_cpu(1);
            space_free(engine, allocate_extent(LONG_EXTENT_PAGES));
            move_to_cpu(0);
            struct thread thread;
            split_count = is_charged = false;
            start_thread(&thread, split_queued_extents, NULL, 1);
            while (!split_count)
                sched_yield();
            CHECK_EQUAL(space_charge(engine, requested_pages, CHARGE_GROWTH), 0);
            is_charged = true;
            join_thread(&thread);
            space_refund(engine, requested_pages);
        }
        remove_file_and_pool();
    }
}

TEST(overwrites_rarely_lock_the_free_tree)
{
    for_each_mode {
        set_up_file();
        uint64_t initial_acquisitions = get_lock_stats(CLASS_FREE_TREE).acquisitions;
        for (int step = 0; step < OVERWRITE_COUNT; step++)
            write_pages(step % FILE_PAGES, 1);
        uint64_t lock_acquisitions =
            get_lock_stats(CLASS_FREE_TREE).acquisitions - initial_acquisitions;
        CHECK(free_queues == QUEUES_NONE ? lock_acquisitions >= 2 * OVERWRITE_COUNT
                                         : lock_acquisitions < OVERWRITE_COUNT / 20);
        remove_file_and_pool();
    }
}

static struct extent queue_single_pages(void)
{
    struct extent extent = allocate_extent(8);
    uint64_t lock_acquisitions = get_lock_stats(CLASS_FREE_TREE).acquisitions;
    for (uint32_t i = 0; i < extent.count; i++)
        space_free_page(engine, extent.first_page + i);
    CHECK_EQUAL(get_lock_stats(CLASS_FREE_TREE).acquisitions, lock_acquisitions);
    return extent;
}

TEST(queued_pages_coalesce_for_a_long_write)
{
    for_each_queued_mode {
        set_up_file();
        struct extent queued = queue_single_pages();
        CHECK_EQUAL(space_take_freed(engine, queued.count).count, 0);
        CHECK_EQUAL(allocate_extent(queued.count).first_page, queued.first_page);
        space_free(engine, queued);
        remove_file_and_pool();
    }
}

TEST(queued_pages_are_saved_at_a_clean_close)
{
    for_each_queued_mode {
        set_up_file();
        queue_single_pages();
        move_to_cpu(1);
        struct extent saved[64];
        uint64_t free_pages = get_stats().free_pages, saved_pages = 0;
        uint64_t count = space_save(engine, (uint32_t *)saved, COUNT_OF(saved));
        CHECK(count <= COUNT_OF(saved));
        for (uint64_t i = 0; i < count; i++)
            saved_pages += saved[i].count;
        CHECK_EQUAL(saved_pages, free_pages);
        remove_file_and_pool();
    }
}
