/* The persistent part of transactions: versions, and the logs that let recovery roll them back. */
#pragma once

#include "core/core.h"
#include "media/mirror.h"

enum {
    CLOCK_BITS = 56
};

static inline uint32_t timestamp_get_log(uint64_t timestamp)
{
    return (uint32_t)(timestamp >> CLOCK_BITS) % TX_LOG_COUNT;
}

static inline uint64_t timestamp_get_clock(uint64_t timestamp)
{
    return timestamp & ((UINT64_C(1) << CLOCK_BITS) - 1);
}

static inline uint32_t version_compute_checksum(uint64_t offset, const struct version *version)
{
    return checksum_after_first(get_offset_seed(offset), version, sizeof(*version));
}

/* Ranks one replica of a version for mirror_reconcile: 0 if it is damaged, and otherwise its
 * sequence plus one. */
uint64_t version_rank_replica(const void *copy, uint64_t offset, const void *context);

static inline void version_reconcile(struct media *media, uint64_t offset)
{
    mirror_reconcile(media, offset, sizeof(struct version), version_rank_replica, NULL);
}

/* Repairs the replicas of `log`, which no other thread may be using, and returns the result of
 * tx_log_probe. */
bool tx_log_reconcile(const struct engine *engine, uint32_t log);
/* Loads from `log`, and returns false if its page is lost. */
bool tx_log_probe(const struct engine *engine, uint32_t log);
/* Returns the clock of the last transaction that used `log`. */
uint64_t tx_log_get_clock(const struct engine *engine, uint32_t log);

/* Prefetches the first cache line of `log`. A flush may have evicted that line, and a commit would
 * then wait for it. */
void tx_log_prefetch(const struct engine *engine, uint32_t log);

/* Logs the `count` pool offsets in `versions`, which are about to be overwritten, and fences. The
 * fence also covers whatever this thread has staged. Pass `overflow` on to tx_log_end. */
int tx_log_begin(struct engine *engine, uint64_t timestamp, const uint64_t *versions,
                 uint32_t count, struct log_root *overflow);
/* Commits the transaction by durably emptying its log, and frees `overflow`. */
int tx_log_end(struct engine *engine, uint64_t timestamp, const struct log_root *overflow);
