#include "clients/sharing.h"

#include "clients/lease.h"
#include "clients/recovery.h"
#include "clients/slots.h"
#include "core/lock_order.h"
#include "debug/assertions.h"
#include "file/cache.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    REAP_RETRY_US = 10 * 1000
};

static void liveness_init(union liveness *liveness)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&liveness->mutex, &attributes);
    pthread_mutexattr_destroy(&attributes);
}

static void describe_engine(struct client_table *clients, const struct engine *engine)
{
    clients->arena_bytes = engine->arena.size_bytes;
    clients->media_bytes = MAX(engine->media->mapped_bytes, engine->media->size_bytes);
    clients->shared = arena_ref_of(&engine->arena, engine->shared);
    clients->space = arena_ref_of(&engine->arena, engine->space);
    clients->operation_slots = arena_ref_of(&engine->arena, engine->slots);
    clients->page_count =
        (uint32_t)(clients->media_bytes / PAGE_BYTES); /* the maximum after growth */
    clients->persistence = engine->media->persistence;
    clients->mirror_persistence = engine->media->mirror_persistence;
    clients->is_mirrored = engine->media->mirror;
    clients->data_checksums = engine->data_checksums;
}

static void recall_pages(struct engine *engine)
{
    for_each_client (slot, engine->clients)
        page_reserve_recall(engine, &slot->reserve);
}

static const struct client_hooks hooks = {
    clients_get_operation_slot, recall_pages, recovery_begin,
    recovery_wait_for_clients,  leases_end,   leases_revoke,
};

int sharing_start(struct engine *engine, struct sharing *sharing)
{
    ASSERT(!engine->clients);
    int fd = memfd_create("pmfs-clients", MFD_CLOEXEC);
    if (fd < 0)
        return -errno;
    struct client_table *clients =
        ftruncate(fd, sizeof *clients) ? NULL : map_sparse(sizeof *clients, MAP_SHARED, fd);
    if (!clients) {
        int error = -errno;
        close(fd);
        return error;
    }
    clients->build = PMFS_BUILD;
    clients->token = sharing->token;
    clients->lease_key = sharing->lease_key;
    clients->daemon_fd = fd;
    describe_engine(clients, engine);
    liveness_init(&clients->daemon);
    for (int i = 0; i < CLIENT_SLOT_COUNT; i++)
        liveness_init(&clients->slots[i].liveness);
    engine->clients = clients;
    engine->hooks = &hooks;
    if ((clients->daemon_faults = engine->media->faults)) {
        clients->faults = *clients->daemon_faults;
        engine->media->faults = &clients->faults;
    }
    engine->media->alarm = (int *)&engine->shared->change_error;
    sharing->table_fd = fd;
    sharing->arena_fd = engine->arena.fd;
    sharing->slot_count = CLIENT_SLOT_COUNT;
    return 0;
}

int sharing_open_table(struct engine *engine)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", engine->clients->daemon_fd);
    int fd = open(path, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    if (fcntl(fd, F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK}) == 0)
        return fd;
    int error = -errno;
    close(fd);
    return error;
}

static bool detect_client_mapping(const struct client_table *clients)
{
    struct flock lock = {.l_type = F_WRLCK};
    return fcntl(clients->daemon_fd, F_OFD_GETLK, &lock) != 0 || lock.l_type != F_UNLCK;
}

int sharing_begin_serving(struct engine *engine)
{
    union liveness *daemon = &engine->clients->daemon;
    int error = pthread_mutex_lock(&daemon->mutex);
    if (error || daemon->futex == (uint32_t)syscall(SYS_gettid))
        return -error;
    pthread_mutex_unlock(&daemon->mutex);
    return -ENOTSUP;
}

void sharing_end_serving(struct engine *engine)
{
    pthread_mutex_unlock(&engine->clients->daemon.mutex);
}

static void free_slot(struct engine *engine, struct client_slot *slot)
{
    ASSERT(!mutex_is_held(&engine->clients->lock));
    engine_lock(engine, CLASS_CLIENT_TABLE, &engine->clients->lock);
    slot->operation.writing = 0;
    slot->operation.ino = 0;
    engine_unlock(CLASS_CLIENT_TABLE, &engine->clients->lock);
    page_reserve_recall(engine, &slot->reserve);
    if (page_reserve_count(&slot->reserve))
        return;
    slot->reserve.last_grant = 0;
    int lock_error = pthread_mutex_trylock(&slot->liveness.mutex);
    if (lock_error && lock_error != EOWNERDEAD)
        return; /* a new client is trying the mutex, so the next scan frees the slot */
    engine_lock(engine, CLASS_CLIENT_TABLE, &engine->clients->lock);
    engine->clients->is_taken[slot - engine->clients->slots] = false;
    slot->state = CLIENT_FREE;
    engine_unlock(CLASS_CLIENT_TABLE, &engine->clients->lock);
    pthread_mutex_consistent(&slot->liveness.mutex);
    pthread_mutex_unlock(&slot->liveness.mutex);
}

/* A thread that calls exec takes its process's id first, so the kernel may not mark its mutex. Such
 * a slot is idle, and is marked dead once no other process has the table mapped. */
static void mark_missed_deaths(struct client_table *clients)
{
    for_each_client (slot, clients) {
        if (slot->is_being_reaped || slot->state != CLIENT_TAKEN ||
            !liveness_is_alive(&slot->liveness))
            continue;
        if (detect_client_mapping(clients))
            return;
        slot->liveness.futex = FUTEX_OWNER_DIED;
    }
}

static int list_dead_slots(struct engine *engine, uint32_t *slot_numbers)
{
    int count = 0;
    for_each_client (slot, engine->clients) {
        /* The order of these tests matters: once reaping has ended, the slot may have a live client
         * again. */
        if (slot->is_being_reaped || !client_is_dead(slot))
            continue;
        if (slot->operation.ino) {
            slot->is_being_reaped = true;
            slot_numbers[count++] = (uint32_t)(slot - engine->clients->slots);
        } else {
            free_slot(engine, slot);
        }
    }
    return count;
}

int sharing_wait_for_deaths(struct engine *engine, uint32_t *slot_numbers)
{
    struct client_table *clients = engine->clients;
    for (;;) {
        uint32_t wakeups = clients->wakeups;
        bool is_closing = clients->is_closing;
        mark_missed_deaths(clients);
        int count = list_dead_slots(engine, slot_numbers);
        if (count || is_closing)
            return count;
        if (clients_count(clients))
            futex_wait(&clients->wakeups, wakeups);
        else
            syscall(SYS_futex, &clients->wakeups, FUTEX_WAIT, wakeups, NULL, NULL, 0);
    }
}

void sharing_reap(struct engine *engine, uint32_t slot_number)
{
    ASSERT(slot_number < CLIENT_SLOT_COUNT);
    struct client_slot *slot = &engine->clients->slots[slot_number];
    uint32_t ino = slot->operation.ino;
    engine->shared->transient_references++;
    /* If the file is not active, its exclusive inode lock has been taken since the client's lease
     * ended. */
    uint64_t handle = ino ? cache_acquire_if_active(engine, ino) : 0;
    if (handle) {
        while (inode_lock_exclusive(engine, file_from_handle(engine, handle)))
            usleep(REAP_RETRY_US); /* another client of the file is stopped */
        inode_unlock_exclusive(file_from_handle(engine, handle));
        file_release(engine, handle);
    }
    engine->shared->transient_references--;
    free_slot(engine, slot);
    slot->is_being_reaped = false;
}

void sharing_end(struct engine *engine)
{
    engine->clients->is_closing = true;
    engine->clients->wakeups++;
    futex_wake(&engine->clients->wakeups, WAKE_ALL);
}

void sharing_drain(struct engine *engine)
{
    for (struct client_slot *slot; (slot = clients_find_busy(engine->clients));)
        futex_wait(&slot->operation.ino, slot->operation.ino);
    for_each_client (slot, engine->clients) {
        if (client_is_dead(slot))
            sharing_reap(engine, (uint32_t)(slot - engine->clients->slots));
        page_reserve_recall(engine, &slot->reserve);
    }
}

int sharing_get_table_state(int table_fd, int32_t *busy_pid)
{
    struct client_table *clients = clients_attach(table_fd);
    if (!clients)
        return -EPROTO;
    enum table_state state = TABLE_SERVING;
    if (!liveness_is_alive(&clients->daemon)) {
        struct client_slot *busy_slot = clients_find_busy(clients);
        state = busy_slot ? TABLE_BUSY : TABLE_IDLE;
        *busy_pid = busy_slot ? busy_slot->pid : 0;
    }
    munmap(clients, sizeof *clients);
    return (int)state;
}
