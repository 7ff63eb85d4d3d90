#include "clients/lease.h"

#include "clients/slots.h"
#include "coherence/client_flags.h"
#include "debug/assertions.h"
#include "file/clean.h"
#include "space/space.h"

struct lease lease_grant(struct engine *engine, uint64_t handle)
{
    struct file *file = file_from_handle(engine, handle);
    /* The flag is set under the shared inode lock, so that the next exclusive locker checks the
     * client slots. */
    struct operation_slot *slot = inode_lock_shared(engine, file);
    if (!file->is_leased)
        file->is_leased = true;
    struct lease lease = {handle, *clients_get_epoch(engine->clients, file->ino), .ino = file->ino};
    inode_unlock_shared(file, slot);
    return lease;
}

void leases_end(struct engine *engine, uint64_t handle)
{
    const struct file *file = file_from_handle(engine, handle);
    if (file->is_leased)
        ++*clients_get_epoch(engine->clients, file->ino);
}

int leases_revoke(struct engine *engine, uint64_t handle)
{
    ASSERT(!inode_is_locked(file_from_handle(engine, handle)));
    struct file *file = file_from_handle(engine, handle);
    if (!file->is_leased)
        return 0;
    int error = inode_lock_exclusive(engine, file);
    if (error)
        return error;
    leases_end(engine, handle);
    coherence_set_clients_may_grow(file, false);
    file->is_leased = false;
    inode_unlock_exclusive(file);
    return 0;
}

static bool has_growing_client(const struct engine *engine, const struct file *file)
{
    for_each_client (slot, engine->clients)
        if (slot->operation.ino == file->ino &&
            slot->operation.growing_entry == slot->operation.entries)
            return true;
    return false;
}

int leases_wait_for_growth(struct engine *engine, uint64_t handle)
{
    struct file *file = file_from_handle(engine, handle);
    ASSERT(!coherence_can_clients_grow(file));
    int error = inode_lock_exclusive(engine, file);
    if (!error)
        inode_unlock_exclusive(file);
    return error == -EBUSY && !has_growing_client(engine, file) ? 0 : error;
}

int lease_service(struct engine *engine, uint64_t handle, uint32_t slot_number,
                  uint32_t requested_pages)
{
    if (slot_number >= CLIENT_SLOT_COUNT)
        return -EINVAL;
    struct file *file = file_from_handle(engine, handle);
    struct operation_slot *slot = inode_lock_shared(engine, file);
    if (requested_pages && !engine_get_change_error(engine) && !space_is_scarce(engine))
        log_start(engine, file);
    bool should_clean = file_needs_cleaning(engine, file);
    inode_unlock_shared(file, slot);
    if (should_clean)
        file_clean(engine, file);
    page_reserve_fill(engine, &engine->clients->slots[slot_number].reserve, requested_pages);
    arena_extend_headroom(&engine->arena);
    return 0;
}
