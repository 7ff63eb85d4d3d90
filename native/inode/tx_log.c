#include "inode/tx_log.h"

#include "inode/api.h"
#include "log/records.h"

#include <stdlib.h>

static uint64_t get_log_offset(uint32_t log)
{
    ASSERT(log < TX_LOG_COUNT);
    return page_offset(FIRST_TX_LOG_PAGE) + log * sizeof(struct tx_log);
}

static uint64_t get_used_bytes(const struct tx_log *log)
{
    return offsetof(struct tx_log, versions) +
           MIN(log->count, TX_INLINE_VERSIONS) * sizeof(uint64_t);
}

static uint32_t compute_log_checksum(uint64_t offset, const struct tx_log *log)
{
    return checksum_after_first(get_offset_seed(offset), log, get_used_bytes(log));
}

uint64_t version_rank_replica(const void *copy, uint64_t offset,
                              const void *context __attribute__((unused)))
{
    const struct version *version = copy;
    return version->checksum == version_compute_checksum(offset, version)
               ? version->sequence + UINT64_C(1)
               : 0;
}

/* Ranks one replica of a log. A live log ranks highest: if one replica is still live, its commit
 * has not returned. */
static uint64_t rank_log(const void *copy, uint64_t offset,
                         const void *context __attribute__((unused)))
{
    const struct tx_log *log = copy;
    if (log->count)
        return log->checksum == compute_log_checksum(offset, log) ? UINT64_MAX : 0;
    bool has_own_timestamp =
        log->timestamp >> CLOCK_BITS == (offset - get_log_offset(0)) / sizeof(*log);
    return 1 + (has_own_timestamp ? timestamp_get_clock(log->timestamp) : 0);
}

bool tx_log_probe(const struct engine *engine, uint32_t log)
{
    return media_probe(engine->media, get_log_offset(log));
}

bool tx_log_reconcile(const struct engine *engine, uint32_t log)
{
    mirror_reconcile(engine->media, get_log_offset(log), sizeof(struct tx_log), rank_log, NULL);
    return tx_log_probe(engine, log);
}

uint64_t tx_log_get_clock(const struct engine *engine, uint32_t log)
{
    uint64_t offset = get_log_offset(log) + offsetof(struct tx_log, timestamp);
    return timestamp_get_clock(load_word(engine->media, offset));
}

void tx_log_prefetch(const struct engine *engine, uint32_t log)
{
    __builtin_prefetch(engine->media->base + get_log_offset(log), 1);
}

static int stage_overflow(struct engine *engine, const uint64_t *versions, uint32_t count,
                          struct log_root *root)
{
    struct record_log overflow = {0};
    int error = records_append_one(engine, &overflow, versions, count * sizeof(*versions));
    *root = overflow.root;
    /* The overflow record is durable before a live log points to it. */
    return error ? error : persist_fence(engine->media);
}

int tx_log_begin(struct engine *engine, uint64_t timestamp, const uint64_t *versions,
                 uint32_t count, struct log_root *overflow)
{
    ASSERT(count > 0);
    *overflow = (struct log_root){0};
    if (count > TX_INLINE_VERSIONS) {
        int error = stage_overflow(engine, versions + TX_INLINE_VERSIONS,
                                   count - TX_INLINE_VERSIONS, overflow);
        if (error)
            return error;
    }
    struct tx_log log;
    log.count = count;
    log.timestamp = timestamp;
    log.overflow = *overflow;
    memcpy(log.versions, versions, MIN(count, TX_INLINE_VERSIONS) * sizeof(*versions));
    uint64_t offset = get_log_offset(timestamp_get_log(timestamp));
    log.checksum = compute_log_checksum(offset, &log);
    persist_words(engine->media, offset, &log, get_used_bytes(&log));
    /* No version may change before the log that names it is durable. */
    return persist_fence(engine->media);
}

static int retire_log(struct engine *engine, uint32_t log)
{
    tx_log_prefetch(engine, log);
    /* Every new version is durable before the log is emptied. */
    int error = persist_fence(engine->media);
    if (error)
        return error;
    persist_words(engine->media, get_log_offset(log), &(uint64_t){0}, sizeof(uint64_t));
    /* The commit or rollback is durable before any thread acts on it. */
    return persist_fence(engine->media);
}

int tx_log_end(struct engine *engine, uint64_t timestamp, const struct log_root *overflow)
{
    int error = retire_log(engine, timestamp_get_log(timestamp));
    return error || !overflow->head_page ? error : records_free(engine, overflow, 0);
}

/* Restores the version at `offset` from its sibling. If the sibling is damaged, the version stays
 * as it is, and the cell reads as damaged. */
static void roll_back_version(struct engine *engine, uint64_t offset)
{
    if (offset % sizeof(struct version) || !pages_are_valid(engine, offset / PAGE_BYTES, 1))
        return;
    uint64_t sibling = offset ^ sizeof(struct version);
    struct version version;
    version_reconcile(engine->media, sibling);
    load_words(engine->media, sibling, &version, sizeof(version));
    if (version.checksum != version_compute_checksum(sibling, &version))
        return;
    version.sequence--;
    version.checksum = version_compute_checksum(offset, &version);
    persist_words(engine->media, offset, &version, sizeof(version));
}

static int roll_back_overflow(struct engine *engine, const struct tx_log *log)
{
    struct record_log overflow = {.root = log->overflow};
    if (overflow.root.position > (uint64_t)engine->page_count * SLOTS_PER_PAGE)
        return -EUCLEAN;
    char *record = malloc(overflow.root.position * (RECORD_SLOT_BYTES + sizeof(uint32_t)) + 1);
    if (!record)
        return -ENOMEM;
    int64_t size = records_read(engine, &overflow, record);
    uint64_t expected = sizeof(uint32_t) + (log->count - TX_INLINE_VERSIONS) * sizeof(uint64_t);
    for (uint64_t record_offset = sizeof(uint32_t);
         size == (int64_t)expected && record_offset < expected; record_offset += 8) {
        uint64_t offset;
        memcpy(&offset, record + record_offset, sizeof(offset));
        roll_back_version(engine, offset);
    }
    free(record);
    return size == (int64_t)expected ? 0 : -EUCLEAN;
}

int recover_transactions(struct engine *engine)
{
    int rolled_back = 0;
    for (uint32_t number = 0; number < TX_LOG_COUNT; number++) {
        const struct tx_log *log = (const void *)(engine->media->base + get_log_offset(number));
        if (!tx_log_reconcile(engine, number) || !log->count)
            continue;
        /* A torn log is retired too: a later torn one could otherwise supply its missing words. */
        uint32_t count =
            log->checksum == compute_log_checksum(get_log_offset(number), log) ? log->count : 0;
        int error = count > TX_INLINE_VERSIONS ? roll_back_overflow(engine, log) : 0;
        if (error)
            return error;
        for (uint32_t i = 0; i < MIN(count, TX_INLINE_VERSIONS); i++)
            roll_back_version(engine, log->versions[i]);
        if ((error = retire_log(engine, number)))
            return error;
        rolled_back += count > 0;
    }
    return rolled_back;
}
