/* Tests the lock-free search while writers change the tree. */
#include "rtree_model.h"

/* Compiles a second copy of the search, which can be interrupted before each read of a node or
 * entry. */
static void count_down_to_interruption(void);
#define node_load(...) (count_down_to_interruption(), node_load(__VA_ARGS__))
#define entry_load(...) (count_down_to_interruption(), entry_load(__VA_ARGS__))
#define rtree_search stoppable_search
#define rtree_locate stoppable_locate
#define rtree_hits_free stoppable_hits_free
#define entries_are_equal stoppable_entries_are_equal
#include "rtree/search.c"
#undef node_load
#undef entry_load
#undef rtree_search
#undef rtree_hits_free

static _Atomic unsigned running_writer_count;

/* Each writer inserts and deletes its items in alternate passes, so that nodes split and merge.
 * Every fifth item stays in the tree. */
static void write_or_search(void *context, unsigned index)
{
    (void)context;
    move_to_cpu(index);
    uint64_t seed = index;
    if (index >= WRITER_COUNT) {
        do
            check_search(get_random_below(&seed, 2) ? create_unbounded_box()
                                                    : generate_box(&seed, COORDINATE_RANGE));
        while (running_writer_count);
        return;
    }
    for (uint32_t pass = 0; pass < 6; pass++)
        for (uint32_t i = index; i < item_count; i += WRITER_COUNT)
            if (i % 5)
                toggle_item(i);
    running_writer_count--;
}

TEST(searches_match_model_during_concurrent_writes)
{
    create_pool_and_file();
    for (uint32_t round = 0; round < 6; round++) {
        create_tree(2, round / 2 == 1 ? TWO_WORD_WIDTH : NARROW_WIDTH, round % 2, round / 2 == 2);
        generate_random_items(300, round);
        for (uint32_t i = 0; i < item_count; i += 5)
            toggle_item(i);
        running_writer_count = WRITER_COUNT;
        run_threads(WRITER_COUNT + 2, write_or_search, NULL);
        check_search(create_unbounded_box());
        destroy_tree();
    }
    remove_file_and_pool();
}

static struct box search_box;

/* Runs on the writer's own thread, so a search that waited for the writer would deadlock. */
static int search_from_observer(int event, const char *site, uint64_t offset, uint64_t size)
{
    (void)event, (void)site, (void)offset, (void)size;
    check_search(search_box);
    return 0;
}

TEST(search_completes_while_writer_is_stopped_at_each_store_and_fence)
{
    create_pool_and_file();
    for (int copies = 0; copies < 2; copies++) {
        create_tree(1, NARROW_WIDTH, copies, false);
        generate_point_items(40);
        search_box = create_unbounded_box();
        media.observer = search_from_observer;
        toggle_items(0, item_count);
        CHECK(get_root_level() >= 2);
        toggle_items(0, item_count);
        CHECK_EQUAL(get_root_level(), 0);
        media.observer = NULL;
        destroy_tree();
    }
    remove_file_and_pool();
}

TEST(search_completes_while_writer_is_stopped_in_logged_change)
{
    create_pool_and_file();
    for (int copies = 0; copies < 2; copies++) {
        create_tree(1, TWO_WORD_WIDTH, copies, false);
        /* Each leaf has 24 entries, and there are enough leaves to use the second word of the
         * root's state. */
        generate_point_items(1380);
        toggle_items(0, 1355);
        search_box = (struct box){{1270, INFINITY}};
        uint64_t free_pages = get_stats().free_pages;
        media.observer = search_from_observer;
        toggle_items(1355, 1380);
        CHECK_EQUAL(get_stats().free_pages, free_pages - 1);
        toggle_items(1296, 1306);
        CHECK_EQUAL(get_stats().free_pages, free_pages);
        media.observer = NULL;
        destroy_tree();
    }
    remove_file_and_pool();
}

static void (*interruption)(void);
static uint32_t reads_until_interruption;

static void count_down_to_interruption(void)
{
    if (reads_until_interruption && !--reads_until_interruption)
        interruption();
}

/* Checks a search for `box` that calls `callback` before read number `read_number`. Returns false
 * if the search makes fewer reads. */
static bool check_interrupted_search(struct box box, uint32_t read_number, void (*callback)(void))
{
    interruption = callback;
    reads_until_interruption = read_number;
    check_search_with(stoppable_search, box);
    return !reads_until_interruption;
}

/* Wraps the version, so that the root's word is unchanged while item 5 occupies the slot of item
 * 2. */
static void wrap_version(void)
{
    uint32_t page;
    CHECK_EQUAL(load_root_page(tree, &page), 0);
    uint64_t word = load_word(&media, page_offset(page));
    toggle_item(2);
    for (int changes = 1; changes < 2 * 255; changes++)
        toggle_item(5);
    CHECK_EQUAL(load_word(&media, page_offset(page)), word);
}

TEST(search_detects_wrapped_version)
{
    create_pool_and_file();
    uint32_t read_number = 1;
    for (bool was_interrupted = true; was_interrupted; read_number++) {
        create_tree(1, NARROW_WIDTH, false, false);
        generate_point_items(6);
        toggle_items(0, 4);
        was_interrupted = check_interrupted_search((struct box){{0, 3}}, read_number, wrap_version);
        destroy_tree();
    }
    CHECK(read_number > 5);
    remove_file_and_pool();
}

static void free_most_nodes(void)
{
    uint64_t free_pages = get_stats().free_pages;
    for (uint32_t i = 0; i < 24; i++)
        if (i % 8)
            toggle_item(i);
    CHECK(get_stats().free_pages > free_pages);
}

static void reuse_as_nodes(void)
{
    free_most_nodes();
    toggle_items(24, item_count);
}

static void reuse_as_data(void)
{
    struct rtree_pages old_pages = {0};
    CHECK_EQUAL(rtree_walk(tree, false, &old_pages), 0);
    free_most_nodes();
    struct rtree_pages live_pages = {0};
    CHECK_EQUAL(rtree_walk(tree, false, &live_pages), 0);
    for (uint64_t i = 0; i < old_pages.count; i++) {
        bool is_free = true;
        for (uint64_t k = 0; k < live_pages.count; k++)
            is_free &= live_pages.pages[k] != old_pages.pages[i];
        if (is_free)
            memset(media.base + page_offset(old_pages.pages[i]), i % 2 ? 0 : 0x3f, PAGE_BYTES);
    }
    rtree_pages_free(&old_pages);
    rtree_pages_free(&live_pages);
}

TEST(search_detects_freed_and_reused_node)
{
    create_pool_and_file();
    for (int round = 0; round < 4; round++) {
        uint32_t read_number = 1;
        for (bool was_interrupted = true; was_interrupted; read_number++) {
            create_tree(1, NARROW_WIDTH, round % 2, false);
            generate_point_items(48);
            toggle_items(0, 24);
            was_interrupted = check_interrupted_search(create_unbounded_box(), read_number,
                                                       round / 2 ? reuse_as_nodes : reuse_as_data);
            destroy_tree();
        }
        CHECK(read_number > 24);
    }
    remove_file_and_pool();
}
