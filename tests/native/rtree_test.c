/* Tests inserts and deletes in the R-tree. */
#include <sys/mman.h>
#include <unistd.h>

#include "rtree/search.h"
#include "rtree_model.h"

TEST(agrees_with_brute_force)
{
    create_pool_and_file();
    static const uint16_t widths[] = {NARROW_WIDTH, 7, 55, 56, MAX_WIDTH};
    for (uint64_t round = 0; round < 4 * COUNT_OF(widths) * 2; round++) {
        uint64_t seed = round;
        uint16_t width = widths[round / 8];
        create_tree(1 + round % 4, width, round / 4 % 2, round % 3 == 0);
        generate_random_items(width + 60, seed);
        toggle_items(0, item_count);
        CHECK(get_root_level() > 0);
        for (uint32_t step = 0; step < 50; step++) {
            toggle_item((uint32_t)get_random_below(&seed, item_count));
            if (step % 10 == 0)
                check_search(generate_box(&seed, COORDINATE_RANGE));
        }
        check_search(create_unbounded_box());
        for (uint32_t i = 0; i < item_count; i++)
            if (is_present(phases[i]))
                toggle_item(i);
        CHECK_EQUAL(rtree_is_empty(tree), 1);
        destroy_tree();
    }
    remove_file_and_pool();
}

TEST(duplicate_entries_are_inserted_and_deleted_individually)
{
    create_pool_and_file();
    create_tree(2, NARROW_WIDTH, false, false);
    const struct rtree_entry duplicate = {.ino_or_page = INO, .box = {1, -INFINITY, 1, INFINITY}};
    uint64_t done_count;
    for (uint64_t step = 1; step <= 100; step++) {
        CHECK_EQUAL((step <= 50 ? rtree_insert : rtree_delete)(tree, &duplicate, 1, &done_count),
                    0);
        struct rtree_hits hits = {0};
        CHECK_EQUAL(rtree_search(tree, (double[]){1, 5, 1, 5}, &hits), 0);
        CHECK_EQUAL(hits.count, MIN(step, 100 - step));
        rtree_hits_free(&hits);
    }
    CHECK_EQUAL(rtree_delete(tree, &duplicate, 1, &done_count), 0);
    CHECK_EQUAL(done_count, 0);
    const struct rtree_entry inverted[] = {duplicate, {.box = {2, 0, 1, 0}}};
    CHECK_EQUAL(rtree_insert(tree, inverted, 2, &done_count), -EINVAL);
    CHECK_EQUAL(rtree_insert(tree, &(struct rtree_entry){.box = {NAN}}, 1, &done_count), -EINVAL);
    destroy_tree();
    remove_file_and_pool();
}

static void check_nesting(uint32_t page, const double *parent_box)
{
    struct node node;
    CHECK_EQUAL(node_load(tree, page, ANY_LEVEL, &node), 0);
    for_each_slot (slot, &node) {
        const struct rtree_entry *entry = get_entry(tree, &node, slot);
        CHECK(box_contains(parent_box, entry->box, tree->dimensions));
        if (node.level)
            check_nesting(entry->ino_or_page, entry->box);
    }
}

static int check_nesting_from_observer(int event, const char *site, uint64_t offset, uint64_t size)
{
    (void)event, (void)site, (void)offset, (void)size;
    uint32_t page;
    CHECK_EQUAL(load_root_page(tree, &page), 0);
    check_nesting(page, create_unbounded_box().sides);
    return 0;
}

/* Deletes item `i` without merging nodes, as a crash directly after the delete would. */
static void delete_without_merge(uint32_t i)
{
    struct path path;
    struct node leaf;
    CHECK(!rtree_locate(tree, &items[i], &path) && !node_load(tree, path.pages[0], 0, &leaf));
    struct state state = leaf.state;
    for_each_slot (slot, &leaf)
        state_set(&state, slot, get_entry(tree, &leaf, slot)->offset != i);
    CHECK_EQUAL(node_publish(tree, &leaf, state, false), 0);
    phases[i] += 2;
}

TEST(boxes_stay_nested_while_empty_leaves_merge)
{
    create_pool_and_file();
    for (int copies = 0; copies < 2; copies++) {
        create_tree(1, NARROW_WIDTH, copies, false);
        generate_point_items(30);
        toggle_items(1, item_count);
        for (uint32_t i = 2; i < 20; i++)
            delete_without_merge(i);
        media.observer = check_nesting_from_observer;
        toggle_item(1);
        media.observer = NULL;
        check_search(create_unbounded_box());
        destroy_tree();
    }
    remove_file_and_pool();
}

/* Refunds one page at a time, so that each allocation of each split fails once. */
TEST(split_that_fails_with_enospc_loses_no_entry)
{
    create_pool_and_file();
    for (int copies = 0; copies < 2; copies++) {
        create_tree(1, NARROW_WIDTH, copies, false);
        generate_point_items(60);
        uint64_t charged_pages = 0, failure_count = 0, done_count;
        for (uint64_t pages = POOL_BYTES / PAGE_BYTES; pages; pages /= 2)
            charged_pages += space_charge(engine, pages, CHARGE_GROWTH) ? 0 : pages;
        for (uint32_t i = 0; i < item_count; i++) {
            for (int error; (error = rtree_insert(tree, &items[i], 1, &done_count));
                 failure_count++) {
                CHECK(error == -ENOSPC && done_count == 0);
                check_search(create_unbounded_box());
                space_refund(engine, 1);
                charged_pages--;
            }
            phases[i] = 2;
        }
        CHECK(failure_count > 20);
        while (!space_charge(engine, 1, CHARGE_METADATA))
            charged_pages++;
        toggle_items(0, 50);
        check_search(create_unbounded_box());
        space_refund(engine, charged_pages);
        destroy_tree();
    }
    remove_file_and_pool();
}

TEST(multi_page_nodes_are_allocated_in_fragmented_free_space)
{
    create_pool_and_file();
    /* Allocates this CPU's whole shard, and then frees isolated pages of it. */
    move_to_cpu(0);
    uint32_t pages[POOL_BYTES / PAGE_BYTES * 3 / 5];
    CHECK_EQUAL(space_charge(engine, COUNT_OF(pages), CHARGE_GROWTH), 0);
    for (uint32_t i = 0; i < COUNT_OF(pages); i++)
        pages[i] = space_take_page(engine);
    for (uint32_t i = 0; i < 100; i += 2)
        space_free_page(engine, pages[i]);
    create_tree(4, TWO_WORD_WIDTH, true, false);
    generate_random_items(300, 1);
    toggle_items(0, item_count);
    destroy_tree();
    for (uint32_t i = 1; i < COUNT_OF(pages); i += i < 99 ? 2 : 1)
        space_free_page(engine, pages[i]);
    remove_file_and_pool();
}

TEST(tree_uses_pages_added_by_pool_growth)
{
    enum {
        INITIAL_PAGE_COUNT = 64,
        ENTRY_COUNT = 8000
    };
    int fd = memfd_create("pool", MFD_CLOEXEC);
    CHECK_EQUAL(ftruncate(fd, POOL_BYTES), 0);
    CHECK_EQUAL(media_map(&media, fd, POOL_BYTES, false), 0);
    struct engine_options options = {
        .page_count = INITIAL_PAGE_COUNT, .segment_shift = 12, .first_id = 1};
    CHECK_EQUAL(engine_open(&media, &options, &engine), 0);
    const uint32_t free_extent[] = {FIRST_FREE_PAGE, INITIAL_PAGE_COUNT - FIRST_FREE_PAGE - 1};
    CHECK_EQUAL(space_load(engine, free_extent, 1, 0), 0);
    struct rtree_anchor anchor = {.dimensions = 1, .width = 8, .node_pages = 1};
    int64_t page = rtree_create(engine, &anchor);
    struct rtree *grown_tree;
    CHECK(page > 0 && !rtree_open(engine, (uint32_t)page, &anchor, &grown_tree));

    CHECK_EQUAL(engine_grow(engine, POOL_BYTES / PAGE_BYTES), 0);
    for (uint64_t i = 0, done_count; i < ENTRY_COUNT; i++) {
        struct rtree_entry entry = {.ino_or_page = INO, .box = {(double)i, (double)i}};
        CHECK_EQUAL(rtree_insert(grown_tree, &entry, 1, &done_count), 0);
    }
    struct rtree_hits hits = {0};
    CHECK_EQUAL(rtree_search(grown_tree, (double[]){0, ENTRY_COUNT}, &hits), 0);
    CHECK_EQUAL(hits.count, ENTRY_COUNT);
    rtree_hits_free(&hits);
    rtree_close(grown_tree);
    engine_close(engine);
    media_unmap(&media);
}
