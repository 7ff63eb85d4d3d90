/* Tests that SEEK_DATA and SEEK_HOLE agree with a model, and that their cost is independent of the
 * file size. */
#include "pool.h"

#include <linux/falloc.h>

#include "file/seek.h"

/* Compiles a second copy of the seek, which counts its index lookups. */
static uint64_t lookup_count;
#define index_get(...) (lookup_count++, index_get(__VA_ARGS__))
#define file_seek counting_seek
#define seek_cache_invalidate counting_invalidate
#include "file/seek.c"
#undef file_seek

enum {
    PAGE_COUNT = 6000,
    MAX_LOOKUP_COUNT = 1200,
    MAX_WRITE_PAGES = 300,
};

static bool is_data[PAGE_COUNT];

static void set_model(uint64_t first_page, uint64_t page_count, bool value)
{
    memset(is_data + first_page, value, page_count);
}

static void write_pages(uint64_t first_page, uint64_t page_count)
{
    static const char bytes[MAX_WRITE_PAGES * PAGE_BYTES] = {1};
    CHECK_EQUAL(file_write(engine, file, bytes, page_offset(page_count), page_offset(first_page)),
                page_offset(page_count));
}

static void allocate_pages(int mode, uint64_t first_page, uint64_t page_count)
{
    CHECK_EQUAL(file_allocate(engine, file, mode, page_offset(first_page), page_offset(page_count)),
                0);
}

static void check_seeks(uint64_t page)
{
    uint64_t data_page = page, hole_page = page;
    while (data_page < PAGE_COUNT && !is_data[data_page])
        data_page++;
    while (hole_page < PAGE_COUNT && is_data[hole_page])
        hole_page++;
    CHECK_EQUAL(file_seek(engine, file, page_offset(page), SEEK_HOLE), page_offset(hole_page));
    CHECK_EQUAL(file_seek(engine, file, page_offset(page), SEEK_DATA),
                data_page < PAGE_COUNT ? (int64_t)page_offset(data_page) : -ENXIO);
}

static void fill_file_from(uint64_t first_page)
{
    for (uint64_t page = first_page; page < PAGE_COUNT; page += MAX_WRITE_PAGES)
        write_pages(page, MIN(MAX_WRITE_PAGES, PAGE_COUNT - page));
    set_model(first_page, PAGE_COUNT - first_page, true);
}

/* Each round fills the seek cache, applies one kind of change to one range, and compares the seeks
 * with the model. */
TEST(seeks_match_model_after_every_kind_of_change)
{
    create_pool_and_file();
    uint64_t seed = 1;
    CHECK_EQUAL(file_truncate(engine, file, page_offset(PAGE_COUNT)), 0);
    for (int round = 0; round < 24; round++) {
        if (round % 6 == 0) {
            fill_file_from(0);
        } else if (round % 6 == 4) {
            allocate_pages(FALLOC_FL_ZERO_RANGE, 0, PAGE_COUNT);
            set_model(0, PAGE_COUNT, false);
        }
        check_seeks(0);
        uint64_t count = 1 + get_random_below(&seed, MAX_WRITE_PAGES);
        uint64_t first = get_random_below(&seed, PAGE_COUNT - count);
        if (round % 6 == 0) {
            allocate_pages(FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, first, count);
        } else if (round % 6 == 1) {
            allocate_pages(FALLOC_FL_ZERO_RANGE, first, count);
        } else if (round % 6 <= 3) {
            first *= round % 6 == 2;
            count = PAGE_COUNT - first;
            CHECK_EQUAL(file_truncate(engine, file, page_offset(first)), 0);
            CHECK_EQUAL(file_truncate(engine, file, page_offset(PAGE_COUNT)), 0);
        } else {
            write_pages(first, count);
        }
        set_model(first, count, round % 6 >= 4);
        for (uint64_t page = 0; page < PAGE_COUNT; page += 128)
            check_seeks(page);
        for (int i = 0; i < 10; i++)
            check_seeks(get_random_below(&seed, PAGE_COUNT));
    }
    remove_file_and_pool();
}

static void check_cost(uint64_t page, int whence, uint64_t expected_page)
{
    lookup_count = 0;
    CHECK_EQUAL(counting_seek(engine, file, page_offset(page), whence), page_offset(expected_page));
    CHECK(lookup_count < MAX_LOOKUP_COUNT);
}

TEST(seek_hole_skips_known_data_between_appends)
{
    create_pool_and_file();
    fill_file_from(0);
    file_seek(engine, file, 0, SEEK_HOLE);
    for (uint64_t page = 0; page < 300; page++) {
        write_pages(PAGE_COUNT + page, 1);
        check_cost(page * 7, SEEK_HOLE, PAGE_COUNT + page + 1);
    }
    remove_file_and_pool();
}

TEST(seek_data_skips_known_preallocation_and_terabytes_of_holes)
{
    create_pool_and_file();
    uint64_t last_page = FILE_MAX_PAGES - 1;
    allocate_pages(0, 0, PAGE_COUNT);
    write_pages(last_page, 1);
    file_seek(engine, file, 0, SEEK_DATA);
    for (uint64_t page = 0; page < 300; page++) {
        write_pages(page, 1);
        check_cost(page + 1, SEEK_DATA, last_page);
    }
    check_cost(last_page, SEEK_HOLE, FILE_MAX_PAGES);
    remove_file_and_pool();
}
