#include "file/reservation.h"

#include "file/tracked_pages.h"
#include "file/write.h"
#include "restart/blocks.h"
#include "space/shares.h"
#include "space/space.h"

enum {
    SPARE_PAGES = 2,
    EVICTION_BATCH_PAGES = 4096,
    /* One instruction can touch this many pages. */
    MAX_UNKNOWN_FILLS = 4,
};

/* Selects the tracked pages that need a reservation. */
typedef bool (*page_predicate)(const struct engine *engine, mapping value);

static bool write_needs_page(const struct engine *engine, mapping value)
{
    return !mapping_get_page(value) || shares_get_count(engine, mapping_get_page(value));
}

static bool sharing_needs_page(const struct engine *engine, mapping value)
{
    (void)engine;
    return mapping_has_data(value) && !mapping_is_pinned(value);
}

static void set_spare_pages(struct engine *engine, struct file *file, uint32_t page_count)
{
    ASSERT(mutex_is_held(&file->reservations.lock) && page_count <= SPARE_PAGES);
    engine->shared->reservations.spare_pages +=
        (uint64_t)page_count - file->reservations.spare_pages;
    file->reservations.spare_pages = page_count;
}

static void add_data_pages(struct engine *engine, struct file *file, uint64_t delta)
{
    ASSERT(mutex_is_held(&file->reservations.lock));
    engine->shared->reservations.data_pages += delta;
    file->reservations.data_pages += delta;
}

static int refill_spare_pages(struct engine *engine, struct file *file)
{
    int error = space_charge(engine, SPARE_PAGES - file->reservations.spare_pages, CHARGE_BORROWED);
    if (!error)
        set_spare_pages(engine, file, SPARE_PAGES);
    return error;
}

static int charge_with_overdraft(struct engine *engine, uint64_t page_count,
                                 enum overdraft overdraft)
{
    int error = space_charge(engine, page_count, CHARGE_GROWTH);
    if (!error || overdraft == OVERDRAFT_NONE)
        return error;
    struct reservation_totals *totals = &engine->shared->reservations;
    struct engine_stats stats;
    mutex_lock(&totals->overdraft_lock);
    space_get_stats(engine, &stats);
    /* An overdraft that stores have spent counts until the pool's reserve has been refilled. */
    uint64_t deficit = stats.reserve_pages - MIN(stats.reserve_pages, stats.free_pages);
    uint64_t total = MIN(*totals->overdraft_pages, deficit) + page_count;
    if (total <= stats.reserve_pages * overdraft / 16 &&
        !(error = space_charge(engine, page_count, CHARGE_OVERDRAFT)))
        *totals->overdraft_pages = total;
    mutex_unlock(&totals->overdraft_lock);
    return error;
}

static void release_pages(struct engine *engine, struct file *file, uint64_t page_count)
{
    ASSERT(page_count <= file->reservations.data_pages);
    struct reservation_totals *totals = &engine->shared->reservations;
    space_refund(engine, page_count);
    mutex_lock(&totals->overdraft_lock);
    *totals->overdraft_pages -= MIN(*totals->overdraft_pages, page_count);
    mutex_unlock(&totals->overdraft_lock);
    add_data_pages(engine, file, -page_count);
}

/* Returns how many tracked pages of the range satisfy `needs_page` and have no reservation. Marks
 * up to `charged_pages` of them as reserved. */
static uint64_t assign_pages(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                             page_predicate needs_page, uint64_t charged_pages)
{
    ASSERT(mutex_is_held(&file->reservations.lock) && inode_is_locked(file));
    struct index_cursor groups = index_cursor(engine, &file->reservations.groups);
    struct index_cursor mappings = index_cursor(engine, &file->index);
    uint64_t count = 0;
    for_each_tracked (page, &groups, first, end) {
        tracked_state *state = tracked_pages_find(&groups, page);
        if (!(*state & PAGE_RESERVED) && needs_page(engine, index_get(&mappings, page)) &&
            count++ < charged_pages)
            store_relaxed(state, *state | PAGE_RESERVED);
    }
    return count;
}

/* Assigns `charged_pages` to the range, and refunds the surplus. A concurrent write can have
 * lowered the need since it was counted. */
static void commit_charge(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                          page_predicate needs_page, uint64_t charged_pages)
{
    if (!charged_pages)
        return;
    uint64_t needed_pages = assign_pages(engine, file, first, end, needs_page, charged_pages);
    add_data_pages(engine, file, charged_pages);
    if (needed_pages < charged_pages)
        release_pages(engine, file, charged_pages - needed_pages);
}

/* Locks the file's reservations, in order to track pages. */
static void lock_reservations(struct engine *engine, struct file *file)
{
    mutex_lock(&file->reservations.lock);
    if (!atomic_exchange(&file->reservations.is_active, true))
        engine->shared->reservations.file_count++;
}

/* Unlocks the file's reservations. Releases its spare pages if it has no tracked page. */
static void unlock_reservations(struct engine *engine, struct file *file)
{
    struct reservations *reservations = &file->reservations;
    if (!reservations->tracked_pages) {
        space_refund(engine, reservations->spare_pages);
        set_spare_pages(engine, file, 0);
        struct index_cursor groups = index_cursor(engine, &reservations->groups);
        tracked_pages_prune(&groups, 0, FILE_MAX_PAGES);
        index_destroy(&engine->arena, &reservations->groups);
        engine->shared->reservations.file_count -= atomic_exchange(&reservations->is_active, false);
    }
    mutex_unlock(&reservations->lock);
}

static int track_pages(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                       enum overdraft overdraft)
{
    struct index_cursor groups = index_cursor(engine, &file->reservations.groups);
    struct index_cursor mappings = index_cursor(engine, &file->index);
    uint64_t page_count = 0;
    for (uint64_t page = first; page < end; page++) {
        tracked_state *state = tracked_pages_add(&groups, engine->restart_state, file->ino, page);
        if (!state)
            return -ENOMEM;
        page_count +=
            !(*state & PAGE_RESERVED) && write_needs_page(engine, index_get(&mappings, page));
    }
    if (overdraft == OVERDRAFT_FOR_UNKNOWN &&
        file->reservations.data_pages >= MAX_UNKNOWN_FILLS * (end - first))
        overdraft = OVERDRAFT_FOR_WRITER;
    int error = refill_spare_pages(engine, file);
    if (error || (error = charge_with_overdraft(engine, page_count, overdraft)))
        return error;
    for (uint64_t page = first; page < end; page++) {
        tracked_state *state = tracked_pages_find(&groups, page);
        file->reservations.tracked_pages += !*state;
        store_relaxed(state, (*state & PAGE_RESERVED) | PAGE_TRACKED);
    }
    commit_charge(engine, file, first, end, write_needs_page, page_count);
    return 0;
}

int file_reserve(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page,
                 enum overdraft overdraft)
{
    struct file *file = file_from_handle(engine, handle);
    struct operation_slot *slot = inode_lock_shared(engine, file);
    lock_reservations(engine, file);
    /* A new snapshot either sees `is_active` and preserves the file, or its epoch is seen here. */
    atomic_thread_fence(memory_order_seq_cst);
    int error = file_get_change_error(engine, file, false);
    if (!error)
        error = track_pages(engine, file, first_page, MIN(end_page, FILE_MAX_PAGES), overdraft);
    unlock_reservations(engine, file);
    inode_unlock_shared(file, slot);
    return error;
}

void reservations_attach(struct engine *engine, struct restart_state *restart_state)
{
    uint64_t *overdraft_pages = block_find_next(restart_state, BLOCK_OVERDRAFT, NULL);
    if (!overdraft_pages)
        block_publish(overdraft_pages = block_allocate(restart_state, sizeof(uint64_t)),
                      BLOCK_OVERDRAFT);
    engine->shared->reservations.overdraft_pages = overdraft_pages;
    engine->restart_state = restart_state;
}

static void top_up_spare_pages(struct engine *engine, struct file *file)
{
    while (file->reservations.spare_pages < SPARE_PAGES &&
           !space_charge(engine, 1, CHARGE_METADATA))
        set_spare_pages(engine, file, file->reservations.spare_pages + 1);
}

int file_restore_reservations(struct engine *engine, uint64_t handle, struct tracked_group *group)
{
    struct file *file = file_from_handle(engine, handle);
    struct index_cursor groups = index_cursor(engine, &file->reservations.groups);
    struct index_cursor mappings = index_cursor(engine, &file->index);
    if (!tracked_pages_link(&groups, group))
        return -ENOMEM;
    lock_reservations(engine, file);
    int error = 0;
    uint64_t first = (uint64_t)group->number * TRACKED_GROUP_PAGES;
    for_each_tracked (page, &groups, first, first + TRACKED_GROUP_PAGES) {
        tracked_state *state = tracked_pages_find(&groups, page);
        /* A hole without a reservation has been punched or truncated, and is not cached. */
        bool needs_page = *state & (PAGE_RESERVED | PAGE_PREPAID) &&
                          write_needs_page(engine, index_get(&mappings, page));
        bool is_reserved = needs_page && !space_charge(engine, 1, CHARGE_METADATA);
        if (needs_page && !is_reserved)
            error = -ENOSPC;
        file->reservations.tracked_pages++;
        add_data_pages(engine, file, is_reserved);
        store_relaxed(state, PAGE_TRACKED | (is_reserved ? PAGE_RESERVED : 0));
    }
    top_up_spare_pages(engine, file);
    unlock_reservations(engine, file);
    return error;
}

/* Untracks the pages of the range whose state has `required_bit`. */
static void untrack_pages(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                          uint8_t required_bit)
{
    if (!file->reservations.is_active)
        return;
    mutex_lock(&file->reservations.lock);
    struct index_cursor groups = index_cursor(engine, &file->reservations.groups);
    uint64_t page_count = 0;
    for_each_tracked (page, &groups, first, end) {
        tracked_state *state = tracked_pages_find(&groups, page);
        if (!(*state & required_bit))
            continue;
        page_count += !!(*state & PAGE_RESERVED);
        ASSERT(file->reservations.tracked_pages > 0);
        file->reservations.tracked_pages--;
        store_relaxed(state, 0);
    }
    tracked_pages_prune(&groups, first, end);
    release_pages(engine, file, page_count);
    unlock_reservations(engine, file);
}

void file_unreserve(struct engine *engine, uint64_t handle, uint64_t first_page, uint64_t end_page)
{
    untrack_pages(engine, file_from_handle(engine, handle), first_page, end_page, PAGE_TRACKED);
}

bool file_has_reservations(struct engine *engine, uint64_t handle)
{
    return file_from_handle(engine, handle)->reservations.is_active;
}

uint32_t file_begin_eviction(struct engine *engine, uint64_t handle, uint64_t first_page,
                             struct page_run skipped, struct page_run *runs, uint32_t capacity)
{
    struct reservations *reservations = &file_from_handle(engine, handle)->reservations;
    mutex_lock(&reservations->lock);
    struct index_cursor groups = index_cursor(engine, &reservations->groups);
    uint32_t run_count = 0, page_count = 0;
    for_each_tracked (page, &groups, first_page, FILE_MAX_PAGES) {
        if (page - skipped.file_page < skipped.count)
            continue;
        bool extends_run =
            run_count && runs[run_count - 1].file_page + runs[run_count - 1].count == page;
        if (page_count++ == EVICTION_BATCH_PAGES || (!extends_run && run_count == capacity))
            break;
        if (!extends_run)
            runs[run_count++] = (struct page_run){.file_page = (uint32_t)page};
        runs[run_count - 1].count++;
        *tracked_pages_find(&groups, page) |= PAGE_EVICTING;
    }
    mutex_unlock(&reservations->lock);
    return run_count;
}

void file_end_eviction(struct engine *engine, uint64_t handle, uint64_t first_page,
                       uint64_t end_page)
{
    untrack_pages(engine, file_from_handle(engine, handle), first_page, end_page, PAGE_EVICTING);
}

int reservations_prepare_sharing(struct engine *engine, struct file *file, uint64_t first_page,
                                 uint64_t end_page)
{
    ASSERT(inode_is_locked_exclusive(file));
    if (!file->reservations.is_active)
        return 0;
    mutex_lock(&file->reservations.lock);
    uint64_t page_count = assign_pages(engine, file, first_page, end_page, sharing_needs_page, 0);
    int error = space_charge(engine, page_count, CHARGE_GROWTH);
    if (!error)
        commit_charge(engine, file, first_page, end_page, sharing_needs_page, page_count);
    unlock_reservations(engine, file);
    return error;
}

void reservations_begin_write(struct engine *engine, struct file *file, const struct write *write,
                              struct prepayment *prepayment)
{
    ASSERT(file_has_locked_range(file) && !engine->reserve);
    *prepayment = (struct prepayment){
        .first_page = write->offset / PAGE_BYTES,
        .end_page = DIVIDE_UP(write->offset + write->size, PAGE_BYTES),
        .includes_spare = write->is_write_back,
    };
    mutex_lock(&file->reservations.lock);
    struct index_cursor groups = index_cursor(engine, &file->reservations.groups);
    for_each_tracked (page, &groups, prepayment->first_page, prepayment->end_page) {
        tracked_state *state = tracked_pages_find(&groups, page);
        if (*state & PAGE_RESERVED) {
            prepayment->page_count++;
            store_relaxed(state, *state ^ (PAGE_RESERVED | PAGE_PREPAID));
        }
    }
    add_data_pages(engine, file, -prepayment->page_count);
    if (prepayment->includes_spare) {
        prepayment->page_count += file->reservations.spare_pages;
        set_spare_pages(engine, file, 0);
    }
    unlock_reservations(engine, file);
    space_set_prepaid_pages(&prepayment->page_count);
}

void reservations_end_write(struct engine *engine, struct file *file, struct prepayment *prepayment)
{
    ASSERT(file_has_locked_range(file));
    mutex_lock(&file->reservations.lock);
    struct index_cursor groups = index_cursor(engine, &file->reservations.groups);
    struct index_cursor mappings = index_cursor(engine, &file->index);
    for_each_tracked (page, &groups, prepayment->first_page, prepayment->end_page) {
        tracked_state *state = tracked_pages_find(&groups, page);
        /* After a failed write the page still needs its reservation. */
        bool is_restored = *state & PAGE_PREPAID &&
                           write_needs_page(engine, index_get(&mappings, page)) &&
                           !space_charge(engine, 1, CHARGE_METADATA);
        add_data_pages(engine, file, is_restored);
        store_relaxed(state, (*state & ~PAGE_PREPAID) | (is_restored ? PAGE_RESERVED : 0));
    }
    if (prepayment->includes_spare)
        top_up_spare_pages(engine, file);
    space_set_prepaid_pages(NULL);
    space_refund(engine, prepayment->page_count);
    unlock_reservations(engine, file);
}

bool reservations_cover_range(struct engine *engine, struct file *file, uint64_t first_page,
                              uint64_t end_page)
{
    mutex_lock(&file->reservations.lock);
    struct index_cursor groups = index_cursor(engine, &file->reservations.groups);
    uint64_t page = first_page;
    while (page < end_page && tracked_pages_find_next(&groups, page, page + 1) == page)
        page++;
    mutex_unlock(&file->reservations.lock);
    return page == end_page;
}
