#include "preload/io/transfer.h"

#include "debug/assertions.h"
#include "preload/io/engine_stack.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/job_control.h"
#include "preload/signals/signals.h"

enum {
    /* A denied request costs as much as a call through the kernel, so it should be rare. With the
     * denied call the period is 37, a prime, so that each of several alternating files gets a
     * request. */
    BACKOFF_CALLS = 36
};

/* Asks the daemon to remove the cause of `fallback`, unless a recent request was denied. Returns
 * whether the cause has been removed. */
static bool try_resolve_fallback(int fd, struct client_thread *client_thread,
                                 enum fallback fallback)
{
    if (fallback != FALLBACK_GROWTH && fallback != FALLBACK_PAGE_CACHED)
        return false;
    if (client_thread->backoff_calls) {
        client_thread->backoff_calls--;
        return false;
    }
    if (fallback == FALLBACK_GROWTH ? request_growth(fd, client_thread)
                                    : request_service(fd, LEASE_UNCACHE, client_thread))
        return true;
    client_thread->backoff_calls = BACKOFF_CALLS;
    return false;
}

struct engine_call {
    struct client *client;
    const struct lease *lease;
    char *bytes;
    uint64_t size;
    uint64_t *offset;
};

static int execute_read(void *argument)
{
    struct engine_call *call = argument;
    return client_read(call->client, call->lease, call->bytes, &call->size, *call->offset);
}

static int execute_write(void *argument)
{
    const struct engine_call *call = argument;
    return client_write(call->client, call->lease, call->bytes, call->size, call->offset);
}

static enum fallback call_engine(struct client_thread *client_thread, int (*execute)(void *),
                                 struct engine_call *call)
{
    if (!job_control_defer(client_thread))
        return FALLBACK_BUSY;
    enum fallback fallback = engine_stack_call(call, execute, client_thread->stack_top);
    job_control_resume(client_thread);
    return fallback;
}

static enum fallback write_chunk(int fd, struct client_thread *client_thread,
                                 const struct lease *lease, const char *bytes, uint64_t size,
                                 uint64_t *offset)
{
    struct client *client = &client_thread->client;
    struct engine_call write = {client, lease, (char *)bytes, size, offset};
    enum fallback fallback = call_engine(client_thread, execute_write, &write);
    if (try_resolve_fallback(fd, client_thread, fallback))
        fallback = call_engine(client_thread, execute_write, &write);
    if (fallback == FALLBACK_NO_PAGES) {
        request_service(fd, LEASE_SERVICE, client_thread);
        fallback = call_engine(client_thread, execute_write, &write);
    }
    if (!fallback && client->has_grown_without_lease)
        request_service(fd, LEASE_NOTIFY_SIZE, client_thread);
    if (client->needs_cleaning) {
        client->needs_cleaning = false;
        request_service(fd, LEASE_SERVICE, client_thread);
    }
    return fallback;
}

/* Writes in chunks of CLIENT_WRITE_BYTES that are each atomic, as a write through the kernel
 * does. */
static enum fallback write_buffer(struct call *call, struct client_thread *client_thread,
                                  const struct lease *lease)
{
    enum fallback fallback = FALLBACK_NONE;
    while (call->done < call->size && !fallback) {
        uint64_t size = MIN(call->size - call->done, CLIENT_WRITE_BYTES);
        const char *bytes = call->bytes + call->done;
        if (!probe_buffer(bytes, size, false))
            return FALLBACK_ARGUMENTS;
        uint64_t offset = (uint64_t)call->offset + call->done;
        fallback = write_chunk(call->fd, client_thread, lease, bytes, size, &offset);
        call->done += fallback ? 0 : size;
    }
    return fallback;
}

/* Only the kernel can keep the chunks of an append above CLIENT_WRITE_BYTES contiguous. */
static enum fallback append_buffer(struct call *call, struct client_thread *client_thread,
                                   const struct lease *lease)
{
    if (call->size > CLIENT_WRITE_BYTES)
        return FALLBACK_APPEND;
    if (!probe_buffer(call->bytes, call->size, false))
        return FALLBACK_ARGUMENTS;
    uint64_t offset = CLIENT_AT_END;
    enum fallback fallback =
        write_chunk(call->fd, client_thread, lease, call->bytes, call->size, &offset);
    if (!fallback) {
        call->offset = (off_t)offset;
        call->done = call->size;
    }
    return fallback;
}

/* Probes only as much of the buffer as the file can fill, plus one byte. Returns FALLBACK_GROWTH if
 * that byte is read too, because the file has then grown. */
static enum fallback read_once(struct call *call, struct client_thread *client_thread,
                               const struct lease *lease)
{
    uint64_t end = file_get_size(&client_thread->client.engine, lease->handle),
             offset = call->offset;
    uint64_t max_bytes = MIN(call->size, (end > offset ? MIN(end - offset, call->size) : 0) + 1);
    if (!probe_buffer(call->bytes, max_bytes, true))
        return FALLBACK_ARGUMENTS;
    struct engine_call read = {&client_thread->client, lease, call->bytes, max_bytes, &offset};
    enum fallback fallback = call_engine(client_thread, execute_read, &read);
    uint64_t size = read.size;
    if (!fallback && size == max_bytes && max_bytes < call->size)
        return FALLBACK_GROWTH;
    call->done = fallback ? 0 : size;
    return fallback;
}

static enum fallback read_buffer(struct call *call, struct client_thread *client_thread,
                                 const struct lease *lease)
{
    enum fallback fallback = read_once(call, client_thread, lease);
    bool should_retry =
        fallback == FALLBACK_GROWTH || try_resolve_fallback(call->fd, client_thread, fallback);
    return should_retry ? read_once(call, client_thread, lease) : fallback;
}

enum fallback transfer_in_process(struct call *call, struct client_thread *client_thread,
                                  const struct route *route)
{
    ASSERT(signals_are_deferred() && route->lease.ino);
    ASSERT(!call->vector && call->done < call->size);
    if ((uint64_t)call->offset > FILE_MAX_BYTES)
        return FALLBACK_ARGUMENTS;
    if (!call->is_write)
        return read_buffer(call, client_thread, &route->lease);
    return (route->appends ? append_buffer : write_buffer)(call, client_thread, &route->lease);
}
