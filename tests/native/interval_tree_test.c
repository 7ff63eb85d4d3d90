#include "harness.h"
#include "sync/interval_tree.h"

enum {
    NODE_COUNT = 200
};

struct entry {
    struct interval interval;
    bool is_inserted;
    unsigned visit_count;
};

/* Checks the order, balance and `highest_end` of the subtree at `ref`. Returns its node count. */
static unsigned check_subtree(const struct arena *arena, arena_ref ref, uint64_t min_start,
                              uint64_t max_start)
{
    if (!ref)
        return 0;
    const struct interval *node = arena_at(arena, ref), empty = {0};
    const struct interval *left = node->children[0] ? arena_at(arena, node->children[0]) : &empty;
    const struct interval *right = node->children[1] ? arena_at(arena, node->children[1]) : &empty;
    uint64_t max_child_end =
        left->highest_end > right->highest_end ? left->highest_end : right->highest_end;
    CHECK(min_start <= node->start && node->start <= max_start);
    CHECK(left->height <= right->height + 1 && right->height <= left->height + 1);
    CHECK_EQUAL(node->height, 1 + (left->height > right->height ? left->height : right->height));
    CHECK_EQUAL(node->highest_end, max_child_end > node->end ? max_child_end : node->end);
    return 1 + check_subtree(arena, node->children[0], min_start, node->start) +
           check_subtree(arena, node->children[1], node->start, max_start);
}

static void count_visit(struct interval *overlap, struct interval *query)
{
    (void)query;
    ((struct entry *)overlap)->visit_count++;
}

static struct interval generate_interval(uint64_t *seed)
{
    uint64_t start = get_random_below(seed, 100);
    return (struct interval){.start = start, .end = start + 1 + get_random_below(seed, 20)};
}

TEST(tree_stays_balanced_and_finds_exactly_the_overlaps)
{
    struct arena arena = create_test_arena(MIB);
    struct entry *entries = allocate_or_fail(&arena, NODE_COUNT * sizeof(*entries));
    arena_ref root = 0;
    uint64_t seed = 1;
    for (int step = 0; step < 3000; step++) {
        struct entry *toggled_entry = &entries[get_random_below(&seed, NODE_COUNT)];
        if (toggled_entry->is_inserted) {
            root = interval_remove(&arena, root, &toggled_entry->interval);
        } else {
            toggled_entry->interval = generate_interval(&seed);
            root = interval_insert(&arena, root, &toggled_entry->interval);
        }
        toggled_entry->is_inserted = !toggled_entry->is_inserted;

        struct interval query = generate_interval(&seed);
        interval_visit_overlaps(&arena, root, &query, count_visit);
        unsigned inserted_count = 0;
        for (struct entry *entry = entries; entry < entries + NODE_COUNT; entry++) {
            bool overlaps = entry->interval.start < query.end && query.start < entry->interval.end;
            CHECK_EQUAL(entry->visit_count, entry->is_inserted && overlaps);
            entry->visit_count = 0;
            inserted_count += entry->is_inserted;
        }
        CHECK_EQUAL(check_subtree(&arena, root, 0, UINT64_MAX), inserted_count);
    }
    arena_destroy(&arena);
}
