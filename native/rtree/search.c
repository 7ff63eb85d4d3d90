/* A search takes no lock and never waits for a writer.
 *
 * It reads a node, and then checks that the node's version and change count are unchanged. If not,
 * it discards the hits below that node and reads it again. Entries move only between siblings,
 * which changes their parent, so none is missed. A node at version 0 may share entries with a
 * sibling, so a search that has read one removes duplicates at the end. */
#include "rtree/search.h"

#include "rtree/verify.h"

#include <stdlib.h>

enum {
    FOUND = 1
};

struct search {
    const struct rtree *tree;
    const double *box;
    struct rtree_hits *hits;
    /* Set by rtree_locate, which finds one entry and its path instead of collecting hits. */
    const struct rtree_entry *target;
    struct path *path;
    uint64_t visits;
    bool may_have_duplicates;
    bool skips_verification;
};

/* The change count of a node or of the anchor, from before it was read. */
struct node_version {
    struct shadow *shadow;
    uint64_t changes;
};

static struct node_version read_version(const struct rtree *tree, uint32_t page)
{
    return (struct node_version){&tree->shadows[page], tree->shadows[page].changes};
}

static bool is_current(struct node_version version)
{
    return version.shadow->changes == version.changes;
}

static inline double load_side(const struct rtree *tree, uint64_t box_offset, uint32_t side)
{
    uint64_t word = load_word(tree->media, box_offset + side * sizeof(double));
    double value;
    memcpy(&value, &word, sizeof(value));
    return value;
}

/* Tests the box in `slot` for intersection with the search's box, or for containment of `target`. A
 * NaN, which only damage causes, excludes nothing. */
static bool is_candidate(const struct search *search, const struct node *node, uint32_t slot)
{
    const struct rtree *tree = search->tree;
    uint64_t offset = get_entry_offset(tree, node->page, slot) + offsetof(struct rtree_entry, box);
    uint32_t d = tree->dimensions;
    const double *above = search->box + (search->target ? 0 : d);
    const double *below = search->box + (search->target ? d : 0);
    bool misses = false;
    for (uint32_t i = 0; i < d; i++)
        misses |=
            (load_side(tree, offset, i) > above[i]) | (load_side(tree, offset, d + i) < below[i]);
    return !misses;
}

bool entries_are_equal(const struct rtree *tree, const struct rtree_entry *a,
                       const struct rtree_entry *b)
{
    return a->ino_or_page == b->ino_or_page && a->generation == b->generation &&
           a->offset == b->offset && a->length == b->length &&
           box_contains(a->box, b->box, tree->dimensions) &&
           box_contains(b->box, a->box, tree->dimensions);
}

static int add_hit(struct search *search, const struct rtree_entry *entry)
{
    if (!box_is_valid(entry->box, search->tree->dimensions))
        return -EUCLEAN;
    if (search->target)
        return entries_are_equal(search->tree, entry, search->target) ? FOUND : 0;
    struct rtree_hits *hits = search->hits;
    if (hits->count == hits->capacity) {
        struct rtree_entry *grown =
            realloc(hits->entries, (2 * hits->capacity + 16) * sizeof(*grown));
        if (!grown)
            return -ENOMEM;
        hits->entries = grown;
        hits->capacity = 2 * hits->capacity + 16;
    }
    hits->entries[hits->count++] = *entry;
    return 0;
}

static int visit_node(struct search *search, uint32_t page, uint32_t level,
                      struct node_version parent);

static int scan_node(struct search *search, const struct node *node, struct node_version version)
{
    const struct rtree *tree = search->tree;
    search->may_have_duplicates |= state_get_version(&node->state) == 0;
    /* Only a damaged tree, whose nodes share children, has more visits than this. */
    if (++search->visits > 2 * (uint64_t)tree->engine->page_count)
        return -EUCLEAN;
    if (!search->skips_verification && !node_verify(tree, node, version.changes))
        return -EUCLEAN;
    for_each_slot (slot, node) {
        if (!is_candidate(search, node, slot))
            continue;
        struct rtree_entry entry;
        int result = !entry_load(tree, node, slot, &entry) ? -EUCLEAN
                     : node->level ? visit_node(search, entry.ino_or_page, node->level - 1, version)
                                   : add_hit(search, &entry);
        if (result)
            return result;
    }
    return 0;
}

/* Searches below `page`. Returns RESULT_PARENT_CHANGED if `parent` is outdated, since `page` may
 * then have been reused. */
static int visit_unlocked(struct search *search, uint32_t page, uint32_t level,
                          struct node_version parent)
{
    const struct rtree *tree = search->tree;
    uint64_t hits_before = search->hits->count, visits_before = search->visits;
    for (;;) {
        struct node_version version = read_version(tree, page);
        uint64_t first_word = load_word(tree->media, page_offset(page));
        if (!is_current(parent))
            return RESULT_PARENT_CHANGED;
        struct node node;
        int result = node_load(tree, page, level, &node);
        if (!result)
            result = scan_node(search, &node, version);
        if (result == FOUND) {
            search->path->pages[node.level] = page;
            search->path->root_level = node.level;
            return FOUND;
        }
        if (load_word(tree->media, page_offset(page)) == first_word && is_current(version))
            return result;
        search->hits->count = hits_before;
        search->visits = visits_before;
    }
}

static int visit_node(struct search *search, uint32_t page, uint32_t level,
                      struct node_version parent)
{
    const struct rtree *tree = search->tree;
    if (!pages_are_valid(tree->engine, page, tree->node_pages))
        return -EUCLEAN;
    /* In a large tree the node is not cached, and prefetching overlaps its cache misses. */
    for (uint64_t offset = page_offset(page); offset < get_entry_offset(tree, page, tree->width);
         offset += CACHE_LINE)
        __builtin_prefetch(tree->media->base + offset);
    if (!tree->searches_with_locks)
        return visit_unlocked(search, page, level, parent);
    page_lock(tree, page, false);
    node_reconcile(tree, page);
    int result = visit_unlocked(search, page, level, parent);
    page_unlock(tree, page, false);
    return result;
}

static int visit_root(struct search *search)
{
    const struct rtree *tree = search->tree;
    uint64_t hits_before = search->hits->count;
    if (tree->searches_with_locks)
        page_lock(tree, tree->anchor_page, false);
    int result;
    struct node_version anchor;
    do {
        search->hits->count = hits_before;
        search->visits = 0;
        anchor = read_version(tree, tree->anchor_page);
        uint32_t page;
        if (tree->searches_with_locks && tree->is_freed)
            result = -EUCLEAN;
        else if (!(result = load_root_page(tree, &page)))
            result = visit_node(search, page, ANY_LEVEL, anchor);
    } while (result != FOUND && !is_current(anchor));
    if (tree->searches_with_locks)
        page_unlock(tree, tree->anchor_page, false);
    return result;
}

static int compare_entries(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(struct rtree_entry));
}

/* Sorts `entries`, removes duplicates and returns the new count. Equal entries that were inserted
 * twice differ in `serial`, and both remain. */
static uint64_t remove_duplicates(struct rtree_entry *entries, uint64_t count)
{
    qsort(entries, count, sizeof(*entries), compare_entries);
    uint64_t unique_count = 0;
    for (uint64_t i = 0; i < count; i++)
        if (!unique_count || compare_entries(&entries[unique_count - 1], &entries[i]))
            entries[unique_count++] = entries[i];
    return unique_count;
}

int rtree_search(struct rtree *tree, const double *box, struct rtree_hits *hits)
{
    if (!box_is_valid(box, tree->dimensions))
        return -EINVAL;
    struct search search = {.tree = tree, .box = box, .hits = hits};
    uint64_t initial_count = hits->count;
    int error = visit_root(&search);
    if (error)
        hits->count = initial_count;
    else if (search.may_have_duplicates && hits->count > initial_count)
        hits->count = initial_count +
                      remove_duplicates(hits->entries + initial_count, hits->count - initial_count);
    return error;
}

void rtree_hits_free(struct rtree_hits *hits)
{
    free(hits->entries);
    *hits = (struct rtree_hits){0};
}

int rtree_locate(const struct rtree *tree, const struct rtree_entry *target, struct path *path)
{
    struct search search = {
        .tree = tree,
        .box = target->box,
        .hits = &(struct rtree_hits){0},
        .target = target,
        .path = path,
        .skips_verification = true,
    };
    int result = visit_root(&search);
    /* A damaged box can cause only a miss, so only a miss is repeated with verification. */
    if (!result) {
        search.skips_verification = false;
        result = visit_root(&search);
    }
    return result == FOUND ? 0 : result ? result : -ENOENT;
}
