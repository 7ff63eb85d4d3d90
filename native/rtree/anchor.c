/* Creates, opens and links trees. A tree's anchor is the page that describes it. */
#include "rtree/node.h"

#include "space/space.h"

#include <stdlib.h>
#include <sys/mman.h>

static uint32_t get_entry_bytes(uint32_t dimensions)
{
    return offsetof(struct rtree_entry, box) + 2 * dimensions * sizeof(double);
}

uint32_t rtree_get_capacity(uint32_t dimensions, uint32_t node_pages)
{
    uint64_t capacity_bytes = page_offset(node_pages) - sizeof(struct rtree_node);
    return (uint32_t)MIN(capacity_bytes / get_entry_bytes(dimensions), MAX_WIDTH);
}

static bool shape_is_valid(const struct rtree_anchor *anchor)
{
    return anchor->dimensions >= 1 && anchor->dimensions <= RTREE_MAX_DIMENSIONS &&
           anchor->node_pages >= 1 && anchor->node_pages <= RTREE_MAX_NODE_PAGES &&
           anchor->width >= MIN_WIDTH &&
           anchor->width <= rtree_get_capacity(anchor->dimensions, anchor->node_pages) &&
           anchor->name_length < sizeof(anchor->name);
}

static uint32_t compute_anchor_checksum(uint32_t page, const struct rtree_anchor *anchor)
{
    return checksum_after_first(get_offset_seed(page_offset(page)), anchor,
                                offsetof(struct rtree_anchor, root_page));
}

static uint64_t get_next_offset(uint32_t anchor_page)
{
    return page_offset(anchor_page) + offsetof(struct rtree_anchor, next_page);
}

int rtree_extend_shadows(struct engine *engine)
{
    uint64_t size = engine->media->size_bytes / PAGE_BYTES * sizeof(struct shadow);
    return engine->shadows && mprotect(engine->shadows, size, PROT_READ | PROT_WRITE) ? -errno : 0;
}

static int init_tree(struct engine *engine, uint32_t page, const struct rtree_anchor *anchor,
                     struct rtree *tree)
{
    if (!engine->shadows) {
        /* Searches take no lock, so the shadows must not move when the pool grows. */
        uint64_t max_bytes = MAX(engine->media->mapped_bytes, engine->media->size_bytes);
        engine->shadow_bytes = max_bytes / PAGE_BYTES * sizeof(struct shadow);
        engine->shadows = reserve_addresses(engine->shadow_bytes);
    }
    *tree = (struct rtree){
        .engine = engine,
        .media = engine->media,
        .shadows = engine->shadows,
        .anchor_page = page,
        .id = anchor->id,
        .dimensions = anchor->dimensions,
        .width = anchor->width,
        .node_pages = anchor->node_pages,
        .entry_bytes = get_entry_bytes(anchor->dimensions),
        .searches_with_locks = engine->media->mirror,
        .state_words = DIVIDE_UP(anchor->width + FIRST_SLOT_BIT, 64),
    };
    return engine->shadows ? rtree_extend_shadows(engine) : -ENOMEM;
}

int64_t rtree_create(struct engine *engine, const struct rtree_anchor *prototype)
{
    struct rtree_anchor anchor = *prototype;
    int error = shape_is_valid(&anchor) ? engine_get_change_error(engine) : -EINVAL;
    if (error || (error = space_charge(engine, 1, CHARGE_GROWTH)))
        return error;
    uint32_t page = space_take_page(engine);
    anchor.magic = RTREE_ANCHOR_MAGIC;
    anchor.id = engine_allocate_id(engine);
    struct rtree tree;
    struct node root;
    if ((error = init_tree(engine, page, &anchor, &tree)) ||
        (error = node_allocate(&tree, 0, false, &root))) {
        space_free_page(engine, page);
        return error;
    }
    node_store_head(&tree, &root);
    anchor.checksum = compute_anchor_checksum(page, &anchor);
    anchor.next_page = media_seal(get_next_offset(page), (uint32_t)prototype->next_page);
    persist_words(engine->media, page_offset(page), &anchor, sizeof(anchor));
    return (error = anchor_set_root(&tree, root.page)) ? error : (int64_t)page;
}

static uint64_t validate_anchor(const void *copy, uint64_t offset,
                                const void *context __attribute__((unused)))
{
    const struct rtree_anchor *anchor = copy;
    return anchor->checksum == compute_anchor_checksum((uint32_t)(offset / PAGE_BYTES), anchor) &&
           anchor->magic == RTREE_ANCHOR_MAGIC && shape_is_valid(anchor);
}

int anchor_load(struct engine *engine, uint32_t page, struct rtree_anchor *anchor)
{
    if (!pages_are_valid(engine, page, 1))
        return -EUCLEAN;
    uint64_t offset = page_offset(page), size = offsetof(struct rtree_anchor, root_page);
    mirror_reconcile(engine->media, offset, size, validate_anchor, NULL);
    load_words(engine->media, offset, anchor, size);
    uint32_t root, next;
    load_sealed(engine->media, offset + size, &root);
    if (!validate_anchor(anchor, offset, NULL) ||
        !load_sealed(engine->media, get_next_offset(page), &next))
        return -EUCLEAN;
    anchor->root_page = root;
    anchor->next_page = next;
    return 0;
}

int rtree_open(struct engine *engine, uint32_t page, struct rtree_anchor *anchor,
               struct rtree **opened)
{
    if (anchor_load(engine, page, anchor))
        return -EUCLEAN;
    if (!(*opened = malloc(sizeof(**opened))))
        return -ENOMEM;
    int error = init_tree(engine, page, anchor, *opened);
    if (error)
        free(*opened);
    return error;
}

void rtree_close(struct rtree *tree)
{
    free(tree);
}

int rtree_set_next(struct rtree *tree, uint32_t next_page)
{
    int error = engine_get_change_error(tree->engine);
    if (error)
        return error;
    if (!media_probe(tree->media, get_next_offset(tree->anchor_page)))
        return -EHWPOISON;
    persist_sealed(tree->media, get_next_offset(tree->anchor_page), next_page);
    /* The removed successor must be durably out of the chain before its pages are reused. */
    return persist_fence(tree->media);
}

void rtree_set_style(struct rtree *tree, bool copies_on_write, bool searches_with_locks)
{
    tree->copies_on_write = copies_on_write;
    tree->searches_with_locks = searches_with_locks || tree->media->mirror;
}
