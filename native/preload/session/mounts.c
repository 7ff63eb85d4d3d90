#include "preload/session/mounts.h"

#include <sys/resource.h>

#include "debug/assertions.h"
#include "file/file.h"
#include "preload/io/engine_stack.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/process/protection_key.h"
#include "preload/process/sections.h"
#include "preload/session/attachment.h"
#include "preload/signals/signal_mask.h"
#include "preload/signals/signals.h"

enum {
    MOUNT_COUNT = 64,
    /* Attaching costs as much as this many calls through the kernel. */
    MIN_ATTACH_DELAY_CALLS = 64,
    DETACHES_WITHOUT_DELAY = 4,
};

static struct attachment mounts[MOUNT_COUNT];
static _Atomic uint32_t mount_count;    /* above every entry that has been used */
static _Atomic uint32_t attached_count; /* of the entries that are not free */
static _Atomic uint8_t last_used_number;
/* Doubles with each detach or failed attach, so that a server which changes its user for each
 * request spends a bounded share of its time attaching. */
static _Atomic int64_t attach_delay_calls;

/* An entry of `clients` is valid only while its `owner` is the address of this variable. */
static _Thread_local struct {
    uint64_t generation;
    struct client_thread *clients[MOUNT_COUNT];
    uint8_t last_number;
} thread;

#define for_each_mount(mount)                                                                      \
    for (struct attachment *mount = mounts; mount < mounts + mount_count; mount++)

static struct attachment *find_current_mount(uint64_t token)
{
    for_each_mount (mount)
        if (token && mount->token == token)
            return mount;
    return NULL;
}

void mounts_delay_next_attach(void)
{
    static _Atomic uint32_t delay_count;
    uint32_t count = ++delay_count;
    if (count > DETACHES_WITHOUT_DELAY)
        attach_delay_calls = (int64_t)MIN_ATTACH_DELAY_CALLS
                             << MIN(count - DETACHES_WITHOUT_DELAY - 1, 32);
}

enum fallback mounts_check_attachable(void)
{
    if (attached_count)
        return FALLBACK_NONE;
    if (has_limit(RLIMIT_AS))
        return FALLBACK_ADDRESS_LIMIT;
    return attach_delay_calls > 0 && attach_delay_calls-- ? FALLBACK_CONFINED : FALLBACK_NONE;
}

static struct client_thread *find_own_thread(uint8_t number)
{
    struct client_thread *client_thread = thread.clients[number];
    return client_thread && load_relaxed(&client_thread->owner) == &thread &&
                   thread.generation == process_get_generation()
               ? client_thread
               : NULL;
}

/* Only a slot's own thread can take its mutex off the robust list, which the kernel follows. */
static void release_own_slot(struct attachment *mount)
{
    struct client_thread *client_thread = find_own_thread((uint8_t)(mount - mounts));
    if (!client_thread)
        return;
    client_thread->owner = NULL;
    if (client_slot_has_claim(client_thread->client.slot, client_thread->claim))
        pthread_mutex_unlock(&client_thread->client.slot->liveness.mutex);
}

static bool has_claimed_slots(const struct attachment *mount)
{
    for (uint32_t i = 0; i < mount->used_slot_count; i++)
        if (client_slot_has_claim(&mount->clients->slots[i], mount->threads[i].claim))
            return true;
    return false;
}

static void free_mount(struct attachment *mount)
{
    attachment_unmap(mount);
    attached_count--;
}

/* An idle thread keeps its slot. Freeing the entry would then leak the page of its mutex, so that
 * is done only if no other entry is free. */
static void retire_ended_mounts(void)
{
    ASSERT(process_is_locked());
    for_each_mount (mount) {
        if (mount->token && !liveness_is_alive(&mount->clients->daemon)) {
            mount->token = mount->lease_key = 0;
            routes_begin_bulk_change();
            routes_end_bulk_change();
            mount->retirement_epoch = pool_sections_get_epoch();
        }
        if (mount->token || !mount->clients)
            continue;
        release_own_slot(mount);
        attachment_unmap_idle_pool(mount);
        if (pool_sections_try_drain(mount->retirement_epoch, signals_get_pool_section()) &&
            (attached_count == MOUNT_COUNT || !has_claimed_slots(mount)))
            free_mount(mount);
    }
}

OUT_OF_LINE void mounts_retire(void)
{
    ASSERT(signals_are_deferred());
    if (!process_try_lock())
        return;
    retire_ended_mounts();
    process_unlock();
}

static enum fallback attach_mount(const struct lease_grant *grant, struct attachment **attached)
{
    retire_ended_mounts();
    if ((*attached = find_current_mount(grant->token)))
        return FALLBACK_NONE;
    bool has_retired_mount = false;
    for (struct attachment *mount = mounts; mount < mounts + MOUNT_COUNT; mount++) {
        if (mount->clients) {
            has_retired_mount |= !mount->token;
            continue;
        }
        atomic_store_max(&mount_count, (uint32_t)(mount - mounts) + 1);
        enum fallback fallback = attachment_map(*attached = mount, grant);
        attached_count += !fallback;
        return fallback;
    }
    return has_retired_mount ? FALLBACK_BUSY : FALLBACK_UNMAPPED;
}

enum fallback mount_ensure_attached(const struct lease_grant *grant, uint8_t *number)
{
    ASSERT(signals_are_deferred());
    struct attachment *mount = find_current_mount(grant->token);
    if (!mount) {
        if (!process_try_lock())
            return FALLBACK_BUSY;
        enum fallback fallback = attach_mount(grant, &mount);
        process_unlock();
        if (fallback)
            return fallback;
    }
    *number = (uint8_t)(mount - mounts);
    if (last_used_number != *number)
        last_used_number = *number;
    return FALLBACK_NONE;
}

uint64_t mounts_get_lease_key(uint64_t token)
{
    return (find_current_mount(token) ?: &mounts[last_used_number])->lease_key;
}

/* If the lock is taken, a later call releases the slots. */
static void release_retired_slots(void)
{
    for_each_mount (mount)
        if (!mount->token && find_own_thread((uint8_t)(mount - mounts)) && process_try_lock()) {
            release_own_slot(mount);
            process_unlock();
        }
}

OUT_OF_LINE static struct client_thread *acquire_slot(struct attachment *mount)
{
    if (thread.generation != process_get_generation()) {
        memset(&thread, 0, sizeof thread);
        thread.generation = process_get_generation();
    }
    if (process_is_vfork_child())
        return NULL;
    release_retired_slots();
    struct client_slot *slot =
        attachment_use_own_open_file(mount) ? client_slot_acquire(mount->clients) : NULL;
    if (!slot)
        return NULL;
    /* libc and the kernel store to a robust mutex outside any call, with the thread's rights. */
    if (!protection_key_remove(span_from_buffer(&slot->liveness, sizeof slot->liveness))) {
        slot->state = CLIENT_DEAD;
        pthread_mutex_unlock(&slot->liveness.mutex);
        return NULL;
    }
    struct client_thread *client_thread = &mount->threads[slot - mount->clients->slots];
    client_thread->slot_number = (uint32_t)(slot - mount->clients->slots);
    client_thread->stack_top =
        engine_stack_prepare(mount->engine_stacks, client_thread->slot_number);
    client_thread->token = mount->clients->token;
    client_thread->claim = client_slot_get_claim(slot);
    client_thread->owner = &thread;
    atomic_store_max(&mount->used_slot_count, client_thread->slot_number + 1);
    client_init(&client_thread->client, mount->clients, slot, &mount->media, mount->arena);
    return thread.clients[mount - mounts] = client_thread;
}

struct client_thread *mount_get_thread(uint8_t number)
{
    ASSERT(signals_are_deferred() && mounts[number].clients);
    struct client_thread *client_thread = find_own_thread(number) ?: acquire_slot(&mounts[number]);
    thread.last_number = number;
    return client_thread && client_slot_has_claim(client_thread->client.slot, client_thread->claim)
               ? client_thread
               : NULL;
}

struct client_thread *mount_get_last_thread(void)
{
    return mounts[thread.last_number].token ? find_own_thread(thread.last_number) : NULL;
}

uint64_t mount_count_moved_appends(int fd)
{
    static _Atomic uint64_t unknown_count;
    pool_section section = route_is_usable(fd) ? pool_section_enter() : NULL;
    if (!section)
        return --unknown_count;
    struct route route;
    const struct client_table *clients =
        route_find(fd, &route, &(struct route_version){0}) && route.lease.ino
            ? mounts[route.mount].clients
            : NULL;
    uint32_t rights = protection_key_allow();
    uint64_t count = clients && liveness_is_alive(&clients->daemon)
                         ? clients->token + clients->moved_append_count
                         : --unknown_count;
    protection_key_deny(rights);
    pool_section_leave(section);
    return count;
}

bool mount_has_ended_lease(const struct route *route)
{
    ASSERT(signals_are_deferred());
    struct client_table *clients = mounts[route->mount].clients;
    return route->lease.ino &&
           (!clients ||
            load_relaxed(clients_get_epoch(clients, route->lease.ino)) != route->lease.epoch ||
            !liveness_is_alive(&clients->daemon));
}

bool mount_has_stores_to_flush(const struct route *route)
{
    ASSERT(signals_are_deferred() && route->lease.ino);
    const struct arena arena = {.base = mounts[route->mount].arena};
    const struct file *file = arena_at(&arena, route->lease.handle);
    return file->stores.page_count || file->is_page_cached;
}

bool mount_rejects_changes(const struct route *route)
{
    ASSERT(signals_are_deferred() && route->lease.ino);
    const struct attachment *mount = &mounts[route->mount];
    const struct shared *shared = (const void *)(mount->arena + mount->clients->shared);
    return load_relaxed(&shared->change_error);
}

bool mounts_handle_fault(void *address, int signal_code)
{
    bool is_handled = false;
    uint32_t rights = protection_key_allow();
    for_each_mount (mount)
        if (!is_handled && mount->clients && !mount->is_pool_unmapped)
            is_handled = media_handle_fault(&mount->media, address, signal_code);
    protection_key_deny(rights);
    return is_handled;
}

bool mounts_overlap_protected(struct span span)
{
    if (!protection_key_is_allocated())
        return false;
    for_each_mount (mount)
        if (attachment_overlaps(mount, span))
            return true;
    return false;
}

bool mounts_have_active_calls(void)
{
    uint64_t generation = process_get_generation();
    for_each_mount (mount)
        for (uint32_t i = 0; generation && i < mount->used_slot_count; i++)
            if (mount->threads[i].active_generation == generation)
                return true;
    return false;
}

bool mounts_get_span(uint32_t index, struct span *span)
{
    if (index / ATTACHMENT_SPAN_COUNT >= mount_count)
        return false;
    *span =
        attachment_get_span(&mounts[index / ATTACHMENT_SPAN_COUNT], index % ATTACHMENT_SPAN_COUNT);
    return true;
}

void mounts_detach(void)
{
    ASSERT(pool_sections_are_suspended_by_caller());
    if (!attached_count)
        return;
    sigset_t previous;
    signal_mask_block_all(&previous);
    while (!process_try_lock())
        sleep_between_polls();
    uint32_t rights = protection_key_allow();
    for_each_mount (mount)
        if (mount->clients)
            free_mount(mount);
    protection_key_deny(rights);
    mounts_delay_next_attach();
    process_advance_generation();
    process_unlock();
    signal_mask_restore(&previous);
}
