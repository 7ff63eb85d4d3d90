/* How C reads and changes the pool. Each use of a persist_ macro registers its line as a site,
 * so that the crash explorer can leave each out in turn. */
#pragma once

#include "base/ranges.h"
#include "debug/assertions.h"
#include "media/faults.h"
#include "media/format.h"
#include "media/media.h"

#include <string.h>

#define SITE_LINE(line) #line
#define SITE_AT(kind, line)                                                                        \
    ({                                                                                             \
        static const char site_name[] = kind " " __FILE__ ":" SITE_LINE(line);                     \
        static const char *const site_entry __attribute__((used, section("pmfs_sites"))) =         \
            site_name;                                                                             \
        site_name;                                                                                 \
    })
#define SITE(kind) SITE_AT(kind, __LINE__)

#define persist_bytes(media, offset, bytes, size)                                                  \
    media_store(media, SITE("flush"), offset, bytes, size)
#define persist_unless_lost(media, offset, bytes, size)                                            \
    media_try_store(media, SITE("flush"), offset, bytes, size)
#define persist_summed(media, offset, page, sum)                                                   \
    media_try_store_summed(media, SITE("flush"), offset, page, sum)
#define persist_words(media, offset, words, size)                                                  \
    media_store_words(media, SITE("flush"), offset, words, size)
#define persist_sealed(media, offset, value)                                                       \
    persist_words(media, offset, &(uint64_t){media_seal(offset, value)}, sizeof(uint64_t))
#define persist_again(media, offset, size) media_write_back(media, SITE("flush"), offset, size)
#define persist_fence(media) media_fence(media, SITE("fence"))

static inline bool media_has_failed(const struct media *media)
{
    return __atomic_load_n(&media->failed, __ATOMIC_RELAXED);
}

static inline bool media_host_is_full(const struct media *media)
{
    return media->faults && __atomic_load_n(&media->faults->host_is_full, __ATOMIC_RELAXED);
}

/* Whether the pool's pages come from a disk and go back to it. */
static inline bool media_is_paged(const struct media *media)
{
    return media->persistence == PERSIST_MSYNC && !media->is_private;
}

static inline uint64_t page_offset(uint64_t page)
{
    return page * PAGE_BYTES;
}

static inline const void *page_at(const struct media *media, uint32_t page)
{
    return media->base + page_offset(page);
}

static inline bool media_has_bad_pages(const struct media *media)
{
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    return media->faults && __atomic_load_n(&media->faults->run_count, __ATOMIC_ACQUIRE);
}

/* Call it after an access, since that access may be the one that faults. */
static inline bool media_is_lost(const struct media *media, uint64_t offset, uint64_t size)
{
    return __builtin_expect(media_has_bad_pages(media), false) &&
           media_get_bad_replicas(media, offset / PAGE_BYTES,
                                  DIVIDE_UP(offset % PAGE_BYTES + size, PAGE_BYTES)) ==
               BOTH_REPLICAS;
}

/* Loads the byte at `offset` to provoke any fault, and returns whether its page is usable. Call it
 * before a store that cannot be undone. */
static inline bool media_probe(const struct media *media, uint64_t offset)
{
    if (!media_is_lost(media, offset, 1))
        (void)__atomic_load_n(media->base + offset, __ATOMIC_ACQUIRE);
    return !media_is_lost(media, offset, 1);
}

/* Returns the checksum seed of a structure at `offset`, so that a misplaced copy is invalid. */
static inline uint32_t get_offset_seed(uint64_t offset)
{
    return (uint32_t)(offset / 8);
}

/* For the structures that start with a checksum of their other bytes. */
static inline uint32_t checksum_after_first(uint32_t seed, const void *structure, uint64_t size)
{
    return crc32c(seed, (const char *)structure + sizeof(uint32_t), size - sizeof(uint32_t));
}

static inline uint64_t load_word(const struct media *media, uint64_t offset)
{
    return __atomic_load_n((const uint64_t *)(media->base + offset), __ATOMIC_ACQUIRE);
}

static inline void load_words(const struct media *media, uint64_t offset, void *words,
                              uint64_t size)
{
    for (uint64_t done = 0; done < size; done += sizeof(uint64_t)) {
        uint64_t word = load_word(media, offset + done);
        memcpy((char *)words + done, &word, sizeof(word));
    }
}

void mirror_reconcile_sealed(struct media *media, uint64_t offset);

static inline bool load_sealed(struct media *media, uint64_t offset, uint32_t *value)
{
    if (media->mirror)
        mirror_reconcile_sealed(media, offset);
    uint64_t word = load_word(media, offset);
    *value = (uint32_t)word;
    return word == media_seal(offset, *value);
}
