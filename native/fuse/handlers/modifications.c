#include "fuse/handlers/modifications.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "clients/lease.h"
#include "clients/slots.h"
#include "core/heap.h"
#include "fuse/cache/size.h"
#include "fuse/handlers/attributes.h"
#include "fuse/lease_protocol.h"

/* A client's call that was in progress when the leases ended. */
struct client_call {
    uint32_t slot_number;
    uint64_t entry_count;
};

/* The lock of `struct modifications` guards every field, and `description->modification`. */
struct modification {
    struct description *description; /* NULL once it has been released */
    int path_fd;                     /* -1 after a restart, until it has been opened again */
    bool is_being_restored;          /* until workers_reopen_modifications has handled it */
    bool needs_event;                /* a lease has been granted since the last event began */
    bool delays_flush;               /* so the event must not wait for the next interval */
    bool is_in_helper;    /* between workers_take_modifications and workers_end_modification */
    uint32_t event_count; /* that have been completed */
    uint32_t call_count;
    struct client_call *calls; /* each may yet write, and then needs another event */
    LIST_ENTRY(modification) link;
};

/* Returns an O_PATH descriptor of the client's `fd`, or -1. Neither call sends a FUSE request. */
static int open_client_path(const struct server *server, uint32_t ino, uint32_t pid, int fd)
{
    char path[48];
    snprintf(path, sizeof path, "/proc/%u/fd/%d", pid, fd);
    int path_fd = open(path, O_PATH | O_CLOEXEC);
    if (path_fd < 0)
        return -1;
    struct statx status;
    if (!statx(path_fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &status) &&
        status.stx_ino == ino &&
        makedev(status.stx_dev_major, status.stx_dev_minor) == server->options.mount_device)
        return path_fd;
    close(path_fd);
    return -1;
}

static bool can_set_mtime(struct server *server, uint32_t ino)
{
    uid_t uid = server->options.daemon_uid;
    struct inode_record inode;
    return !uid || (!inode_read(server->engine, ino, &inode) && inode.uid == uid);
}

static void create_modification(struct server *server, struct description *description)
{
    struct modifications *modifications = &server->modifications;
    struct modification *modification = heap_alloc_nofail(sizeof *modification);
    *modification = (struct modification){.description = description, .path_fd = -1};
    LIST_INSERT_HEAD(&modifications->pending, modification, link);
    if (!modifications->count++ && !modifications->is_python_awake) {
        modifications->is_python_awake = true;
        eventfd_write(server->options.modified_fd, 1);
    }
    description->modification = modification;
}

/* Takes ownership of `path_fd`, which may be -1. */
static void adopt_path(struct modification *modification, int path_fd)
{
    if (modification->path_fd < 0)
        modification->path_fd = path_fd;
    else if (path_fd >= 0)
        close(path_fd);
}

bool modifications_add(struct server *server, struct description *description,
                       struct client_descriptor writer)
{
    struct modifications *modifications = &server->modifications;
    uint32_t ino = description->file->ino;
    if (modifications->count >= server->options.max_modifications || !can_set_mtime(server, ino))
        return false;
    int path_fd = open_client_path(server, ino, writer.thread_id, writer.fd);
    if (path_fd < 0)
        return false;
    mutex_lock(&modifications->lock);
    if (!description->modification)
        create_modification(server, description);
    adopt_path(description->modification, path_fd);
    description->modification->needs_event = true;
    description->block->writer = writer;
    description->block->has_pending_event = true;
    mutex_unlock(&modifications->lock);
    return true;
}

static void free_if_complete(struct server *server, struct modification *modification)
{
    ASSERT(mutex_is_held(&server->modifications.lock));
    struct description *description = modification->description;
    bool is_needed = description && modification->path_fd >= 0 &&
                     (modification->needs_event || modification->call_count);
    if (is_needed || modification->is_in_helper || modification->is_being_restored)
        return;
    if (description)
        description->modification = NULL;
    LIST_REMOVE(modification, link);
    server->modifications.count--;
    if (modification->path_fd >= 0)
        close(modification->path_fd);
    free(modification->calls);
    free(modification);
}

void modifications_restore(struct server *server, struct description *description)
{
    if (!description->block->has_pending_event)
        return;
    create_modification(server, description);
    description->modification->needs_event = description->modification->is_being_restored = true;
}

/* Releases the lock during the open, which can wait for a client's exec, and so for its FLUSH. */
static void reopen_path(struct server *server, struct modification *modification)
{
    uint32_t ino = modification->description->file->ino;
    struct client_descriptor writer = modification->description->block->writer;
    mutex_unlock(&server->modifications.lock);
    int path_fd = open_client_path(server, ino, writer.thread_id, writer.fd);
    if (path_fd < 0) /* the thread may have exited */
        path_fd = open_client_path(server, ino, writer.process_id, writer.fd);
    mutex_lock(&server->modifications.lock);
    adopt_path(modification, path_fd);
}

void workers_reopen_modifications(struct workers *workers)
{
    struct server *server = workers_get_server(workers);
    mutex_lock(&server->modifications.lock);
    for (struct modification *modification = LIST_FIRST(&server->modifications.pending), *next;
         modification; modification = next) {
        if (modification->is_being_restored && modification->description)
            reopen_path(server, modification);
        next = LIST_NEXT(modification, link);
        modification->is_being_restored = false;
        free_if_complete(server, modification);
    }
    mutex_unlock(&server->modifications.lock);
}

static bool is_client_in_file(const struct client_slot *slot, uint32_t ino)
{
    return atomic_load(&slot->operation.ino) == ino && !client_is_dead(slot);
}

/* Ends the leases. A client announces its file before it checks its lease, so none is missed. */
static void begin_event(struct server *server, struct modification *modification)
{
    ASSERT(mutex_is_held(&server->modifications.lock));
    const struct open_file *file = modification->description->file;
    struct client_table *clients = server->engine->clients;
    leases_end(server->engine, file->handle);
    modification->needs_event = modification->delays_flush = false;
    modification->call_count = 0;
    for_each_client (slot, clients) {
        if (!is_client_in_file(slot, file->ino))
            continue;
        if (!modification->calls)
            modification->calls = heap_alloc_nofail(CLIENT_SLOT_COUNT * sizeof(struct client_call));
        modification->calls[modification->call_count++] =
            (struct client_call){(uint32_t)(slot - clients->slots), slot->operation.entries};
    }
}

/* Removes the calls that have returned. Returns whether there were any. */
static bool remove_returned_calls(struct server *server, struct modification *modification)
{
    uint32_t old_count = modification->call_count;
    modification->call_count = 0;
    for (const struct client_call *call = modification->calls;
         call != modification->calls + old_count; call++) {
        const struct client_slot *slot = &server->engine->clients->slots[call->slot_number];
        if (is_client_in_file(slot, modification->description->file->ino) &&
            slot->operation.entries == call->entry_count)
            modification->calls[modification->call_count++] = *call;
    }
    return modification->call_count < old_count;
}

/* Returns whether an event is due, and if so begins it. */
static bool try_begin_event(struct server *server, struct modification *modification)
{
    if (!modification->needs_event)
        return modification->call_count && remove_returned_calls(server, modification);
    begin_event(server, modification);
    return true;
}

uint32_t workers_take_modifications(struct workers *workers, bool only_for_flushes,
                                    struct modified_file *files, uint32_t capacity)
{
    struct server *server = workers_get_server(workers);
    struct modifications *modifications = &server->modifications;
    uint32_t count = 0;
    mutex_lock(&modifications->lock);
    struct modification *modification;
    LIST_FOREACH (modification, &modifications->pending, link) {
        if (count == capacity || modification->is_in_helper || modification->path_fd < 0 ||
            (only_for_flushes && !modification->delays_flush) ||
            !try_begin_event(server, modification))
            continue;
        modification->is_in_helper = true;
        files[count++] = (struct modified_file){(uintptr_t)modification, modification->path_fd,
                                                modification->description->file->ino};
    }
    mutex_unlock(&modifications->lock);
    return count;
}

void workers_end_modification(struct workers *workers, uint64_t key)
{
    struct server *server = workers_get_server(workers);
    struct modification *modification = (struct modification *)(uintptr_t)key;
    mutex_lock(&server->modifications.lock);
    ASSERT(modification->is_in_helper);
    modification->is_in_helper = false;
    modification->event_count++;
    /* A client's own event leaves the flag set, since a restart can repeat its request. */
    if (modification->description && !modification->needs_event && !modification->call_count)
        modification->description->block->has_pending_event = false;
    if (modification->delays_flush)
        eventfd_write(server->options.modified_fd, 1);
    free_if_complete(server, modification);
    mutex_unlock(&server->modifications.lock);
}

uint32_t workers_count_modifications(struct workers *workers)
{
    struct modifications *modifications = &workers_get_server(workers)->modifications;
    mutex_lock(&modifications->lock);
    uint32_t count = modifications->count;
    modifications->is_python_awake = count;
    mutex_unlock(&modifications->lock);
    return count;
}

/* Completes the event that thread `pid` raises itself before it closes `ino`. The request does not
 * name the description, so it counts only if the thread has written through exactly one. Returns
 * whether it counts; if not, the FLUSH has any pending event raised. */
static bool complete_client_event(struct server *server, uint32_t ino, uint32_t pid)
{
    struct mutex *file_lock = open_files_lock(&server->open_files, ino);
    struct open_file *file = open_files_find(&server->open_files, ino);
    mutex_lock(&server->modifications.lock);
    struct modification *match = NULL;
    uint32_t match_count = 0;
    for (struct description *description = file ? LIST_FIRST(&file->descriptions) : NULL;
         description; description = LIST_NEXT(description, link))
        if (description->modification && description->block->writer.thread_id == pid) {
            match = description->modification;
            match_count++;
        }
    bool is_complete = match_count == 1 && !match->delays_flush;
    if (is_complete) {
        begin_event(server, match);
        free_if_complete(server, match);
    }
    mutex_unlock(&server->modifications.lock);
    mutex_unlock(file_lock);
    return is_complete;
}

bool is_event_request(const struct request *request)
{
    const struct fuse_setattr_in *in = request_get_arguments(request);
    return in->valid & FATTR_MTIME && in->mtime == EVENT_MTIME_SECONDS &&
           (!(in->valid & FATTR_ATIME) || in->atime == EVENT_ATIME_SECONDS);
}

int handle_event_request(struct server *server, const struct request *request)
{
    uint32_t ino = request_get_ino(request);
    const struct fuse_setattr_in *in = request_get_arguments(request);
    if (in->mtimensec == EVENT_BEFORE_CLOSE &&
        !complete_client_event(server, ino, request->header->pid))
        return -ENODATA;
    size_record_inode_change(server, ino);
    return handle_getattr(server, request);
}

bool modifications_defer_flush(struct server *server, struct request *request)
{
    const struct fuse_flush_in *in = request_get_arguments(request);
    uint32_t *awaited_count = &request->progress.awaited_event_count;
    if (!server->modifications.count)
        return false;
    mutex_lock(&server->modifications.lock);
    struct modification *modification = get_description(server, in->fh)->modification;
    if (modification && modification->path_fd >= 0 && !*awaited_count) {
        if (modification->call_count && remove_returned_calls(server, modification))
            modification->needs_event = true;
        *awaited_count =
            modification->event_count + modification->is_in_helper + modification->needs_event;
        modification->delays_flush |= modification->needs_event;
        if (modification->needs_event)
            eventfd_write(server->options.modified_fd, 1);
    }
    bool must_wait = modification && modification->event_count < *awaited_count &&
                     (modification->is_in_helper || modification->delays_flush);
    mutex_unlock(&server->modifications.lock);
    return must_wait;
}

static void detach_description(struct server *server, struct modification *modification)
{
    if (modification->description)
        modification->description->modification = NULL;
    modification->description = NULL;
    free_if_complete(server, modification);
}

void modifications_remove(struct server *server, struct description *description)
{
    if (!server->modifications.count)
        return;
    mutex_lock(&server->modifications.lock);
    if (description->modification)
        detach_description(server, description->modification);
    mutex_unlock(&server->modifications.lock);
}

void modifications_remove_all(struct server *server)
{
    mutex_lock(&server->modifications.lock);
    for (struct modification *first; (first = LIST_FIRST(&server->modifications.pending));) {
        first->is_in_helper = first->is_being_restored = false;
        detach_description(server, first);
    }
    mutex_unlock(&server->modifications.lock);
}
