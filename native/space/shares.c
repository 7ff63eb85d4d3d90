#include "space/shares.h"

#include "space/api.h"

static _Atomic uint64_t *get_count_word(const struct engine *engine, uint32_t page)
{
    ASSERT(load_acquire(&space_get_shares(engine)->packed_counts));
    _Atomic uint64_t *words =
        arena_at(&engine->arena, load_acquire(&space_get_shares(engine)->packed_counts));
    return &words[page / COUNTS_PER_WORD];
}

static _Atomic uint64_t *get_excess_slot(const struct engine *engine, uint32_t page, bool create)
{
    return index_lookup_slot(engine, &space_get_shares(engine)->excess, page, create);
}

static uint64_t get_count_unit(uint32_t page)
{
    return UINT64_C(1) << page % COUNTS_PER_WORD * PACKED_COUNT_BITS;
}

static uint64_t extract_count(uint64_t word, uint32_t page)
{
    return word >> page % COUNTS_PER_WORD * PACKED_COUNT_BITS & PACKED_COUNT_MAX;
}

/* The array covers every page that the pool can grow to. */
static bool create_packed_counts(struct engine *engine, struct shares *shares)
{
    uint64_t pages = MAX(engine->media->mapped_bytes, engine->media->size_bytes) / PAGE_BYTES;
    uint64_t size_bytes = DIVIDE_UP(pages, COUNTS_PER_WORD) * sizeof(uint64_t);
    arena_ref array = arena_alloc(&engine->arena, size_bytes);
    if (array && !atomic_compare_exchange_strong(&shares->packed_counts, &(arena_ref){0}, array))
        arena_free(&engine->arena, array, size_bytes);
    return array;
}

int shares_add(struct engine *engine, uint32_t page, uint64_t owners)
{
    struct shares *shares = space_get_shares(engine);
    if (!load_acquire(&shares->packed_counts) && !create_packed_counts(engine, shares))
        return -ENOMEM;
    atomic_store_max(&shares->end_word, page / COUNTS_PER_WORD + 1);
    _Atomic uint64_t *word = get_count_word(engine, page), *excess = NULL;
    uint64_t value = load_acquire(word), packed_owners;
    do {
        uint64_t capacity = PACKED_COUNT_MAX - extract_count(value, page);
        /* The slot is created in advance, so that shares_drop never needs memory. */
        if (owners >= capacity && !(excess = get_excess_slot(engine, page, true)))
            return -ENOMEM;
        packed_owners = MIN(owners, capacity);
    } while (packed_owners && !atomic_compare_exchange_weak(
                                  word, &value, value + packed_owners * get_count_unit(page)));
    if (packed_owners < owners)
        *excess += owners - packed_owners;
    /* This store follows the count's, so that shares_recount sees at least one of them. */
    if (engine->shared->has_shared_pages != SHARES_SOME)
        engine->shared->has_shared_pages = SHARES_SOME;
    return 0;
}

bool shares_drop(const struct engine *engine, uint32_t page)
{
    if (!load_acquire(&engine->shared->has_shared_pages))
        return false;
    _Atomic uint64_t *word = get_count_word(engine, page);
    uint64_t value = load_acquire(word);
    while (extract_count(value, page) < PACKED_COUNT_MAX) {
        if (!extract_count(value, page))
            return false;
        if (atomic_compare_exchange_weak(word, &value, value - get_count_unit(page)))
            return true;
    }
    _Atomic uint64_t *excess = get_excess_slot(engine, page, false);
    value = load_acquire(excess);
    while (PACKED_COUNT_MAX + value && !atomic_compare_exchange_weak(excess, &value, value - 1))
        ;
    return PACKED_COUNT_MAX + value;
}

uint64_t shares_get_count(const struct engine *engine, uint32_t page)
{
    if (!load_acquire(&engine->shared->has_shared_pages))
        return 0;
    uint64_t packed_count = extract_count(load_acquire(get_count_word(engine, page)), page);
    return packed_count < PACKED_COUNT_MAX
               ? packed_count
               : packed_count + load_acquire(get_excess_slot(engine, page, false));
}

/* Returns the first shared page from `page` on, or INDEX_END. */
static uint64_t find_next_shared(const struct engine *engine, uint64_t page)
{
    for (; page < (uint64_t)space_get_shares(engine)->end_word * COUNTS_PER_WORD; page++) {
        if (!load_acquire(get_count_word(engine, (uint32_t)page)))
            page |= COUNTS_PER_WORD - 1;
        else if (shares_get_count(engine, (uint32_t)page))
            return page;
    }
    return INDEX_END;
}

void shares_recount(struct engine *engine)
{
    _Atomic uint8_t *state = &engine->shared->has_shared_pages;
    if (!*state)
        return;
    *state = SHARES_BEING_COUNTED;
    atomic_thread_fence(memory_order_seq_cst);
    if (find_next_shared(engine, 0) == INDEX_END)
        atomic_compare_exchange_strong(state, &(uint8_t){SHARES_BEING_COUNTED}, SHARES_NONE);
}

int shares_load(struct engine *engine, const uint32_t *triples, uint64_t count)
{
    int error = 0;
    for (const uint32_t *run = triples; run < triples + 3 * count && !error; run += 3) {
        if (!pages_are_valid(engine, run[0], run[1]))
            return -EUCLEAN;
        for (uint32_t i = 0; i < run[1] && !error; i++)
            error = shares_add(engine, run[0] + i, run[2]);
    }
    return error;
}

uint64_t shares_save(struct engine *engine, uint32_t *triples, uint64_t capacity)
{
    uint64_t count = 0;
    for (uint64_t first = find_next_shared(engine, 0), end; first < INDEX_END;
         first = find_next_shared(engine, end), count++) {
        uint64_t owners = shares_get_count(engine, (uint32_t)first);
        for (end = first + 1; shares_get_count(engine, (uint32_t)end) == owners;)
            end++;
        uint32_t run[] = {(uint32_t)first, (uint32_t)(end - first), (uint32_t)owners};
        if (count < capacity)
            memcpy(triples + 3 * count, run, sizeof(run));
    }
    return count;
}
