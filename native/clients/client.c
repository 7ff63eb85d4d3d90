#include "clients/client.h"

#include "coherence/client_flags.h"
#include "debug/assertions.h"
#include "file/access_time.h"
#include "file/read.h"
#include "file/stall.h"
#include "file/write.h"

void client_init(struct client *client, struct client_table *clients, struct client_slot *slot,
                 struct media *media, char *arena_base)
{
    static const struct client_hooks hooks = {.get_operation_slot = clients_get_operation_slot};
    *client = (struct client){.slot = slot};
    client->engine = (struct engine){
        .media = media,
        .arena = {.base = arena_base, .size_bytes = clients->arena_bytes, .fd = -1},
        .page_count = clients->page_count,
        .data_checksums = clients->data_checksums,
        .shared = (void *)(arena_base + clients->shared),
        .space = (void *)(arena_base + clients->space),
        .slots = (void *)(arena_base + clients->operation_slots),
        .clients = clients,
        .hooks = &hooks,
        .reserve = &slot->reserve,
    };
    media->faults = &clients->faults;
    media->alarm = (int *)&client->engine.shared->change_error;
}

struct operation {
    struct stall_watch watch;
    struct engine *engine;
    struct file *file;
    struct operation_slot *slot;
};

/* Takes the inode lock in shared mode, and validates `lease`. The slot's inode number is stored
 * first, so that a thread that ends the daemon or the lease afterwards sees it. end_operation must
 * follow, whatever the result. */
static enum fallback begin_operation(struct operation *operation, struct client *client,
                                     const struct lease *lease)
{
    ASSERT(lease->ino && lease->handle);
    struct engine *engine = &client->engine;
    operation->engine = engine;
    operation->file = file_from_handle(engine, lease->handle);
    operation->slot = &client->slot->operation;
    stall_watch_begin(&operation->watch, engine, operation->file);
    inode_record_shared_lock(operation->file);
    atomic_store(&operation->slot->ino, lease->ino);
    slot_add_to_counter(&operation->slot->entries, 1);
    if (!liveness_is_alive(&engine->clients->daemon))
        return FALLBACK_NO_DAEMON;
    if (engine->clients->faults.errors && media_differs_from_daemon(engine->media))
        return FALLBACK_FAILURE;
    /* Leases end under the exclusive inode lock, so this order of loads misses none. The file may
     * be freed memory until the epoch has been checked. */
    bool is_locked_exclusive = atomic_load(&operation->file->exclusive_state);
    if (atomic_load(clients_get_epoch(engine->clients, lease->ino)) != lease->epoch)
        return FALLBACK_STALE_LEASE;
    if (is_locked_exclusive || load_relaxed(&operation->file->locks_are_abandoned))
        return FALLBACK_BUSY;
    return coherence_is_page_cached(operation->file) ? FALLBACK_PAGE_CACHED : FALLBACK_NONE;
}

static enum fallback end_operation(struct operation *operation, enum fallback fallback)
{
    stall_watch_end(&operation->watch);
    inode_unlock_shared(operation->file, operation->slot);
    return fallback;
}

static enum fallback classify_result(int64_t result)
{
    switch (result) {
    case RESULT_LOCK_ABANDONED:
        return FALLBACK_BUSY;
    case RESULT_PAGE_RESERVE_UNAVAILABLE:
        return FALLBACK_NO_PAGES;
    case RESULT_PAGE_CACHED:
        return FALLBACK_PAGE_CACHED;
    default:
        return result >= 0 ? FALLBACK_NONE : FALLBACK_FAILURE;
    }
}

enum fallback client_read(struct client *client, const struct lease *lease, void *bytes,
                          uint64_t *size, uint64_t offset)
{
    ASSERT(*size > 0);
    struct operation operation;
    enum fallback fallback = begin_operation(&operation, client, lease);
    if (!fallback && file_may_need_atime_update(operation.engine, operation.file))
        fallback = FALLBACK_ACCESS_TIME;
    if (fallback)
        return end_operation(&operation, fallback);
    int64_t result =
        file_read_locked(operation.engine, operation.file, operation.slot, bytes, *size, offset);
    if (result >= 0)
        *size = (uint64_t)result;
    client->needs_cleaning |=
        read_has_outgrown_lock(operation.engine, operation.file, operation.slot);
    return end_operation(&operation, classify_result(result));
}

static enum fallback write_or_append(struct client *client, struct file *file, struct write *write)
{
    ASSERT(inode_is_locked(file));
    int error;
    bool grows;
    do {
        uint64_t end = load_acquire(&file->size_bytes);
        write->offset = write->must_be_at_end ? end : write->offset;
        grows = write->offset + write->size > end;
        if (grows) /* before the check, so that leases_wait_for_growth cannot miss this write */
            atomic_store(&client->slot->operation.growing_entry, client->slot->operation.entries);
        if (grows && !coherence_can_clients_grow(file))
            return FALLBACK_GROWTH;
        client->requested_pages = write_count_max_pages(write);
        if (!load_acquire(&file->log.head_page))
            return FALLBACK_NO_PAGES; /* the daemon starts a log when it grants pages */
        error = file_write_locked(&client->engine, file, &client->slot->operation, write);
    } while (error == RESULT_APPEND_OFFSET_STALE);
    client->has_grown_without_lease = grows && !error && !coherence_can_clients_grow(file);
    client->needs_cleaning |= write->should_clean;
    return classify_result(error);
}

enum fallback client_write(struct client *client, const struct lease *lease, const void *bytes,
                           uint64_t size, uint64_t *offset)
{
    ASSERT(size > 0 && size <= CLIENT_WRITE_BYTES);
    struct operation operation;
    struct write write = {bytes, size, *offset, .must_be_at_end = *offset == CLIENT_AT_END};
    enum fallback fallback = begin_operation(&operation, client, lease);
    if (!fallback && !(fallback = write_or_append(client, operation.file, &write)))
        *offset = write.offset;
    return end_operation(&operation, fallback);
}
