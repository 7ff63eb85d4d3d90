#include "media/mirror.h"

void mirror_count_repair(struct media *media, uint64_t offset)
{
    uint32_t mark = (uint32_t)(offset / PAGE_BYTES) + 1;
    if (media->faults &&
        __atomic_exchange_n(&media->faults->last_repaired_page, mark, __ATOMIC_RELAXED) != mark)
        __atomic_fetch_add(&media->faults->repairs, 1, __ATOMIC_RELAXED);
}

static void make_durable(struct media *media, uint64_t offset, uint64_t size)
{
    persist_again(media, offset, size);
    /* Each replica must have the structure durably before anything depends on it. */
    persist_fence(media);
}

void mirror_copy(struct media *media, uint64_t offset, uint64_t size, uint32_t from_replica)
{
    ASSERT(media->mirror);
    memcpy(media_get_replica_base(media, !from_replica) + offset,
           media_get_replica_base(media, from_replica) + offset, size);
    make_durable(media, offset, size);
}

void mirror_restore(struct media *media, uint64_t offset, const void *bytes, uint64_t size)
{
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        if (!memcmp(media_get_replica_base(media, replica) + offset, bytes, size))
            continue;
        memcpy(media_get_replica_base(media, replica) + offset, bytes, size);
        make_durable(media, offset, size);
        mirror_count_repair(media, offset);
    }
}

void mirror_choose(struct media *media, uint64_t offset, uint64_t size,
                   mirror_rank_function rank_copy, const void *context)
{
    ASSERT(media->mirror && size <= MIRROR_MAX_BYTES);
    ASSERT((offset | size) % sizeof(uint64_t) == 0);
    uint64_t copies[2][MIRROR_MAX_BYTES / sizeof(uint64_t)], ranks[2];
    uint64_t words = size / sizeof(uint64_t), *addresses[2];
    /* Replica 0 is loaded last, so it is never the older: writers store to it first. */
    for (int replica = 1; replica >= 0; replica--) {
        addresses[replica] = (uint64_t *)(media_get_replica_base(media, replica) + offset);
        for (uint64_t i = 0; i < words; i++)
            copies[replica][i] = __atomic_load_n(&addresses[replica][i], __ATOMIC_ACQUIRE);
        ranks[replica] = rank_copy(copies[replica], offset, context);
    }
    int better = ranks[1] > ranks[0];
    /* A sealed word can be read while it changes, and only then do two valid copies differ. */
    bool may_be_changing = words == 1 && ranks[!better] && !media->is_recovering;
    if (!ranks[better] || may_be_changing || !memcmp(copies[0], copies[1], size))
        return;
    for (uint64_t i = 0; i < words; i++)
        __sync_bool_compare_and_swap(&addresses[!better][i], copies[!better][i], copies[better][i]);
    if (!ranks[!better] || !media->is_recovering)
        mirror_count_repair(media, offset);
    make_durable(media, offset, size);
}

static uint64_t rank_sealed(const void *copy, uint64_t offset,
                            const void *context __attribute__((unused)))
{
    uint64_t word = *(const uint64_t *)copy;
    return word == media_seal(offset, (uint32_t)word);
}

void mirror_reconcile_sealed(struct media *media, uint64_t offset)
{
    const uint64_t *other = (const uint64_t *)(media->mirror + offset);
    if (__atomic_load_n(other, __ATOMIC_ACQUIRE) != load_word(media, offset))
        mirror_choose(media, offset, sizeof(uint64_t), rank_sealed, NULL);
}
