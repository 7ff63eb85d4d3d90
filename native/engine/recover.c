/* The scan of recovery: erases uncommitted entries from each file's log, and finds the pages that
 * are in use. */
#include "engine/api.h"
#include "file/replay.h"
#include "inode/table.h"
#include "inode/tx.h"
#include "log/records.h"
#include "space/shares.h"
#include "space/space.h"

#include <stdlib.h>
#include <sys/stat.h>

/* The new record of a file whose log is newer than its cell. */
struct checkpoint {
    uint64_t cell;
    struct inode_record record;
};

struct scan {
    struct engine *engine;
    uint8_t *states;
    uint32_t state_count;
    struct recovery_counts *counts;
    uint64_t *owned;     /* a bit for each page that a valid structure uses */
    uint64_t *suspect;   /* a bit for each page that a damaged structure claims */
    uint64_t *shareable; /* the pages of `owned` whose first owner has INODE_SHARES */
    uint32_t deep_record_pages;
    uint64_t claim_count;
    /* These share a transaction, since on a disk each of its fences is an msync. A longer one would
     * need a free page. */
    struct checkpoint checkpoints[TX_INLINE_VERSIONS];
    uint32_t checkpoint_count;
};

static void claim_page(struct scan *scan, uint32_t page, bool is_valid)
{
    ASSERT(page < scan->engine->page_count);
    uint64_t *word = &(is_valid ? scan->owned : scan->suspect)[page / 64];
    uint64_t bit = UINT64_C(1) << page % 64;
    scan->counts->shared_pages += is_valid && *word & bit;
    *word |= bit;
    scan->claim_count++;
}

static int claim_shareable(struct scan *scan, uint32_t page)
{
    uint64_t bit = UINT64_C(1) << page % 64;
    if (scan->shareable[page / 64] & bit)
        return shares_add(scan->engine, page, 1);
    if (!(scan->owned[page / 64] & bit))
        scan->shareable[page / 64] |= bit;
    claim_page(scan, page, true);
    return 0;
}

static void claim_chain(struct scan *scan, struct chain *chain, bool is_valid)
{
    for (uint64_t i = 0; i < chain->count; i++)
        claim_page(scan, chain->links[i].page, is_valid);
    chain_release(chain);
}

static int scan_records(struct scan *scan, const struct log_root *root)
{
    struct chain chain;
    int error = records_read_chain(scan->engine, root, &chain);
    if (chain.count > DEEP_RECORD_SEQUENCE)
        scan->deep_record_pages += (uint32_t)chain.count - DEEP_RECORD_SEQUENCE;
    claim_chain(scan, &chain, !error);
    return error;
}

static int write_checkpoints(struct tx *tx, void *context)
{
    const struct scan *scan = context;
    int error = 0;
    for (uint32_t i = 0; i < scan->checkpoint_count && !error; i++) {
        const struct checkpoint *checkpoint = &scan->checkpoints[i];
        if (!(error = tx_read(tx, checkpoint->cell, &(struct inode_record){0})))
            error = tx_write(tx, checkpoint->cell, &checkpoint->record);
    }
    return error;
}

static int commit_checkpoints(struct scan *scan)
{
    int error = scan->checkpoint_count ? tx_run(scan->engine, write_checkpoints, scan) : 0;
    scan->checkpoint_count = 0;
    if (error != -EUCLEAN)
        return error;
    /* The cells were valid, so a recovered file owns a page of the inode table. */
    scan->counts->shared_pages++;
    return 0;
}

static int add_checkpoint(struct scan *scan, struct file *file, const struct inode_record *record)
{
    struct checkpoint *checkpoint = &scan->checkpoints[scan->checkpoint_count];
    int error = table_find_cell(scan->engine, file->ino, &checkpoint->cell);
    if (error)
        return error;
    checkpoint->record = *record;
    file_describe_for_commit(scan->engine, file, &file->log, &checkpoint->record);
    return ++scan->checkpoint_count == TX_INLINE_VERSIONS ? commit_checkpoints(scan) : 0;
}

static int recover_file(struct scan *scan, struct file *file, const struct inode_record *record,
                        const struct replay *replay)
{
    struct engine *engine = scan->engine;
    scan->counts->replayed_entries += replay->recent_entries;
    scan->counts->erased_entries += replay->uncommitted_entries;
    if (replay->uncommitted_entries)
        replay_erase_uncommitted(engine, file, replay);
    bool has_zeroed = file_zero_past_end(engine, file);
    /* The erased entries and the zeroed bytes are durable before a new entry could make the old
     * contents valid. */
    int error = has_zeroed || replay->uncommitted_entries ? persist_fence(engine->media) : 0;
    bool may_have_stores = file->flags & INODE_MAPPED_WRITABLE;
    if (may_have_stores)
        file_advance_size_and_time(file,
                                   &(struct extent_entry){.time_ns = engine_get_time_ns(engine)});
    bool is_cell_stale = replay->recent_entries || may_have_stores;
    return error || !is_cell_stale ? error : add_checkpoint(scan, file, record);
}

static int scan_file(struct scan *scan, uint32_t ino, const struct inode_record *record)
{
    struct engine *engine = scan->engine;
    struct file file = {.ino = ino};
    struct replay replay;
    int error = replay_log(engine, &file, record, &replay);
    if (!error)
        error = recover_file(scan, &file, record, &replay);
    claim_chain(scan, &replay.chain, !error);
    struct index_cursor cursor = index_cursor(engine, &file.index);
    bool is_valid = !error;
    for_each_mapped (page, &cursor, 0, FILE_MAX_PAGES) {
        mapping value = index_get(&cursor, page);
        bool is_written = mapping_get_page(value) && !mapping_get_state(value);
        if (is_valid && is_written && record->flags & INODE_SHARES)
            error = claim_shareable(scan, mapping_get_page(value)) ? -ENOMEM : error;
        else if (mapping_get_page(value))
            claim_page(scan, mapping_get_page(value), is_valid);
    }
    index_destroy(&engine->arena, &file.index);
    scan->states[ino] = file.pinned_pages ? INODE_PINNED : INODE_LINKED;
    return error;
}

static int scan_inode(struct scan *scan, uint32_t ino)
{
    struct inode_record record;
    int error = table_read(scan->engine, ino, &record);
    if (error == -ENOENT)
        return 0;
    /* Inodes that share one long log would otherwise take quadratic time. */
    if (!error && scan->claim_count > 2 * (uint64_t)scan->engine->page_count) {
        scan->counts->shared_pages++;
        error = -EUCLEAN;
    }
    if (!error) {
        int attributes_error = scan_records(scan, &record.attributes);
        error =
            S_ISREG(record.mode) ? scan_file(scan, ino, &record) : scan_records(scan, &record.log);
        error = error ? error : attributes_error;
    }
    if (error)
        scan->states[ino] = INODE_DAMAGED;
    else if (!record.link_count)
        scan->states[ino] = scan->states[ino] == INODE_PINNED ? INODE_PINNED_ORPHAN : INODE_ORPHAN;
    else if (!S_ISREG(record.mode))
        scan->states[ino] = INODE_LINKED;
    return error == -EUCLEAN ? 0 : error;
}

static int scan_part(void *context, const struct table_part *part)
{
    struct scan *scan = context;
    /* Recovering a file that owns a page of the inode table has changed the table during the
     * scan. */
    if (part->end_ino > scan->state_count && (!part->page || part->contains_cells)) {
        scan->counts->shared_pages++;
        return 0;
    }
    if (!part->page) {
        memset(scan->states + part->first_ino, INODE_DAMAGED, part->end_ino - part->first_ino);
        return 0;
    }
    claim_page(scan, part->page, true);
    int error = 0;
    for (uint32_t ino = part->first_ino; part->contains_cells && ino < part->end_ino && !error;
         ino++)
        error = scan_inode(scan, ino);
    return error;
}

/* Returns the first page from `page` on whose state equals `is_claimed`, or the pool's last
 * page. */
static uint64_t find_next_page(const struct scan *scan, uint64_t page, bool is_claimed)
{
    uint64_t end = scan->engine->page_count - 1;
    for (; page < end; page += 64 - page % 64) {
        uint64_t claimed = scan->owned[page / 64] | scan->suspect[page / 64];
        uint64_t matches = (is_claimed ? claimed : ~claimed) >> page % 64;
        if (matches)
            return MIN(end, page + (uint64_t)__builtin_ctzll(matches));
    }
    return end;
}

static int free_unclaimed(struct scan *scan)
{
    struct engine *engine = scan->engine;
    for (uint64_t page = 0; engine->shared->has_checksum_pages && page < engine->page_count;
         page += CHECKSUMS_PER_PAGE)
        claim_page(scan, (uint32_t)page, true);
    int error = space_load(engine, NULL, 0, scan->deep_record_pages);
    for (uint64_t first = find_next_page(scan, FIRST_FREE_PAGE, false), end;
         !error && first < engine->page_count - 1; first = find_next_page(scan, end, false)) {
        end = find_next_page(scan, first, true);
        error = space_load(engine, (uint32_t[]){(uint32_t)first, (uint32_t)(end - first)}, 1, 0);
    }
    return error;
}

int recover_inodes(struct engine *engine, const uint32_t *other_pages, uint64_t other_count,
                   uint8_t *states, struct recovery_counts *counts)
{
    uint64_t words = engine->page_count / 64 + 1;
    uint64_t *bitmaps = calloc(3 * words, sizeof(*bitmaps));
    if (!bitmaps)
        return -ENOMEM;
    *counts = (struct recovery_counts){0};
    struct scan scan = {
        .engine = engine,
        .states = states,
        .state_count = table_get_end(engine),
        .counts = counts,
        .owned = bitmaps,
        .suspect = bitmaps + words,
        .shareable = bitmaps + 2 * words,
    };
    for (uint64_t i = 0; i < other_count; i++)
        claim_page(&scan, other_pages[i], true);
    int error = table_walk(engine, scan_part, &scan);
    if (!error)
        error = commit_checkpoints(&scan);
    if (!error)
        error = free_unclaimed(&scan);
    free(bitmaps);
    return error;
}
