/* The two replicas of a mirror. Reads use replica 0, but metadata is first compared with replica 1.
 * So reading a structure also repairs it, and recovery leaves the replicas equal. */
#pragma once

#include "media/persist.h"

enum {
    MIRROR_MAX_BYTES = 512
};

static inline uint32_t media_count_replicas(const struct media *media)
{
    return media->mirror ? 2 : 1;
}

static inline char *media_get_replica_base(const struct media *media, uint32_t replica)
{
    ASSERT(replica <= 1);
    return replica ? media->mirror : media->base;
}

static inline enum persistence media_get_replica_persistence(const struct media *media,
                                                             uint32_t replica)
{
    return replica ? media->mirror_persistence : media->persistence;
}

static inline uint64_t media_get_mapped_bytes(const struct media *media)
{
    return MAX(media->mapped_bytes, media->size_bytes);
}

/* Ranks one copy of a structure: 0 if it is damaged, and higher if it is newer. */
typedef uint64_t (*mirror_rank_function)(const void *copy, uint64_t offset, const void *context);

void mirror_choose(struct media *media, uint64_t offset, uint64_t size,
                   mirror_rank_function rank_copy, const void *context);

/* Durably stores the higher-ranked copy of `size` aligned bytes in both replicas; replica 0 wins a
 * tie. No other thread may be storing to them. */
static inline void mirror_reconcile(struct media *media, uint64_t offset, uint64_t size,
                                    mirror_rank_function rank_copy, const void *context)
{
    if (media->mirror && memcmp(media->base + offset, media->mirror + offset, size))
        mirror_choose(media, offset, size, rank_copy, context);
}

/* Durably copies a range from `from_replica` to the other. No other thread may be storing to it. */
void mirror_copy(struct media *media, uint64_t offset, uint64_t size, uint32_t from_replica);
/* Durably stores the verified `bytes` in each replica that differs from them. */
void mirror_restore(struct media *media, uint64_t offset, const void *bytes, uint64_t size);
/* Counts a repair. Consecutive repairs in one page count once. */
void mirror_count_repair(struct media *media, uint64_t offset);
