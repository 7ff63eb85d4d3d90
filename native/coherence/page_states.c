#include "coherence/page_states.h"

#include "core/heap.h"
#include "debug/assertions.h"

static struct index_cursor create_cursor(const struct page_states *states, struct index *index)
{
    return (struct index_cursor){.arena = states->arena, .index = index};
}

static void *get_block(struct page_states *states, struct index *index, uint64_t key)
{
    struct index_cursor cursor = create_cursor(states, index);
    return (void *)(uintptr_t)index_get(&cursor, key);
}

/* Returns false if the arena is full. */
static bool set_block(struct page_states *states, struct index *index, uint64_t key, void *block)
{
    struct index_cursor cursor = create_cursor(states, index);
    _Atomic uint64_t *slot = index_get_slot(&cursor, key, true);
    if (slot)
        store_relaxed(slot, (uintptr_t)block);
    return slot;
}

static void free_blocks(struct page_states *states, struct index *index)
{
    struct index_cursor cursor = create_cursor(states, index);
    for_each_mapped (key, &cursor, 0, INDEX_END)
        block_free((void *)(uintptr_t)index_get(&cursor, key));
    index_destroy(states->arena, index);
}

void page_states_destroy(struct page_states *states)
{
    free_blocks(states, &states->groups);
    free_blocks(states, &states->stale_bytes);
}

/* Returns the address of the state of `page`, or NULL if no page of its group is recorded. */
static _Atomic uint8_t *find_state(struct page_states *states, uint64_t page)
{
    struct page_group *group = get_block(states, &states->groups, page / PAGES_PER_GROUP);
    return group ? &group->states[page % PAGES_PER_GROUP] : NULL;
}

static bool add_group(struct page_states *states, uint64_t page)
{
    struct page_group *group = block_allocate(states->restart_state, sizeof(*group));
    group->ino = states->ino;
    group->number = (uint32_t)(page / PAGES_PER_GROUP);
    if (!set_block(states, &states->groups, group->number, group)) {
        block_free(group);
        return false;
    }
    block_publish(group, BLOCK_PAGE_STATES);
    return true;
}

/* `new_state` is not PAGE_PARTLY_STALE. */
static void set_state(struct page_states *states, uint64_t page, _Atomic uint8_t *state,
                      enum page_state new_state)
{
    bool has_stale_bytes = load_relaxed(state) == PAGE_PARTLY_STALE;
    store_release(state, new_state);
    if (has_stale_bytes) {
        block_free(get_block(states, &states->stale_bytes, page));
        set_block(states, &states->stale_bytes, page, NULL);
    }
}

int page_states_mark_current(struct page_states *states, uint64_t first_page, uint64_t end_page,
                             bool records_new_pages)
{
    for (uint64_t page = first_page; page < MIN(end_page, FILE_MAX_PAGES); page++) {
        if (records_new_pages && !find_state(states, page) && !add_group(states, page))
            return -ENOMEM;
        _Atomic uint8_t *state = find_state(states, page);
        if (state && (records_new_pages || load_relaxed(state)))
            set_state(states, page, state, PAGE_CURRENT);
    }
    return 0;
}

static void add_stale_bytes(struct page_states *states, uint64_t page)
{
    struct stale_bytes *block = block_allocate(states->restart_state, sizeof(*block));
    block->ino = states->ino;
    block->page = (uint32_t)page;
    while (!set_block(states, &states->stale_bytes, page, block))
        usleep(HEAP_RETRY_INTERVAL_US);
    block_publish(block, BLOCK_STALE_BYTES);
}

/* `start` and `end` are offsets within `page`. Returns its previous state. */
static enum page_state mark_bytes_stale(struct page_states *states, uint64_t page, uint32_t start,
                                        uint32_t end)
{
    _Atomic uint8_t *state = find_state(states, page);
    enum page_state previous_state = load_relaxed(state);
    if (end - start == PAGE_BYTES) {
        set_state(states, page, state, PAGE_STALE);
    } else if (previous_state != PAGE_STALE) {
        if (previous_state == PAGE_CURRENT)
            add_stale_bytes(states, page);
        struct stale_bytes *block = get_block(states, &states->stale_bytes, page);
        for (uint32_t byte = start; byte < end; byte++)
            block->bitmap.words[byte / 64] |= UINT64_C(1) << byte % 64;
        store_release(state, PAGE_PARTLY_STALE);
    }
    ASSERT(load_relaxed(state) != PAGE_CURRENT); /* invariant 6 */
    return previous_state;
}

/* Returns the first recorded page from `first_page` on, or `end_page` if none is before that. */
static uint64_t find_next_page(struct page_states *states, uint64_t first_page, uint64_t end_page)
{
    struct index_cursor cursor = create_cursor(states, &states->groups);
    for_each_mapped (number, &cursor, first_page / PAGES_PER_GROUP,
                     DIVIDE_UP(end_page, PAGES_PER_GROUP)) {
        const struct page_group *group = (void *)(uintptr_t)index_get(&cursor, number);
        for (uint64_t page = MAX(first_page, number * PAGES_PER_GROUP);
             page < MIN(end_page, (number + 1) * PAGES_PER_GROUP); page++)
            if (load_relaxed(&group->states[page % PAGES_PER_GROUP]))
                return page;
    }
    return end_page;
}

enum page_state page_states_mark_stale(struct page_states *states, uint64_t offset, uint64_t size)
{
    enum page_state highest_state = PAGE_UNRECORDED;
    uint64_t end_page = DIVIDE_UP(offset + size, PAGE_BYTES);
    for (uint64_t page = offset / PAGE_BYTES;
         (page = find_next_page(states, page, end_page)) < end_page; page++) {
        uint64_t start = page_offset(page);
        enum page_state state =
            mark_bytes_stale(states, page, (uint32_t)(MAX(offset, start) - start),
                             (uint32_t)MIN(offset + size - start, PAGE_BYTES));
        highest_state = MAX(highest_state, state);
    }
    return highest_state;
}

enum page_state page_states_get(struct page_states *states, uint64_t page,
                                struct byte_bitmap *stale_bytes)
{
    _Atomic uint8_t *address = find_state(states, page);
    enum page_state state = address ? load_relaxed(address) : PAGE_UNRECORDED;
    if (state == PAGE_PARTLY_STALE)
        *stale_bytes =
            ((struct stale_bytes *)get_block(states, &states->stale_bytes, page))->bitmap;
    return state;
}

int page_states_restore_group(struct page_states *states, struct page_group *group)
{
    return set_block(states, &states->groups, group->number, group) ? 0 : -ENOMEM;
}

int page_states_restore_stale_bytes(struct page_states *states, struct stale_bytes *block)
{
    _Atomic uint8_t *state = find_state(states, block->page);
    if (state && load_relaxed(state) == PAGE_PARTLY_STALE)
        return set_block(states, &states->stale_bytes, block->page, block) ? 0 : -ENOMEM;
    block_free(block);
    return 0;
}
