/* Stores and fences. */
#include "media/flush.h"
#include "media/mirror.h"
#include "media/msync.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

enum {
    /* Only a client whose daemon has died during a rewrite reaches this limit. */
    REWRITE_PAUSE_US = 1000,
    REWRITE_PAUSES = 5000,
};

static bool flushes_lines(const struct media *media, uint32_t replica)
{
    return media_get_replica_persistence(media, replica) != PERSIST_MSYNC && !media->is_private;
}

/* Reports a store to the observer. Offsets are relative to replica 0 for both replicas. */
static void report_store(struct media *media, uint32_t replica, const char *site, uint64_t offset,
                         uint64_t size)
{
    if (media->observer)
        media->observer(MEDIA_FLUSHED_STORE, site,
                        (uint64_t)(media_get_replica_base(media, replica) - media->base) + offset,
                        size);
}

static inline void store_bytes(struct media *media, uint32_t replica, const char *site,
                               uint64_t offset, const void *bytes, uint64_t size)
{
    char *target = media_get_replica_base(media, replica) + offset;
    if (flushes_lines(media, replica)) {
        flush_copy(target, bytes, size);
    } else if (media->is_private) {
        memcpy(target, bytes, size);
    } else {
        uint64_t dirtied = msync_begin_store(media, replica, offset, size);
        memcpy(target, bytes, size);
        msync_end_store(media, replica, offset, size, dirtied);
    }
    report_store(media, replica, site, offset, size);
}

static void write_back(struct media *media, uint32_t replica, const char *site, uint64_t offset,
                       uint64_t size)
{
    if (flushes_lines(media, replica))
        flush_range(media_get_replica_base(media, replica) + offset, size);
    report_store(media, replica, site, offset, size);
}

static inline void store_words(struct media *media, uint32_t replica, const char *site,
                               uint64_t offset, const void *words, uint64_t size)
{
    char *target = media_get_replica_base(media, replica) + offset;
    bool is_paged = !flushes_lines(media, replica) && !media->is_private;
    uint64_t dirtied = is_paged ? msync_begin_store(media, replica, offset, size) : 0;
    for (uint64_t done = 0; done < size; done += sizeof(uint64_t)) {
        uint64_t word;
        memcpy(&word, (const char *)words + done, sizeof(word));
        __atomic_store_n((uint64_t *)(target + done), word, __ATOMIC_RELEASE);
    }
    if (is_paged)
        msync_end_store(media, replica, offset, size, dirtied);
    write_back(media, replica, site, offset, size);
}

typedef void (*replica_store)(struct media *media, uint32_t replica, const char *site,
                              uint64_t offset, const void *bytes, uint64_t size);

static uint32_t load_rewrite_count(const struct media *media)
{
    return media->faults ? __atomic_load_n(&media->faults->rewrites, __ATOMIC_ACQUIRE) : 0;
}

/* Stores to both replicas, and repeats that if a concurrent rewrite of a bad page may have undone
 * it. */
static void store_in_both(struct media *media, replica_store store, const char *site,
                          uint64_t offset, const void *bytes, uint64_t size)
{
    uint32_t before;
    do {
        for (int pause = 0; (before = load_rewrite_count(media)) % 2 && pause < REWRITE_PAUSES;
             pause++)
            usleep(REWRITE_PAUSE_US);
        store(media, 0, site, offset, bytes, size);
        store(media, 1, site, offset, bytes, size);
        __atomic_signal_fence(__ATOMIC_SEQ_CST);
    } while (load_rewrite_count(media) != before);
}

bool media_try_store(struct media *media, const char *site, uint64_t offset, const void *bytes,
                     uint64_t size)
{
    ASSERT(range_is_within(offset, size, media_get_mapped_bytes(media)));
    if (media_is_lost(media, offset, size))
        return false;
    if (media->mirror)
        store_in_both(media, store_bytes, site, offset, bytes, size);
    else
        store_bytes(media, 0, site, offset, bytes, size);
    return !media_is_lost(media, offset, size);
}

bool media_try_store_summed(struct media *media, const char *site, uint64_t offset,
                            const void *page, uint32_t *sum)
{
    ASSERT(offset % PAGE_BYTES == 0 &&
           range_is_within(offset, PAGE_BYTES, media_get_mapped_bytes(media)));
    if (media->mirror || !flushes_lines(media, 0)) {
        _Alignas(64) char copy[PAGE_BYTES];
        *sum = crc32c_copy_page(copy, page);
        return media_try_store(media, site, offset, copy, PAGE_BYTES);
    }
    if (media_is_lost(media, offset, PAGE_BYTES))
        return false;
    *sum = crc32c_stream_page(media->base + offset, page);
    report_store(media, 0, site, offset, PAGE_BYTES);
    return !media_is_lost(media, offset, PAGE_BYTES);
}

void media_store(struct media *media, const char *site, uint64_t offset, const void *bytes,
                 uint64_t size)
{
    if (!media_try_store(media, site, offset, bytes, size))
        media_fail(media, EIO);
}

void media_store_words(struct media *media, const char *site, uint64_t offset, const void *words,
                       uint64_t size)
{
    ASSERT((offset | size) % sizeof(uint64_t) == 0);
    ASSERT(range_is_within(offset, size, media_get_mapped_bytes(media)));
    if (media->mirror)
        store_in_both(media, store_words, site, offset, words, size);
    else
        store_words(media, 0, site, offset, words, size);
    if (media_is_lost(media, offset, size))
        media_fail(media, EIO);
}

void media_write_back(struct media *media, const char *site, uint64_t offset, uint64_t size)
{
    ASSERT(range_is_within(offset, size, media_get_mapped_bytes(media)));
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++)
        write_back(media, replica, site, offset, size);
}

int media_fence(struct media *media, const char *site)
{
    uint32_t last = media_count_replicas(media) - 1;
    bool drains = flushes_lines(media, 0) || flushes_lines(media, last);
    bool syncs = !flushes_lines(media, 0) || !flushes_lines(media, last);
    int error =
        media->observer ? media->observer(MEDIA_FENCE, site, 0, syncs ? media->size_bytes : 0) : 0;
    if (drains)
        flush_fence();
    if (error)
        media_fail(media, error);
    else if (syncs && !media->is_private)
        msync_pool(media);
    return media_has_failed(media) ? -EIO : 0;
}

int media_flush_range(enum persistence persistence, void *address, uint64_t size)
{
    if (persistence == PERSIST_MSYNC)
        return msync_range(address, size);
    flush_range(address, size);
    flush_fence();
    return 0;
}

uint64_t media_seal(uint64_t offset, uint32_t value)
{
    return (uint64_t)crc32c(get_offset_seed(offset), &value, sizeof(value)) << 32 | value;
}

const char *media_get_site(uint32_t index)
{
    extern const char *const __start_pmfs_sites[] __attribute__((weak));
    extern const char *const __stop_pmfs_sites[] __attribute__((weak));
    return index < __stop_pmfs_sites - __start_pmfs_sites ? __start_pmfs_sites[index] : NULL;
}
