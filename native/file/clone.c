/* Each copy begins as a frozen file, so no step needs the inode locks of two files. */
#include "file/clone.h"

#include "file/clean.h"
#include "file/data.h"
#include "file/edit.h"
#include "file/inode_lock.h"
#include "file/pin.h"
#include "file/replay.h"
#include "inode/table.h"
#include "space/shares.h"
#include "space/space.h"

enum {
    /* A clone of more runs than this may compact the log immediately. */
    COMPACTION_MIN_RUNS = 1024
};

static void initialize_frozen(struct file *frozen, uint32_t ino, uint64_t size,
                              bool has_unlogged_loss)
{
    frozen->ino = ino | FROZEN_INO;
    frozen->flags = INODE_SHARES | INODE_IMMUTABLE;
    frozen->reference_count = 1;
    frozen->size_bytes = size;
    frozen->has_unlogged_loss = has_unlogged_loss;
}

static void free_frozen(struct engine *engine, struct file *frozen)
{
    if (frozen->range_lock)
        range_lock_destroy(&engine->arena, file_get_range_lock(engine, frozen));
    file_destroy_index(engine, frozen);
    engine_free(engine, frozen, sizeof(*frozen));
}

void frozen_destroy(struct engine *engine, struct file *frozen)
{
    ASSERT(!frozen->ino || file_is_frozen(frozen));
    if (frozen->data_pages)
        file_free_contents(engine, frozen, &(struct log_root){0});
    free_frozen(engine, frozen);
}

/* A program may store to a pinned page at any time, so it cannot have two owners. */
static int64_t copy_pinned(struct engine *engine, struct file *file, uint64_t file_page,
                           mapping old)
{
    char copy[PAGE_BYTES] = {0};
    uint64_t size = MIN(PAGE_BYTES, file->size_bytes - page_offset(file_page));
    int error = engine_get_change_error(engine);
    if (error || (error = data_read(engine, file, old, 0, (uint32_t)size, copy)) ||
        (error = space_charge(engine, 1, CHARGE_GROWTH)))
        return error;
    uint32_t page = space_take_page(engine);
    if ((error = data_write(engine, page, 1, copy)))
        space_free_page(engine, page);
    return error ? error : (int64_t)page;
}

static int freeze_pages(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                        struct file *frozen)
{
    ASSERT(inode_is_locked_exclusive(file) && file_is_frozen(frozen));
    struct index_cursor from = index_cursor(engine, &file->index);
    struct index_cursor to = index_cursor(engine, &frozen->index);
    for_each_mapped (file_page, &from, first, MIN(end, DIVIDE_UP(file->size_bytes, PAGE_BYTES))) {
        mapping old = index_get(&from, file_page);
        int64_t page = mapping_get_page(old);
        if (mapping_is_pinned(old) ? pin_verify_unwritten(engine, file, file_page, old)
                                   : page && mapping_is_unwritten(old))
            continue;
        if (mapping_is_pinned(old))
            page = pin_find_original(engine, file, file_page, old);
        _Atomic mapping *slot = index_get_slot(&to, file_page, true);
        if (slot && mapping_is_pinned(old) && !page)
            page = copy_pinned(engine, file, file_page, old);
        else if (!slot || (page && shares_add(engine, (uint32_t)page, 1)))
            page = -ENOMEM;
        if (page < 0)
            return (int)page;
        store_relaxed(slot, mapping_make((uint32_t)page, page ? 0 : MAPPING_UNWRITTEN, 0));
        store_relaxed(&frozen->data_pages, load_relaxed(&frozen->data_pages) + 1);
    }
    return 0;
}

/* Recovery treats a page with two owners as damage, unless both have INODE_SHARES. */
static int mark_as_sharing(struct engine *engine, struct file *file)
{
    if (file->flags & INODE_SHARES)
        return 0;
    file->flags |= INODE_SHARES;
    int error = file_checkpoint(engine, file);
    if (error)
        file->flags &= ~INODE_SHARES;
    return error;
}

/* Stores a frozen copy of the pages from `first` up to `end` in `*frozen_out`. On success the
 * caller holds the exclusive inode lock of `file`. */
static int lock_and_freeze(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                           struct file **frozen_out)
{
    if (!engine->is_format_2)
        return -EOPNOTSUPP;
    struct file *frozen = *frozen_out = engine_alloc(engine, sizeof(*frozen));
    int error = frozen ? inode_lock_exclusive(engine, file) : -ENOMEM;
    if (!error) {
        initialize_frozen(frozen, file->ino, file->size_bytes, file->has_unlogged_loss);
        if (file->data_pages && !engine_get_change_error(engine))
            error = mark_as_sharing(engine, file);
        if (!error)
            error = reservations_prepare_sharing(engine, file, first, end);
        if (!error)
            error = freeze_pages(engine, file, first, end, frozen);
        if (error)
            inode_unlock_exclusive(file);
    }
    if (error && frozen)
        frozen_destroy(engine, frozen);
    return error;
}

static int freeze_range(struct engine *engine, struct file *file, uint64_t first, uint64_t end,
                        struct file **frozen_out)
{
    int error = lock_and_freeze(engine, file, first, end, frozen_out);
    if (!error)
        inode_unlock_exclusive(file);
    return error;
}

/* Returns the handle of `frozen`, or destroys it and returns -ENOMEM. */
static int64_t open_frozen(struct engine *engine, struct file *frozen)
{
    if ((frozen->range_lock = file_create_range_lock(engine, frozen)))
        return (int64_t)arena_ref_of(&engine->arena, frozen);
    frozen_destroy(engine, frozen);
    return -ENOMEM;
}

int64_t file_create_unreadable(struct engine *engine)
{
    struct file *frozen = engine_alloc(engine, sizeof(*frozen));
    if (!frozen)
        return -ENOMEM;
    initialize_frozen(frozen, 0, PAGE_BYTES, true);
    int64_t handle = open_frozen(engine, frozen);
    if (handle > 0) /* after the range lock has been sized */
        frozen->size_bytes = FILE_MAX_BYTES;
    return handle;
}

int64_t file_freeze(struct engine *engine, uint64_t handle)
{
    struct file *frozen;
    int error = freeze_range(engine, file_from_handle(engine, handle), 0, FILE_MAX_PAGES, &frozen);
    return error ? error : open_frozen(engine, frozen);
}

int file_stage_copy(struct engine *engine, uint64_t handle, struct inode_record *record)
{
    struct file *frozen, *file = file_from_handle(engine, handle);
    int error = engine_get_change_error(engine);
    if (error || (error = freeze_range(engine, file, 0, FILE_MAX_PAGES, &frozen)))
        return error;
    if ((error = inode_read(engine, file->ino, record)) ||
        (error = log_stage_for_copy(engine, frozen))) {
        frozen_destroy(engine, frozen);
        return error;
    }
    file_describe_for_commit(engine, frozen, &frozen->log, record);
    free_frozen(engine, frozen);
    return 0;
}

int file_unstage(struct engine *engine, const struct inode_record *record)
{
    struct file file = {0};
    struct replay replay;
    int error = replay_log(engine, &file, record, &replay);
    chain_release(&replay.chain);
    struct log_root log = log_get_root(&file.log);
    if (error)
        index_destroy(&engine->arena, &file.index);
    else
        file_free_contents(engine, &file, &log);
    return error;
}

/* Moves the pages from `first` up to `end` out of `frozen`. Each is mapped at its file page plus
 * `shift` in the edited file. */
static void adopt_pages(struct edit *edit, struct file *frozen, uint64_t first, uint64_t end,
                        uint64_t shift)
{
    struct index_cursor from = index_cursor(edit->engine, &frozen->index);
    for (uint64_t file_page = first; file_page < end && !edit->error; file_page++) {
        mapping value = index_get(&from, file_page);
        uint32_t page = mapping_get_page(value);
        if (!value) {
            uint64_t hole_end = MIN(index_find_next(&from, file_page), end);
            edit_unmap(edit, file_page + shift, hole_end + shift, false);
            file_page = hole_end - 1;
        } else if (!page) {
            edit->error = RESULT_DATA_LOST;
        } else if (page != mapping_get_page(index_get(&edit->cursor, file_page + shift))) {
            store_relaxed(index_get_slot(&from, file_page, false), 0);
            store_relaxed(&frozen->data_pages, load_relaxed(&frozen->data_pages) - 1);
            edit_map(edit, file_page + shift, page, 0, true);
        }
    }
}

/* Maps `size` bytes of `frozen`, from its offset `from` on, at `offset` of `file`. Returns the
 * bytes that it shared, which may omit a partial last page. */
static int64_t adopt_frozen(struct engine *engine, struct file *file, uint64_t offset,
                            struct file *frozen, uint64_t from, uint64_t size)
{
    ASSERT(inode_is_locked_exclusive(file) && file_is_frozen(frozen));
    ASSERT((offset | from) % PAGE_BYTES == 0);
    int error = file_get_change_error(engine, file, offset >= file->size_bytes);
    if (error || (error = engine_admit_change(engine)))
        return error;
    /* The bytes past the end of the source's last page are zeros, so that page can only become the
     * target's last page. */
    if (from + size < frozen->size_bytes || offset + size < file->size_bytes)
        size = align_down(size, PAGE_BYTES);
    if (!size || file->pinned_pages || file->has_unlogged_loss || frozen->has_unlogged_loss ||
        (uint64_t)file->data_pages + frozen->data_pages > file_get_max_pages(engine))
        return -EOPNOTSUPP;
    if ((error = mark_as_sharing(engine, file)))
        return error;
    struct edit edit;
    edit_begin(&edit, engine, file);
    edit_use_witness(&edit, offset, size);
    uint64_t first = from / PAGE_BYTES;
    adopt_pages(&edit, frozen, first, DIVIDE_UP(from + size, PAGE_BYTES),
                offset / PAGE_BYTES - first);
    /* These entries add data, so unlike other entries they must not use the pool's reserve. */
    uint64_t runs = edit.run_count, log_pages = runs / SLOTS_PER_PAGE + 1;
    if (!edit.error && !(edit.error = space_charge(engine, log_pages, CHARGE_GROWTH)))
        space_refund(engine, log_pages);
    error = edit_commit(&edit, offset + size, false);
    if (!error && runs > COMPACTION_MIN_RUNS && runs > file->data_pages / MAP_ENTRY_PAGES)
        log_clean_thoroughly(engine, file);
    return error ? error : (int64_t)size;
}

struct clone_request {
    struct file *target, *source;
    uint64_t target_offset, source_offset, size;
    bool is_exact; /* as for FICLONERANGE */
};

/* Returns the error for a range that adopt_frozen would shorten or reject. `size` is the requested
 * size, limited to the end of the source. */
static int check_exact_range(const struct clone_request *request, const struct file *frozen,
                             uint64_t size)
{
    uint64_t source_end = request->source_offset + size, target_end = request->target_offset + size;
    bool overlaps =
        request->source == request->target &&
        ranges_overlap(request->source_offset, source_end, request->target_offset, target_end);
    if (source_end > frozen->size_bytes || size < request->size || overlaps ||
        (size % PAGE_BYTES &&
         (source_end < frozen->size_bytes || target_end < request->target->size_bytes)))
        return -EINVAL;
    if (request->target->pinned_pages)
        return -ETXTBSY;
    return request->target->has_unlogged_loss || frozen->has_unlogged_loss ? -EIO : 0;
}

static int64_t adopt_range(struct engine *engine, const struct clone_request *request,
                           struct file *frozen)
{
    uint64_t size = MIN(request->size ?: FILE_MAX_BYTES,
                        frozen->size_bytes - MIN(frozen->size_bytes, request->source_offset));
    if (!range_is_within(request->target_offset, size, FILE_MAX_BYTES))
        return -EFBIG;
    int error = request->is_exact ? check_exact_range(request, frozen, size) : 0;
    if (error || (request->is_exact && !size))
        return error;
    int64_t result = adopt_frozen(engine, request->target, request->target_offset, frozen,
                                  request->source_offset, size);
    /* The only remaining cause of EOPNOTSUPP is the limit on a file's pages. */
    return request->is_exact && result == -EOPNOTSUPP ? -ENOSPC : result;
}

/* A clone within one file keeps the inode lock between its two steps, or a write to both ranges
 * could intervene. */
static int64_t clone_range(struct engine *engine, const struct clone_request *request)
{
    struct file *frozen, *target = request->target;
    uint64_t source_end =
        request->source_offset + MIN(request->size ?: FILE_MAX_BYTES, FILE_MAX_BYTES);
    /* adopt_frozen checks this again, but freezing a large file is slow. */
    int64_t result = file_get_change_error(engine, target, true);
    if (result ||
        (result = lock_and_freeze(engine, request->source, request->source_offset / PAGE_BYTES,
                                  DIVIDE_UP(source_end, PAGE_BYTES), &frozen)))
        return result;
    if (request->source != target) {
        inode_unlock_exclusive(request->source);
        result = inode_lock_exclusive(engine, target);
    }
    if (!result) {
        result = adopt_range(engine, request, frozen);
        file_clean_locked(engine, target);
        inode_unlock_exclusive(target);
    }
    frozen_destroy(engine, frozen);
    return result;
}

int64_t file_clone(struct engine *engine, uint64_t target, uint64_t target_offset, uint64_t source,
                   uint64_t source_offset, uint64_t size)
{
    if (!size || source_offset >= file_get_size(engine, source) ||
        (source_offset | target_offset) % PAGE_BYTES)
        return -EOPNOTSUPP;
    return clone_range(engine, &(struct clone_request){file_from_handle(engine, target),
                                                       file_from_handle(engine, source),
                                                       target_offset, source_offset, size, false});
}

int64_t file_clone_exactly(struct engine *engine, uint64_t target, uint64_t target_offset,
                           uint64_t source, uint64_t source_offset, uint64_t size)
{
    if ((source_offset | target_offset) % PAGE_BYTES || source_offset > FILE_MAX_BYTES)
        return -EINVAL;
    return clone_range(engine, &(struct clone_request){file_from_handle(engine, target),
                                                       file_from_handle(engine, source),
                                                       target_offset, source_offset, size, true});
}

int64_t files_count_exclusive_pages(struct engine *engine, const uint32_t *inos, uint64_t count)
{
    struct index owner_counts = {0};
    struct index_cursor owners = index_cursor(engine, &owner_counts);
    int64_t pages = 0;
    for (uint64_t i = 0; i < count && pages >= 0; i++) {
        int64_t handle = file_acquire(engine, inos[i]);
        if (handle < 0) {
            pages = handle;
            break;
        }
        struct index_cursor cursor =
            index_cursor(engine, &file_from_handle(engine, (uint64_t)handle)->index);
        for_each_mapped (file_page, &cursor, 0, pages < 0 ? 0 : FILE_MAX_PAGES) {
            uint32_t page = mapping_get_page(index_get(&cursor, file_page));
            uint64_t other_owners = page ? shares_get_count(engine, page) : 0;
            _Atomic uint64_t *owner_count =
                other_owners ? index_get_slot(&owners, page, true) : NULL;
            pages = other_owners && !owner_count
                        ? -ENOMEM
                        : pages + (page && (!other_owners || ++*owner_count > other_owners));
        }
        file_release(engine, (uint64_t)handle);
    }
    index_destroy(&engine->arena, &owner_counts);
    return pages;
}
