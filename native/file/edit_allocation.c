/* The allocation step of an edit: decides which pool pages a range of file pages gets. */
#include "core/lock_order.h"
#include "file/data.h"
#include "file/edit_internal.h"
#include "space/page_reserve.h"
#include "space/shares.h"
#include "space/space.h"

/* Charges for `added` pages, and for `replacing` pages whose commit frees as many. Those may come
 * from the pool's reserve. */
static int charge_pages(struct edit *edit, uint64_t added, uint64_t replacing)
{
    struct engine *engine = edit->engine;
    int error = space_charge(engine, added + replacing, CHARGE_GROWTH);
    if (!error || !replacing)
        return error;
    if (!edit->is_borrowing)
        engine_lock(engine, CLASS_BORROWING, space_get_borrowing_lock(engine));
    edit->is_borrowing = true;
    if ((error = space_charge(engine, added, CHARGE_GROWTH)))
        return error;
    if ((error = space_charge(engine, replacing, CHARGE_BORROWED)))
        space_refund(engine, added);
    return error;
}

enum page_source {
    SOURCE_NONE,
    SOURCE_ALLOCATED,
    SOURCE_EXISTING,
    SOURCE_PINNED, /* as SOURCE_EXISTING, but the log needs no entry */
};

static enum page_source choose_page_source(mapping old, enum purpose purpose)
{
    if (!old)
        return SOURCE_ALLOCATED;
    if (mapping_is_lost(old)) /* a lost page must not read as zeros unless that is requested */
        return purpose == FOR_RESERVING ? SOURCE_NONE : SOURCE_ALLOCATED;
    if (mapping_is_pinned(old))
        return purpose <= FOR_MOVED_DATA ? SOURCE_PINNED : SOURCE_NONE;
    if (purpose <= FOR_MOVED_DATA)
        return mapping_is_unwritten(old) && purpose == FOR_DATA ? SOURCE_EXISTING
                                                                : SOURCE_ALLOCATED;
    if (purpose == FOR_RESERVING || mapping_is_unwritten(old))
        return SOURCE_NONE;
    return purpose == FOR_DISCARDING ? SOURCE_EXISTING : SOURCE_ALLOCATED;
}

/* The new pages of a range: either an extent from the free queue, or a charge. */
struct supply {
    struct extent recycled;
    uint64_t charged;
};

static struct extent take_supplied(struct engine *engine, struct supply *supply, uint32_t max_count)
{
    if (supply->charged) {
        ASSERT(max_count <= supply->charged);
        struct extent taken = space_take(engine, max_count);
        supply->charged -= taken.count;
        return taken;
    }
    ASSERT(max_count <= supply->recycled.count);
    supply->recycled.first_page += max_count;
    supply->recycled.count -= max_count;
    return (struct extent){supply->recycled.first_page - max_count, max_count};
}

/* Obtains the new pages that the range needs, and creates its index slots. */
static struct supply prepare_supply(struct edit *edit, uint64_t first, uint64_t end,
                                    enum purpose purpose)
{
    if (end - first > edit->engine->page_count) {
        edit->error = -ENOSPC;
        return (struct supply){0};
    }
    uint64_t added = 0, replacing = 0;
    for (uint64_t page = first; page < end; page++) {
        mapping old = index_get(&edit->cursor, page);
        bool is_fresh = choose_page_source(old, purpose) == SOURCE_ALLOCATED;
        bool frees = is_fresh && mapping_get_page(old) &&
                     !shares_get_count(edit->engine, mapping_get_page(old));
        added += is_fresh && !frees;
        replacing += frees;
        if (edit->engine->reserve && is_fresh && mapping_get_page(old))
            page_reserve_record_replaced(edit->engine->reserve, mapping_get_page(old));
        edit->least_position = MAX(edit->least_position, mapping_get_position(old) + 1);
    }
    if (end - first == 1 && added && mapping_get_page(index_get(&edit->cursor, first)))
        space_refill_queue(edit->engine);
    struct supply supply = {space_take_freed(edit->engine, (uint32_t)(added + replacing)), 0};
    if (!supply.recycled.count && !(edit->error = charge_pages(edit, added, replacing)))
        supply.charged = added + replacing;
    if (added)
        edit_create_slots(edit, first, end);
    return supply;
}

/* Returns how many pages from `first` on have the same source and can share one entry. */
static uint32_t measure_run(struct edit *edit, uint64_t first, uint64_t end, enum purpose purpose)
{
    mapping head = index_get(&edit->cursor, first);
    enum page_source page_source = choose_page_source(head, purpose);
    uint32_t count = 1;
    for (; first + count < end && count < EXTENT_MAX_PAGES; count++) {
        mapping old = index_get(&edit->cursor, first + count);
        if (choose_page_source(old, purpose) != page_source ||
            (page_source >= SOURCE_EXISTING &&
             mapping_get_page(old) != mapping_get_page(head) + count))
            break;
    }
    return count;
}

void edit_assign_pages(struct edit *edit, uint64_t first, uint64_t end, enum purpose purpose)
{
    ASSERT(end <= FILE_MAX_PAGES);
    if (edit->error || first >= end)
        return;
    struct supply supply = prepare_supply(edit, first, end, purpose);
    uint32_t run_pages = 0;
    for (uint64_t page = first; page < end && !edit->error && edit_reserve_run(edit);) {
        mapping old = index_get(&edit->cursor, page);
        enum page_source page_source = choose_page_source(old, purpose);
        run_pages = run_pages ? run_pages : measure_run(edit, page, end, purpose);
        struct extent pages = {mapping_get_page(old), run_pages};
        if (page_source == SOURCE_ALLOCATED)
            pages = take_supplied(edit->engine, &supply, run_pages);
        if (page_source != SOURCE_NONE)
            edit->runs[edit->run_count++] = (struct run){
                .kind = page_source == SOURCE_PINNED ? 0 : ENTRY_WRITE,
                .flags = purpose <= FOR_MOVED_DATA ? 0 : ENTRY_UNWRITTEN,
                .is_fresh = page_source == SOURCE_ALLOCATED,
                .file_page = (uint32_t)page,
                .first_page = pages.first_page,
                .page_count = pages.count,
            };
        page += pages.count;
        run_pages -= pages.count;
    }
    if (supply.charged)
        space_refund(edit->engine, supply.charged);
    if (supply.recycled.count)
        space_free(edit->engine, supply.recycled);
}

static uint64_t count_shared_pages(struct edit *edit, uint64_t first, uint64_t end)
{
    uint64_t count = 0;
    for_each_mapped (page, &edit->cursor, first, end)
        count += !!shares_get_count(edit->engine, mapping_get_page(index_get(&edit->cursor, page)));
    return count;
}

void edit_allocate(struct edit *edit, uint64_t first_page, uint64_t end_page, bool discards)
{
    enum purpose purpose = discards ? FOR_DISCARDING : FOR_RESERVING;
    if (discards && count_shared_pages(edit, first_page, end_page))
        purpose = FOR_DISCARDING_SHARED;
    edit_assign_pages(edit, first_page, end_page, purpose);
}

void edit_unshare(struct edit *edit, uint64_t first_page, uint64_t end_page)
{
    struct engine *engine = edit->engine;
    uint64_t charged = edit->error ? 0 : count_shared_pages(edit, first_page, end_page);
    if (!charged || (edit->error = space_charge(engine, charged, CHARGE_GROWTH)))
        return;
    struct extent allocated = {0};
    char copy[PAGE_BYTES];
    /* The other owner can drop a page meanwhile, so `charged` is an upper bound. */
    for_each_mapped (page, &edit->cursor, first_page, edit->error ? 0 : end_page) {
        mapping old = index_get(&edit->cursor, page);
        if (!shares_get_count(engine, mapping_get_page(old)) ||
            (edit->error = data_read(engine, edit->file, old, 0, PAGE_BYTES, copy)))
            continue;
        if (!allocated.count) {
            allocated = space_take(engine, (uint32_t)MIN(charged, EXTENT_MAX_PAGES));
            charged -= allocated.count;
        }
        edit_fill_pages(edit, allocated.first_page, 1, copy);
        edit_map(edit, page, allocated.first_page++, 0, true);
        allocated.count--;
    }
    space_refund(engine, charged);
    space_free_flush(engine, &allocated);
}
