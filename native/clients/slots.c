#include "clients/slots.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "debug/assertions.h"

struct client_table *clients_attach(int table_fd)
{
    struct client_table *clients = map_sparse(sizeof *clients, MAP_SHARED, table_fd);
    if (!clients || clients->build == PMFS_BUILD)
        return clients;
    munmap(clients, sizeof *clients);
    return NULL;
}

/* Whether the kernel would mark this thread's mutexes at its death. It does not in a process made
 * by a raw clone, nor under some emulators. */
static bool has_robust_list(void)
{
    void *list = NULL;
    return syscall(SYS_get_robust_list, 0, &list, &(size_t){0}) == 0 && list;
}

static bool try_acquire_slot(struct client_slot *slot)
{
    int lock_error = pthread_mutex_trylock(&slot->liveness.mutex);
    if (lock_error == EOWNERDEAD) {
        slot->state = CLIENT_DEAD;
        pthread_mutex_consistent(&slot->liveness.mutex);
    } else if (lock_error) {
        return false;
    }
    /* A mutex that has been overwritten may not be robust. */
    if (slot->state != CLIENT_FREE ||
        client_slot_get_claim(slot).thread_id != syscall(SYS_gettid)) {
        pthread_mutex_unlock(&slot->liveness.mutex);
        return false;
    }
    ASSERT(!slot->operation.ino);
    slot->generation++;
    slot->pid = getpid();
    slot->state = CLIENT_TAKEN;
    return true;
}

struct client_slot *client_slot_acquire(struct client_table *clients)
{
    if (!has_robust_list())
        return NULL;
    for (uint32_t i = 0; i < CLIENT_SLOT_COUNT; i++) {
        if (load_relaxed(&clients->is_taken[i]))
            continue;
        struct client_slot *slot = &clients->slots[i];
        atomic_store_max(&clients->ever_used, i + 1);
        if (slot->state == CLIENT_FREE && try_acquire_slot(slot)) {
            clients->is_taken[i] = true;
            clients->wakeups++;
            futex_wake(&clients->wakeups, WAKE_ALL);
            return slot;
        }
    }
    return NULL;
}

struct client_slot *clients_find_busy(struct client_table *clients)
{
    for_each_client (slot, clients)
        if (slot->operation.ino && !client_is_dead(slot))
            return slot;
    return NULL;
}

uint32_t clients_count(struct client_table *clients)
{
    uint32_t count = 0;
    for_each_client (slot, clients)
        count += slot->state != CLIENT_FREE;
    return count;
}

struct operation_slot *clients_get_operation_slot(const struct engine *engine, uint32_t number)
{
    return number < engine->clients->ever_used ? &engine->clients->slots[number].operation : NULL;
}
