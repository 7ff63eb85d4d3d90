#include "clients/recovery.h"

#include "clients/slots.h"
#include "core/lock_order.h"
#include "debug/assertions.h"
#include "file/replay.h"
#include "file/stall.h"
#include "inode/table.h"
#include "space/shares.h"
#include "space/space.h"

#include <sched.h>
#include <stdlib.h>

static bool has_died_in_file(const struct client_slot *slot, const struct file *file)
{
    return client_is_dead(slot) && slot->operation.ino == file->ino;
}

void recovery_begin(struct engine *engine, struct file *file)
{
    for_each_client (slot, engine->clients) {
        if (!has_died_in_file(slot, file))
            continue;
        /* Only this lock guarantees that the slot has not been reassigned to another client. */
        engine_lock(engine, CLASS_CLIENT_TABLE, &engine->clients->lock);
        if (has_died_in_file(slot, file)) {
            slot->state = CLIENT_DEAD;
            file->stalled_client = 0;
            file_abandon_locks(engine, file);
        }
        engine_unlock(CLASS_CLIENT_TABLE, &engine->clients->lock);
    }
}

/* Makes the log of `file` durable. The client may have stored an entry or a link without persisting
 * it, and later writes depend on both. */
static int persist_log(struct engine *engine, struct file *file, const struct replay *replay)
{
    replay_erase_uncommitted(engine, file, replay);
    file_zero_past_end(engine, file);
    for (uint64_t i = 0; i < replay->chain.count; i++)
        persist_again(engine->media, page_offset(replay->chain.links[i].page), PAGE_BYTES);
    return persist_fence(engine->media);
}

/* Rebuilds the index of `file` from its log. The caller must release `replay->chain`, whatever the
 * result. */
static int reload_file(struct engine *engine, struct file *file, struct replay *replay)
{
    struct inode_record record;
    struct file reloaded = {.ino = file->ino};
    int error = table_read(engine, file->ino, &record);
    if (!error)
        error = replay_log(engine, &reloaded, &record, replay);
    if (!error)
        error = persist_log(engine, &reloaded, replay);
    file_destroy_index(engine, error ? &reloaded : file);
    if (error)
        return error;
    memcpy(&file->index, &reloaded.index, sizeof(reloaded.index));
    memcpy(&file->log, &reloaded.log, sizeof(reloaded.log));
    file->size_bytes = reloaded.size_bytes;
    file->data_pages = reloaded.data_pages;
    file->written_ns = reloaded.written_ns;
    return 0;
}

struct page_set {
    uint32_t pages[RESERVE_RING_PAGES];
    bool is_in_use[RESERVE_RING_PAGES];
    /* Of the pages that the write could allocate; those that it would replace follow. */
    uint32_t count;
    uint32_t end;
};

static int compare_pages(const void *a, const void *b)
{
    return (*(const uint32_t *)a > *(const uint32_t *)b) -
           (*(const uint32_t *)a < *(const uint32_t *)b);
}

/* Marks `page` as in use and returns true, if the dead client's write could have allocated it. A
 * write never allocates a shared page, so the file has such a page for another reason. */
static bool mark_if_allocated(struct engine *engine, struct page_set *page_set, uint32_t page)
{
    uint32_t *entry = bsearch(&page, page_set->pages, page_set->count, sizeof(page), compare_pages);
    if (!entry || shares_get_count(engine, page))
        return false;
    return page_set->is_in_use[entry - page_set->pages] = true;
}

static void free_unused_pages(struct engine *engine, struct file *file, const struct chain *chain,
                              struct page_set *page_set)
{
    qsort(page_set->pages, page_set->count, sizeof(uint32_t), compare_pages);
    for (uint64_t i = 0; i < chain->count; i++)
        mark_if_allocated(engine, page_set, chain->links[i].page);
    struct index_cursor cursor = index_cursor(engine, &file->index);
    bool has_committed = false;
    for_each_mapped (page, &cursor, 0, FILE_MAX_PAGES)
        has_committed |=
            mark_if_allocated(engine, page_set, mapping_get_page(index_get(&cursor, page)));
    struct extent run = {0};
    for (uint32_t i = 0; i < (has_committed ? page_set->end : page_set->count); i++)
        if (!page_set->is_in_use[i])
            space_free_later(engine, &run, page_set->pages[i]);
    space_free_flush(engine, &run);
}

static void recover_write(struct engine *engine, struct file *file, struct page_reserve *reserve)
{
    ASSERT(inode_is_locked_exclusive(file) && mutex_is_held(&engine->clients->lock));
    ASSERT(reserve->user == RESERVE_CLIENT);
    struct page_set page_set = {0};
    page_set.count = page_reserve_count(reserve);
    page_set.end = page_reserve_list_pages(reserve, page_set.pages);
    struct replay replay = {0};
    if (reload_file(engine, file, &replay))
        engine_refuse_changes(engine, EIO);
    else
        free_unused_pages(engine, file, &replay.chain, &page_set);
    page_reserve_clear(reserve);
    chain_release(&replay.chain);
}

static void replace_locks(struct engine *engine, struct file *file)
{
    ASSERT(inode_is_locked_exclusive(file) && file->locks_are_abandoned);
    range_lock_destroy(&engine->arena, file_get_range_lock(engine, file));
    /* The memory that was just freed suffices, unless another thread allocates it temporarily. */
    while (!(file->range_lock = file_create_range_lock(engine, file)))
        sched_yield();
    file->log.tail_lock.state = MUTEX_FREE;
    file->growth_lock = 0;
    file->locks_are_abandoned = false;
}

/* Replaces the locks of `file`, rebuilds its index and frees the dead clients' pages. All live
 * clients must have left the file. */
static void recovery_finish(struct engine *engine, struct file *file)
{
    if (!file->locks_are_abandoned)
        return;
    engine_lock(engine, CLASS_CLIENT_TABLE, &engine->clients->lock);
    for_each_client (slot, engine->clients) {
        if (!has_died_in_file(slot, file))
            continue;
        if (slot->reserve.user == RESERVE_CLIENT)
            recover_write(engine, file, &slot->reserve);
        slot->operation.writing = 0;
        slot->operation.ino = 0;
        engine->shared->recovered_client_count++;
    }
    engine_unlock(CLASS_CLIENT_TABLE, &engine->clients->lock);
    replace_locks(engine, file);
}

static bool wait_for_client(struct engine *engine, struct file *file, struct client_slot *slot)
{
    for (int64_t deadline_ns = 0; !inode_spin_on_slot(file, &slot->operation);) {
        recovery_begin(engine, file);
        if (slot->state == CLIENT_DEAD && file->locks_are_abandoned)
            break;
        deadline_ns = deadline_ns ? deadline_ns : monotonic_ns() + STALL_NS;
        if (monotonic_ns() > deadline_ns)
            return false;
        futex_wait(&slot->operation.ino, file->ino);
    }
    return true;
}

int recovery_wait_for_clients(struct engine *engine, struct file *file)
{
    ASSERT(inode_is_locked_exclusive(file) && file->exclusive_state);
    for_each_client (slot, engine->clients) {
        if (!wait_for_client(engine, file, slot)) {
            file->stalled_client = (uint32_t)(slot - engine->clients->slots) + 1;
            file->stalled_entry = slot->operation.entries;
            file_abandon_locks(engine, file);
            return -EBUSY;
        }
    }
    file->stalled_client = 0;
    recovery_finish(engine, file);
    return 0;
}
