#include "file/tracked_pages.h"

#include "restart/blocks.h"

bool tracked_pages_link(struct index_cursor *groups, struct tracked_group *group)
{
    _Atomic uint64_t *slot = index_get_slot(groups, group->number, true);
    if (slot)
        store_relaxed(slot, (uintptr_t)group);
    return slot;
}

tracked_state *tracked_pages_add(struct index_cursor *groups, struct restart_state *restart_state,
                                 uint32_t ino, uint64_t page)
{
    tracked_state *state = tracked_pages_find(groups, page);
    if (state)
        return state;
    struct tracked_group *group = block_try_allocate(restart_state, sizeof(*group));
    if (!group)
        return NULL;
    group->ino = ino;
    group->number = (uint32_t)(page / TRACKED_GROUP_PAGES);
    if (!tracked_pages_link(groups, group)) {
        block_free(group);
        return NULL;
    }
    block_publish(group, BLOCK_TRACKED_PAGES);
    return tracked_pages_find(groups, page);
}

uint64_t tracked_pages_find_next(struct index_cursor *groups, uint64_t page, uint64_t end_page)
{
    while (page < end_page) {
        tracked_state *state = tracked_pages_find(groups, page);
        if (state && load_relaxed(state))
            return page;
        page = state ? page + 1
                     : index_find_next(groups, page / TRACKED_GROUP_PAGES) * TRACKED_GROUP_PAGES;
    }
    return end_page;
}

void tracked_pages_prune(struct index_cursor *groups, uint64_t first_page, uint64_t end_page)
{
    uint64_t first = first_page / TRACKED_GROUP_PAGES;
    uint64_t end = DIVIDE_UP(end_page, TRACKED_GROUP_PAGES);
    for_each_mapped (number, groups, first, end) {
        uint64_t group_end = (number + 1) * TRACKED_GROUP_PAGES;
        if (tracked_pages_find_next(groups, number * TRACKED_GROUP_PAGES, group_end) < group_end)
            continue;
        block_free((void *)(uintptr_t)index_get(groups, number));
        store_relaxed(index_get_slot(groups, number, false), 0);
    }
    index_prune(groups, first, end);
}
