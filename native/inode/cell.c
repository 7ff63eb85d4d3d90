#include "inode/cell.h"

#include "inode/stm.h"
#include "inode/tx_log.h"

/* Like load_words, but unrolled, since it takes most of the time of a read. */
static void load_cell(const uint64_t *words, struct cell *cell)
{
#pragma GCC unroll 32
    for (uint32_t i = 0; i < sizeof(*cell) / sizeof(*words); i++) {
        uint64_t word = __atomic_load_n(words + i, __ATOMIC_ACQUIRE);
        memcpy((char *)cell + i * sizeof(word), &word, sizeof(word));
    }
}

static uint32_t lock_stripe(_Atomic uint32_t *stripe)
{
    for (;;) {
        uint32_t unlocked = wait_for_stripe(stripe);
        if (atomic_compare_exchange_strong(stripe, &unlocked, unlocked | STRIPE_LOCKED))
            return unlocked;
    }
}

/* Repairs the cell at `offset` if its replicas differ. A commit in progress also makes them differ,
 * so this function locks the stripe first. */
static void reconcile_cell(const struct engine *engine, uint64_t offset)
{
    struct cell replicas[2];
    load_cell((const uint64_t *)(engine->media->base + offset), &replicas[0]);
    load_cell((const uint64_t *)(engine->media->mirror + offset), &replicas[1]);
    if (!memcmp(&replicas[0], &replicas[1], sizeof(*replicas)))
        return;
    uint32_t unlocked = lock_stripe(get_stripe(engine, offset));
    version_reconcile(engine->media, offset);
    version_reconcile(engine->media, offset + sizeof(struct version));
    store_release(get_stripe(engine, offset), unlocked);
}

int cell_copy(const struct engine *engine, uint64_t offset, struct cell *cell,
              uint32_t *stripe_value)
{
    ASSERT(offset % sizeof(struct cell) == 0);
    _Atomic uint32_t *stripe = get_stripe(engine, offset);
    const char *lines = engine->media->base + offset;
    for (uint32_t line_offset = 0; line_offset < sizeof(*cell); line_offset += CACHE_LINE)
        __builtin_prefetch(lines + line_offset);
    if (engine->media->mirror)
        reconcile_cell(engine, offset);
    do {
        *stripe_value = wait_for_stripe(stripe);
        load_cell((const uint64_t *)lines, cell);
    } while (load_acquire(stripe) != *stripe_value);

    for (int i = 0; i < 2; i++) {
        const struct version *version = &cell->versions[i];
        if (version->checksum != version_compute_checksum(offset + i * sizeof(*version), version))
            return -EUCLEAN;
    }
    uint32_t sequence_difference = cell->versions[1].sequence - cell->versions[0].sequence;
    return sequence_difference == 1 ? 1 : sequence_difference == UINT32_MAX ? 0 : -EUCLEAN;
}

int cell_read(struct engine *engine, uint64_t offset, void *payload)
{
    struct cell cell;
    int newer = cell_copy(engine, offset, &cell, &(uint32_t){0});
    if (newer < 0)
        return newer;
    memcpy(payload, cell.versions[newer].payload, PAYLOAD_BYTES);
    return 0;
}

void cells_format(struct engine *engine, uint32_t page)
{
    struct version versions[2 * CELLS_PER_PAGE] = {0};
    for (uint32_t i = 0; i < 2 * CELLS_PER_PAGE; i++) {
        versions[i].sequence = i % 2;
        versions[i].checksum =
            version_compute_checksum(page_offset(page) + i * sizeof(*versions), &versions[i]);
    }
    persist_bytes(engine->media, page_offset(page), versions, sizeof(versions));
}
