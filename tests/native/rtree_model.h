/* One R-tree, and the brute-force model that its tests compare it with. */
#pragma once

#include "pool.h"

#include <math.h>
#include <stdlib.h>

#include "rtree/node.h"
#include "space/space.h"

enum {
    MAX_ITEM_COUNT = 1500,
    COORDINATE_RANGE = 2000,
    NARROW_WIDTH = 6,
    TWO_WORD_WIDTH = 60,
    WRITER_COUNT = 2,
};

typedef int (*search_function)(struct rtree *, const double *, struct rtree_hits *);

static struct rtree *tree;
static uint64_t free_pages_before;
/* The `offset` of each entry is its index in this array. */
static struct rtree_entry items[MAX_ITEM_COUNT];
static uint32_t item_count;
/* Incremented before and after each insert and delete, so 2 modulo 4 means that the item is in the
 * tree. */
static _Atomic uint32_t phases[MAX_ITEM_COUNT];

static inline bool is_present(uint32_t phase)
{
    return phase % 4 == 2;
}

static inline void create_tree(uint16_t dimensions, uint16_t width, bool copies, bool locks)
{
    struct rtree_anchor anchor = {.dimensions = dimensions, .width = width, .node_pages = 1};
    while (rtree_get_capacity(dimensions, anchor.node_pages) < width)
        anchor.node_pages++;
    free_pages_before = get_stats().free_pages;
    int64_t page = rtree_create(engine, &anchor);
    CHECK(page > 0);
    CHECK_EQUAL(rtree_open(engine, (uint32_t)page, &anchor, &tree), 0);
    rtree_set_style(tree, copies, locks);
}

/* Also checks that no node has an unfinished change, and that every page is freed. */
static inline void destroy_tree(void)
{
    struct rtree_pages pages = {0};
    CHECK_EQUAL(rtree_walk(tree, true, &pages), 0);
    CHECK_EQUAL(pages.recovered_nodes, 0);
    CHECK_EQUAL(get_stats().free_pages + pages.count, free_pages_before);
    for (uint32_t i = 0; i < item_count; i++)
        pages.entries -= is_present(atomic_exchange(&phases[i], 0));
    CHECK_EQUAL(pages.entries, 0);
    rtree_pages_free(&pages);
    CHECK_EQUAL(rtree_free_pages(tree), 0);
    CHECK_EQUAL(get_stats().free_pages, free_pages_before);
    rtree_close(tree);
}

/* In each dimension, a third of the boxes have zero length and a few are unbounded. */
static inline struct box generate_box(uint64_t *seed, uint64_t max_length)
{
    struct box box = {0};
    for (uint32_t i = 0, d = tree->dimensions; i < d; i++) {
        double low = (double)get_random_below(seed, COORDINATE_RANGE);
        double high =
            low + (get_random_below(seed, 3) ? (double)get_random_below(seed, max_length) : 0);
        box.sides[i] = get_random_below(seed, 100) ? low : -INFINITY;
        box.sides[d + i] = get_random_below(seed, 100) ? high : INFINITY;
    }
    return box;
}

static inline struct box create_unbounded_box(void)
{
    struct box box = {0};
    for (uint32_t i = 0; i < 2 * tree->dimensions; i++)
        box.sides[i] = i < tree->dimensions ? -INFINITY : INFINITY;
    return box;
}

static inline void generate_random_items(uint32_t count, uint64_t seed)
{
    for (item_count = 0; item_count < count; item_count++) {
        items[item_count] = (struct rtree_entry){.ino_or_page = INO, .offset = item_count};
        memcpy(items[item_count].box, generate_box(&seed, COORDINATE_RANGE / 10).sides,
               sizeof(struct box));
    }
}

/* Fills `items` with `count` one-dimensional points at consecutive integers. */
static inline void generate_point_items(uint32_t count)
{
    item_count = count;
    for (uint32_t i = 0; i < count; i++)
        items[i] = (struct rtree_entry){.ino_or_page = INO, .offset = i, .box = {i, i}};
}

/* Inserts item `i` if it is absent from the tree, and deletes it otherwise. */
static inline void toggle_item(uint32_t i)
{
    uint64_t done_count;
    bool was_present = is_present(phases[i]++);
    CHECK_EQUAL((was_present ? rtree_delete : rtree_insert)(tree, &items[i], 1, &done_count), 0);
    CHECK_EQUAL(done_count, 1);
    phases[i]++;
}

static inline void toggle_items(uint32_t first, uint32_t end)
{
    for (uint32_t i = first; i < end; i++)
        toggle_item(i);
}

static inline bool has_intersection(const double *a, const double *b)
{
    for (uint32_t i = 0, d = tree->dimensions; i < d; i++)
        if (a[i] > b[d + i] || b[i] > a[d + i])
            return false;
    return true;
}

/* Compares the result of `search` for `box` with the model. An item that changed during the search
 * may be returned once for each period in which it was in the tree. */
static inline void check_search_with(search_function search, struct box box)
{
    uint32_t initial_phases[MAX_ITEM_COUNT], hit_counts[MAX_ITEM_COUNT] = {0};
    for (uint32_t i = 0; i < item_count; i++)
        initial_phases[i] = phases[i];
    struct rtree_hits hits = {0};
    CHECK_EQUAL(search(tree, box.sides, &hits), 0);
    for (const struct rtree_entry *hit = hits.entries; hits.count--; hit++) {
        CHECK(hit->offset < item_count && has_intersection(hit->box, box.sides));
        CHECK(!memcmp(hit->box, items[hit->offset].box, sizeof(hit->box)));
        hit_counts[hit->offset]++;
    }
    rtree_hits_free(&hits);
    for (uint32_t i = 0; i < item_count; i++) {
        uint32_t final_phase = phases[i];
        if (final_phase == initial_phases[i] && final_phase % 2 == 0)
            CHECK_EQUAL(hit_counts[i],
                        is_present(final_phase) && has_intersection(items[i].box, box.sides));
        else
            CHECK(hit_counts[i] <= (final_phase + 3) / 4 - initial_phases[i] / 4);
    }
}

static inline void check_search(struct box box)
{
    check_search_with(rtree_search, box);
}

static inline uint32_t get_root_level(void)
{
    uint32_t page;
    struct node root;
    CHECK(!load_root_page(tree, &page) && !node_load(tree, page, ANY_LEVEL, &root));
    return root.level;
}
