#include "fuse/cache/reservations.h"

#include <unistd.h>

#include "file/reservation.h"
#include "fuse/cache/read_targets.h"
#include "fuse/server.h"
#include "space/api.h"

/* A deferred request can block the pass that it waits for: a truncation suspends write-back. */
#define EVICTION_TIMEOUT_NS (10 * SECOND_NS)
/* A request can fail just before a concurrent RELEASE returns the last reservation. */
#define RECENT_RELEASE_NS (SECOND_NS / 2)
/* In this time, other threads that read into the file finish or add their own read targets. */
#define READER_DELAY_NS (SECOND_NS / 10)

static int reserve_pages(struct server *server, struct open_file *file, uint64_t first_page,
                         uint64_t end_page, enum overdraft overdraft)
{
    int64_t result;
    /* The copy for a snapshot may draw on the pool's reserve, so that loads work on a full pool. */
    for (bool should_retry = true; should_retry;) {
        result = file_reserve(server->engine, file->handle, first_page, end_page, overdraft);
        space_open_reserve(true);
        should_retry = server_copy_for_snapshot(server, file->handle, &result);
        space_open_reserve(false);
    }
    return (int)result;
}

static enum overdraft choose_overdraft(const struct description *description)
{
    if (!description_can_map(&description->state))
        return OVERDRAFT_FOR_READER;
    return description->file->has_write_backs ? OVERDRAFT_FOR_WRITER : OVERDRAFT_FOR_UNKNOWN;
}

int reserve_for_fill(struct server *server, const struct description *description, uint64_t offset,
                     uint64_t size)
{
    struct open_file *file = description->file;
    /* Opening the file with O_RDWR evicts the pages that were cached before. */
    if (!file->coherence.mapper_count)
        return 0;
    uint64_t first_page = offset / PAGE_BYTES, end_page = DIVIDE_UP(offset + size, PAGE_BYTES);
    int error = engine_admit_change(server->engine)
                    ? -EIO
                    : reserve_pages(server, file, first_page, end_page, OVERDRAFT_NONE);
    /* The kernel repeats a failed read-ahead for the one page that a process needs. */
    if (error == -ENOSPC && size > (uint64_t)getpagesize())
        return error;
    if (error == -ENOSPC) {
        server_reclaim_space(server);
        error = reserve_pages(server, file, first_page, end_page, choose_overdraft(description));
    }
    /* The kernel keeps these pages locked until the reply, so an eviction must not wait for them.
     */
    if (error)
        file_unreserve(server->engine, file->handle, first_page, end_page);
    if (!error || error == -ENOSPC || error == RESULT_CLIENT_STALLED || error == -ENOMEM)
        return error;
    /* The file, the pool or its host rejects changes. Only a fill that is probably a fault in a
     * writable mapping fails, because read(2) has to work. */
    return description_can_map(&description->state) && server->options.writers_are_direct ? error
                                                                                          : 0;
}

int reserve_for_cached_write(struct server *server, struct open_file *file, uint64_t offset,
                             uint64_t size)
{
    uint64_t first_page = DIVIDE_UP(offset, PAGE_BYTES), end_page = (offset + size) / PAGE_BYTES;
    if (!file->coherence.mapper_count || first_page >= end_page)
        return 0;
    int error = reserve_pages(server, file, first_page, end_page, OVERDRAFT_NONE);
    return error == -EPERM ? 0 : error; /* an append-only file accepts appends */
}

void record_reservation_release(struct server *server, const struct description *description)
{
    if (file_has_reservations(server->engine, description->file->handle))
        server->eviction.release_ns = monotonic_ns();
}

bool server_has_reservations(const struct server *server)
{
    return server->engine->shared->reservations.file_count;
}

bool request_eviction(struct server *server, const struct fuse_in_header *header,
                      int64_t deferred_ns)
{
    const struct fuse_read_in *read = (const void *)(header + 1);
    bool is_fill = header->opcode == FUSE_READ;
    if (is_fill && read->size > (uint32_t)getpagesize())
        return false;
    struct eviction_state *eviction = &server->eviction;
    bool is_active = server_has_reservations(server), should_wait;
    int64_t now_ns = monotonic_ns();
    if (!deferred_ns)
        should_wait = is_active || now_ns - eviction->release_ns < RECENT_RELEASE_NS;
    else if (eviction->completed_start_ns < deferred_ns)
        should_wait = now_ns - MAX(deferred_ns, eviction->release_ns) < EVICTION_TIMEOUT_NS;
    else /* other fills have taken what the pass released, and their pages may stay clean */
        should_wait = is_fill && server->engine->shared->reservations.data_pages &&
                      now_ns - deferred_ns < EVICTION_TIMEOUT_NS;
    if (should_wait && is_fill && description_can_map(&get_description(server, read->fh)->state) &&
        read_target_detect(header->pid, (uint32_t)header->nodeid)) {
        /* The reservations of its own target are what a completed pass has left. */
        if (deferred_ns && eviction->completed_start_ns >= deferred_ns)
            return false;
        read_target_extend(server, get_description(server, read->fh)->file,
                           read->offset / PAGE_BYTES);
        if (!deferred_ns || now_ns - deferred_ns < READER_DELAY_NS)
            return true;
    }
    if (should_wait)
        eviction->is_requested = true;
    return should_wait;
}

bool workers_has_reservations(struct workers *workers, uint32_t ino)
{
    struct server *server = workers_get_server(workers);
    struct mutex *lock = open_files_lock(&server->open_files, ino);
    struct open_file *file = open_files_find(&server->open_files, ino);
    bool has_reservations = file && file_has_reservations(server->engine, file->handle);
    mutex_unlock(lock);
    return has_reservations;
}

uint32_t workers_begin_eviction(struct workers *workers, uint32_t ino, uint64_t first_page,
                                bool skips_read_target, struct page_run *runs, uint32_t capacity)
{
    struct server *server = workers_get_server(workers);
    struct mutex *lock = open_files_lock(&server->open_files, ino);
    struct open_file *file = open_files_find(&server->open_files, ino);
    struct page_run skipped =
        file && skips_read_target ? read_target_get(server, file) : (struct page_run){0};
    uint32_t run_count = file ? file_begin_eviction(server->engine, file->handle, first_page,
                                                    skipped, runs, capacity)
                              : 0;
    mutex_unlock(lock);
    return run_count;
}

void workers_end_eviction(struct workers *workers, uint32_t ino, uint64_t first_page,
                          uint64_t end_page)
{
    struct server *server = workers_get_server(workers);
    server->eviction.release_ns = monotonic_ns();
    struct mutex *lock = open_files_lock(&server->open_files, ino);
    struct open_file *file = open_files_find(&server->open_files, ino);
    if (file)
        file_end_eviction(server->engine, file->handle, first_page, end_page);
    mutex_unlock(lock);
}

bool workers_take_eviction_request(struct workers *workers)
{
    return atomic_exchange(&workers_get_server(workers)->eviction.is_requested, false);
}

void workers_complete_eviction_pass(struct workers *workers, int64_t start_ns)
{
    workers_get_server(workers)->eviction.completed_start_ns = start_ns;
}
