#include "file/data.h"

#include "core/checksums.h"
#include "media/mirror.h"

enum {
    SUMS_PER_STORE = 64,
    MAX_READ_ATTEMPTS = 8,
};

const char zero_page[PAGE_BYTES];

static uint32_t load_checksum(const struct media *media, uint32_t replica, uint64_t offset)
{
    return *(const uint32_t *)(media_get_replica_base(media, replica) + offset);
}

/* Finds a replica of `page` that matches the checksum of either replica, and restores the other
 * from it. Returns false if there is none. */
static bool reconcile_page(const struct engine *engine, uint32_t page)
{
    struct media *media = engine->media;
    uint64_t offset = page_offset(page), sum_offset = get_checksum_offset(engine, page);
    _Alignas(CACHE_LINE) char copy[PAGE_BYTES];
    for (uint32_t replica = 0; replica < media_count_replicas(media); replica++) {
        uint32_t sum = crc32c_copy_page(copy, media_get_replica_base(media, replica) + offset);
        for (uint32_t sum_replica = 0; sum_replica < media_count_replicas(media); sum_replica++) {
            if (sum != load_checksum(media, sum_replica, sum_offset))
                continue;
            if (media->mirror) {
                mirror_restore(media, offset, copy, PAGE_BYTES);
                mirror_restore(media, sum_offset, &sum, sizeof(sum));
            }
            return true;
        }
    }
    return false;
}

static bool store_checksums(struct engine *engine, uint32_t first_page, uint32_t count,
                            const char *bytes);

int data_verify(struct engine *engine, mapping source)
{
    ASSERT(mapping_has_data(source) && mapping_get_page(source));
    struct media *media = engine->media;
    uint32_t page = mapping_get_page(source);
    bool is_pinned = mapping_is_pinned(source), is_valid = true;
    if (media_is_lost(media, page_offset(page), PAGE_BYTES))
        return -EHWPOISON;
    if (engine->data_checksums && (!is_pinned || media->mirror)) {
        is_valid = reconcile_page(engine, page);
    } else {
        for (uint32_t line_offset = 0; line_offset < PAGE_BYTES; line_offset += CACHE_LINE)
            media_probe(media, page_offset(page) + line_offset);
    }
    if (media_is_lost(media, page_offset(page), PAGE_BYTES))
        return -EHWPOISON;
    if (is_valid)
        return 0;
    /* An interrupted write in place may have reached any part of either replica. */
    if (is_pinned) {
        mirror_copy(media, page_offset(page), PAGE_BYTES, 0);
        return store_checksums(engine, page, 1, NULL) ? 0 : -EHWPOISON;
    }
    engine->shared->mismatches += !engine->reserve;
    return -EBADMSG;
}

/* Computes the checksum of the copied bytes, not of the page, since the page may be under
 * repair. */
static int read_checked(struct engine *engine, mapping source, uint32_t start, uint32_t size,
                        void *bytes)
{
    uint32_t page = mapping_get_page(source);
    _Alignas(CACHE_LINE) char copy[PAGE_BYTES];
    for (int attempt = 0; attempt < MAX_READ_ATTEMPTS; attempt++) {
        uint32_t expected = load_checksum(engine->media, 0, get_checksum_offset(engine, page));
        if (expected ==
            crc32c_copy_page(size == PAGE_BYTES ? bytes : copy, page_at(engine->media, page))) {
            if (size != PAGE_BYTES)
                memcpy(bytes, copy + start, size);
            return 0;
        }
        int error = data_verify(engine, source);
        if (error)
            return error;
    }
    return -EBADMSG;
}

int data_read(struct engine *engine, const struct file *file, mapping source, uint32_t start,
              uint32_t size, void *bytes)
{
    ASSERT(range_is_within(start, size, PAGE_BYTES));
    if (!mapping_has_data(source)) {
        memset(bytes, 0, size);
        return file_page_is_lost(file, source) ? RESULT_DATA_LOST : 0;
    }
    const struct media *media = engine->media;
    uint32_t page = mapping_get_page(source);
    if (media_is_lost(media, page_offset(page), PAGE_BYTES))
        return -EHWPOISON;
    int error = 0;
    if (engine->data_checksums && (!mapping_is_pinned(source) || media->mirror))
        error = read_checked(engine, source, start, size, bytes);
    else if (size == PAGE_BYTES) /* inlined as a string move, which keeps a long read streaming */
        memcpy(bytes, page_at(media, page), PAGE_BYTES);
    else
        memcpy(bytes, (const char *)page_at(media, page) + start, size);
    return media_is_lost(media, page_offset(page), PAGE_BYTES) ? -EHWPOISON : error;
}

/* Stores `bytes` in `count` pages, or with NULL leaves the pages unchanged, and stores their
 * checksums. The checksums are batched, since a flush for each would cost more than computing them.
 * Returns false if a page is lost. */
static bool store_checksums(struct engine *engine, uint32_t first_page, uint32_t count,
                            const char *bytes)
{
    struct media *media = engine->media;
    uint32_t sums[SUMS_PER_STORE];
    for (uint32_t done = 0, step; done < count; done += step) {
        uint32_t page = first_page + done;
        step = MIN(count - done, SUMS_PER_STORE - page % SUMS_PER_STORE);
        uint64_t sums_offset = get_checksum_offset(engine, page);
        for (uint32_t replica = 0; replica < media_count_replicas(media); replica++)
            cpu_prefetch_for_store(media_get_replica_base(media, replica) + sums_offset);
        for (uint32_t i = 0; i < step; i++) {
            uint64_t offset = page_offset(page + i);
            if (!bytes) {
                sums[i] = crc32c(0, media->base + offset, PAGE_BYTES);
                /* The zeros that replace a lost page must never match its checksum. */
                sums[i] ^= media_is_lost(media, offset, PAGE_BYTES);
            } else if (!persist_summed(media, offset, bytes + page_offset(done + i), &sums[i])) {
                return false;
            }
        }
        if (!persist_unless_lost(media, sums_offset, sums, step * sizeof(*sums)))
            return false;
    }
    return true;
}

int data_write(struct engine *engine, uint32_t first_page, uint32_t count, const void *bytes)
{
    ASSERT(first_page >= FIRST_FREE_PAGE);
    struct media *media = engine->media;
    for (uint32_t done = 0, step; done < count; done += step) {
        /* Nothing refers to these pages yet, so a long write need not drain the host's reserve. */
        if (media_host_is_full(media))
            return -ENOSPC;
        step = MIN(count - done, SUMS_PER_STORE - (first_page + done) % SUMS_PER_STORE);
        const char *source = (const char *)bytes + page_offset(done);
        if (engine->data_checksums ? !store_checksums(engine, first_page + done, step, source)
                                   : !persist_unless_lost(media, page_offset(first_page + done),
                                                          source, page_offset(step)))
            return -EHWPOISON;
    }
    return 0;
}

int data_write_pinned(struct engine *engine, uint32_t page, uint32_t start, uint32_t size,
                      const void *bytes)
{
    ASSERT(page && range_is_within(start, size, PAGE_BYTES));
    struct media *media = engine->media;
    char copy[PAGE_BYTES];
    /* No program stores directly to a mirrored pool, so the checksums of its pinned pages stay
     * current and identify the valid replica. */
    if (media->mirror) {
        bytes = memcpy(copy, bytes, size);
        if (size < PAGE_BYTES)
            data_verify(engine, mapping_make(page, MAPPING_PINNED, 0));
    }
    bool is_stored = persist_unless_lost(media, page_offset(page) + start, bytes, size) &&
                     (!media->mirror || store_checksums(engine, page, 1, NULL));
    return is_stored ? 0 : -EHWPOISON;
}

void data_store_checksums(struct engine *engine, uint32_t first_page, uint32_t count)
{
    store_checksums(engine, first_page, count, NULL);
}
