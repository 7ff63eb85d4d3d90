#include "file/stores.h"

#include "file/inode_lock.h"

enum {
    FINGERPRINT_LANES = 8,
    UNKNOWN_FINGERPRINT = 1, /* it equals that of no page */
    /* A stat always compares this many pages, which takes about as long as a FUSE request. */
    UNBUDGETED_PAGES = 256,
    MAX_STAT_SCAN_PAGES = 65536,
    /* The scan budget gains one page in this time, and saves up to SCAN_BUDGET_PAGES. */
    SCAN_BUDGET_NS_PER_PAGE = 8000,
    SCAN_BUDGET_PAGES = 8 * MAX_STAT_SCAN_PAGES,
};

static uint64_t mix_word(uint64_t state, uint64_t word)
{
    unsigned __int128 product = (unsigned __int128)(state ^ word) * UINT64_C(0x9e3779b97f4a7c15);
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* The result exceeds UNKNOWN_FINGERPRINT. CRC32C is unsuitable: it is constant for records that end
 * in their own CRC32C. */
static uint64_t compute_fingerprint(const struct engine *engine, mapping value)
{
    const uint64_t *words = page_at(engine->media, mapping_get_page(value));
    uint64_t lanes[FINGERPRINT_LANES], fingerprint = 0;
    for (int lane = 0; lane < FINGERPRINT_LANES; lane++)
        lanes[lane] = mix_word(UINT64_MAX / 3, (uint64_t)lane);
    for (size_t index = 0; index < PAGE_BYTES / sizeof(*words); index += FINGERPRINT_LANES)
#pragma GCC unroll 8
        for (int lane = 0; lane < FINGERPRINT_LANES; lane++)
            lanes[lane] = mix_word(lanes[lane], words[index + lane]);
    for (int lane = 0; lane < FINGERPRINT_LANES; lane++)
        fingerprint = mix_word(fingerprint, lanes[lane]);
    return MAX(fingerprint, (uint64_t)UNKNOWN_FINGERPRINT + 1);
}

static void advance_mtime(struct engine *engine, struct file *file)
{
    file_advance_size_and_time(file, &(struct extent_entry){.time_ns = engine_get_time_ns(engine)});
    file->stores.has_explicit_mtime = false;
}

/* A concurrent scan that sees the new fingerprint also sees the new mtime and `store_count`, since
 * they are stored first. */
void stores_detect_in_range(struct engine *engine, struct file *file, uint64_t first_page,
                            uint64_t end_page)
{
    ASSERT(inode_is_locked(file));
    struct index_cursor pages = index_cursor(engine, &file->index);
    struct index_cursor fingerprints = index_cursor(engine, &file->stores.fingerprints);
    for_each_mapped (page, &fingerprints, first_page, end_page) {
        _Atomic uint64_t *slot = index_get_slot(&fingerprints, page, false);
        uint64_t previous = *slot, current = compute_fingerprint(engine, index_get(&pages, page));
        if (current == previous)
            continue;
        advance_mtime(engine, file);
        file->stores.store_count++;
        atomic_compare_exchange_strong(slot, &previous, current);
    }
}

void stores_detect(struct engine *engine, struct file *file)
{
    for (uint64_t page = 0; page < FILE_MAX_PAGES && file->stores.page_count; page += CHUNK_PAGES) {
        struct operation_slot *slot = inode_lock_shared(engine, file);
        struct index_cursor fingerprints = index_cursor(engine, &file->stores.fingerprints);
        page = index_find_next(&fingerprints, page);
        stores_detect_in_range(engine, file, page, MIN(page + CHUNK_PAGES, FILE_MAX_PAGES));
        inode_unlock_shared(file, slot);
    }
}

static bool charge_scan_budget(struct store_tracking *stores)
{
    int64_t page_count = stores->page_count, now_ns = monotonic_ns();
    if (page_count <= UNBUDGETED_PAGES)
        return true;
    int64_t oldest_ns = now_ns - (int64_t)SCAN_BUDGET_PAGES * SCAN_BUDGET_NS_PER_PAGE;
    int64_t spent_until_ns = stores->budget_spent_until_ns ?: oldest_ns;
    spent_until_ns = MAX(spent_until_ns, oldest_ns) + page_count * SCAN_BUDGET_NS_PER_PAGE;
    if (page_count > MAX_STAT_SCAN_PAGES || spent_until_ns > now_ns)
        return false;
    stores->budget_spent_until_ns = spent_until_ns;
    return true;
}

void stores_update_mtime(struct engine *engine, struct file *file)
{
    if (file->stores.has_explicit_mtime || charge_scan_budget(&file->stores)) {
        stores_detect(engine, file);
        return;
    }
    struct operation_slot *slot = inode_lock_shared(engine, file);
    advance_mtime(engine, file);
    inode_unlock_shared(file, slot);
}

bool stores_forbid_truncation(struct engine *engine, struct file *file, uint64_t size_bytes)
{
    ASSERT(inode_is_locked_exclusive(file));
    if (!file->stores.page_count || size_bytes >= file->size_bytes)
        return false;
    uint64_t granule_pages = file->stores.granule_pages;
    uint64_t end_page = DIVIDE_UP(size_bytes, page_offset(granule_pages)) * granule_pages;
    struct index_cursor fingerprints = index_cursor(engine, &file->stores.fingerprints);
    return end_page < FILE_MAX_PAGES && index_find_next(&fingerprints, end_page) < FILE_MAX_PAGES;
}

static int track_pages(struct engine *engine, uint64_t handle, uint64_t first_page,
                       uint64_t end_page, uint32_t granule_pages, bool is_resumed)
{
    ASSERT(granule_pages > 0);
    struct file *file = file_from_handle(engine, handle);
    int error = 0;
    for (uint64_t first = first_page; first < end_page && !error; first += CHUNK_PAGES) {
        if ((error = inode_lock_exclusive(engine, file)))
            break;
        struct index_cursor pages = index_cursor(engine, &file->index);
        struct index_cursor fingerprints = index_cursor(engine, &file->stores.fingerprints);
        bool was_tracked = file->stores.page_count;
        file->stores.granule_pages = granule_pages;
        for (uint64_t page = first; page < MIN(first + CHUNK_PAGES, end_page) && !error; page++) {
            mapping value = index_get(&pages, page);
            _Atomic uint64_t *slot = index_get_slot(&fingerprints, page, true);
            if (!slot || !mapping_is_pinned(value)) {
                error = slot ? -EINVAL : -ENOMEM;
            } else if (!*slot) {
                *slot = is_resumed ? UNKNOWN_FINGERPRINT : compute_fingerprint(engine, value);
                file->stores.page_count++;
            }
        }
        /* INODE_MAPPED_WRITABLE is durable before the first store. */
        if (!error && !was_tracked)
            error = file_checkpoint(engine, file);
        inode_unlock_exclusive(file);
    }
    return error;
}

int file_track_stores(struct engine *engine, uint64_t handle, uint64_t first_page,
                      uint64_t end_page, uint32_t granule_pages)
{
    return track_pages(engine, handle, first_page, end_page, granule_pages, false);
}

int file_resume_tracking(struct engine *engine, uint64_t handle, uint64_t first_page,
                         uint64_t end_page, uint32_t granule_pages)
{
    return track_pages(engine, handle, first_page, end_page, granule_pages, true);
}

static int untrack_chunk(struct engine *engine, struct file *file, uint64_t first_page,
                         uint64_t end_page)
{
    int error = inode_lock_exclusive(engine, file);
    if (error)
        return error;
    stores_detect_in_range(engine, file, first_page, end_page);
    struct index_cursor fingerprints = index_cursor(engine, &file->stores.fingerprints);
    for_each_mapped (page, &fingerprints, first_page, end_page) {
        *index_get_slot(&fingerprints, page, false) = 0;
        ASSERT(file->stores.page_count > 0);
        file->stores.page_count--;
    }
    index_prune(&fingerprints, first_page, end_page);
    /* One commit stores the mtime and clears INODE_MAPPED_WRITABLE. */
    if (!file->stores.page_count) {
        file->stores.has_explicit_mtime = false;
        error = file_checkpoint(engine, file);
    }
    inode_unlock_exclusive(file);
    return error;
}

int file_untrack_stores(struct engine *engine, uint64_t handle, uint64_t first_page,
                        uint64_t end_page)
{
    struct file *file = file_from_handle(engine, handle);
    int error = file_flush_pinned(engine, handle, first_page, end_page);
    for (uint64_t first = first_page; first < end_page && file->stores.page_count && !error;
         first += CHUNK_PAGES)
        error = untrack_chunk(engine, file, first, MIN(first + CHUNK_PAGES, end_page));
    return error;
}
