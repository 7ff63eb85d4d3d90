/* Tests that a damaged box fails the search, and that a change during the verification does not. */
#include "rtree_model.h"

/* Compiles a second copy of the verification, which can be interrupted before each load of an
 * entry. */
static void count_load_and_interrupt(void);
#define entry_load(...) (count_load_and_interrupt(), entry_load(__VA_ARGS__))
#define node_verify interruptible_verify
#define node_verify_locked interruptible_verify_locked
#define node_load_bounds interruptible_load_bounds
#include "rtree/verify.c"
#undef entry_load

static uint32_t load_count, interrupted_load, toggled_item;

static void count_load_and_interrupt(void)
{
    if (++load_count == interrupted_load)
        toggle_item(toggled_item);
}

static struct node load_root(void)
{
    uint32_t page;
    struct node root;
    CHECK(!load_root_page(tree, &page) && !node_load(tree, page, ANY_LEVEL, &root));
    return root;
}

/* Marks every node as unverified, as it is after the pool is opened. */
static void clear_verified_marks(void)
{
    for (uint32_t page = 0; page < engine->page_count; page++)
        tree->shadows[page].verified = 0;
}

/* Returns the box of the entry at `level` that covers `point`. */
static double *find_box(uint32_t level, double point)
{
    for (struct node node = load_root();;) {
        const struct rtree_entry *entry = NULL;
        for_each_slot (slot, &node)
            if (has_intersection(get_entry(tree, &node, slot)->box, (double[]){point, point}))
                entry = get_entry(tree, &node, slot);
        if (node.level == level)
            return (double *)entry->box;
        CHECK_EQUAL(node_load(tree, entry->ino_or_page, node.level - 1, &node), 0);
    }
}

/* Makes the box at `level` exclude the last of 60 points. */
static void create_damaged_tree(uint32_t level)
{
    create_pool_and_file();
    create_tree(1, NARROW_WIDTH, false, false);
    generate_point_items(60);
    toggle_items(0, item_count);
    CHECK(get_root_level() >= 2);
    double *box = find_box(level, 59);
    box[1] = 58.5;
    box[0] = MIN(box[0], box[1]);
    clear_verified_marks();
}

/* Returns the count of hits, or a negative errno. */
static int64_t search_last_point(void)
{
    struct rtree_hits hits = {0};
    int error = rtree_search(tree, items[59].box, &hits);
    int64_t result = error ? error : (int64_t)hits.count;
    rtree_hits_free(&hits);
    return result;
}

static void close_tree_and_pool(void)
{
    rtree_close(tree);
    file_release(engine, file);
    engine_close(engine);
    media_unmap(&media);
    memset(phases, 0, sizeof(phases));
}

TEST(a_wrong_box_at_any_level_fails_search_delete_and_scrub)
{
    for (uint32_t level = 0; level <= 2; level++) {
        create_damaged_tree(level);
        CHECK_EQUAL(search_last_point(), -EUCLEAN);
        CHECK_EQUAL(rtree_delete(tree, &items[59], 1, &(uint64_t){0}), -EUCLEAN);
        struct rtree_pages pages = {.checks_entries = true};
        CHECK_EQUAL(rtree_walk(tree, false, &pages), -EUCLEAN);
        rtree_pages_free(&pages);
        close_tree_and_pool();
    }
}

TEST(splits_merges_and_shrinks_do_not_hide_a_wrong_box)
{
    for (uint32_t round = 0; round < 6; round++) {
        create_damaged_tree(round / 2);
        for (int i = 58; i >= 0; i--) {
            struct rtree_entry added = {.ino_or_page = INO, .box = {58, 58}};
            int error = round % 2 ? rtree_insert(tree, &added, 1, &(uint64_t){0})
                                  : rtree_delete(tree, &items[i], 1, &(uint64_t){0});
            CHECK(!error || error == -EUCLEAN);
            /* A change may have recomputed the box from its child. */
            CHECK(search_last_point() == -EUCLEAN || search_last_point() == 1);
        }
        close_tree_and_pool();
    }
}

/* Deleting the last point shrinks a box at each level, and inserting the next one grows them. */
TEST(a_box_that_changes_during_verification_is_not_damage)
{
    create_pool_and_file();
    for (toggled_item = 59; toggled_item <= 60; toggled_item++) {
        uint32_t stable_count = 0;
        interrupted_load = 0;
        do {
            create_tree(1, NARROW_WIDTH, false, false);
            generate_point_items(61);
            toggle_items(0, 60);
            clear_verified_marks();
            struct node root = load_root();
            uint64_t changes = tree->shadows[root.page].changes;
            load_count = 0;
            interrupted_load++;
            bool is_valid = interruptible_verify(tree, &root, changes);
            bool is_stable = tree->shadows[root.page].changes == changes;
            CHECK(is_valid || !is_stable);
            stable_count += is_stable;
            destroy_tree();
        } while (load_count >= interrupted_load);
        CHECK(stable_count > 5);
    }
    remove_file_and_pool();
}

TEST(boxes_are_verified_once_however_the_node_changes)
{
    create_pool_and_file();
    create_tree(1, TWO_WORD_WIDTH, false, false);
    generate_point_items(400);
    toggle_items(0, 200);
    check_search(create_unbounded_box());
    toggle_items(200, 400);
    struct node root = load_root();
    CHECK(interruptible_verify(tree, &root, tree->shadows[root.page].changes));
    CHECK_EQUAL(load_count, 0);
    destroy_tree();
    remove_file_and_pool();
}
