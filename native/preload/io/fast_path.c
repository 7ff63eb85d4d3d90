#include "preload/io/fast_path.h"

#include <fcntl.h>

#include "debug/assertions.h"
#include "preload/fd/descriptions.h"
#include "preload/io/buffer.h"
#include "preload/io/file_offset.h"
#include "preload/io/size_limit.h"
#include "preload/libc/sanitizers.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/process/protection_key.h"
#include "preload/process/sections.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/signals.h"

enum {
    MAX_LOOKUPS = 4 /* an inotify event ends a file's leases twice in short succession */
};

static enum fallback transfer_buffer(struct call *call, struct client_thread *client_thread,
                                     const struct route *route)
{
    if (!call->size || call->size > KERNEL_MAX_IO_BYTES)
        return FALLBACK_ARGUMENTS;
    return (call->uses_file_offset ? transfer_at_file_offset
                                   : transfer_in_process)(call, client_thread, route);
}

/* Returns the total size of `call->vector`, or 0 if it has an invalid buffer or is too long for one
 * call. */
static size_t measure_vector(const struct call *call)
{
    size_t size = 0;
    for (int i = 0; i < call->vector_length; i++) {
        if (call->vector[i].iov_len > KERNEL_MAX_IO_BYTES - size)
            return 0;
        size += call->vector[i].iov_len;
    }
    if (!call->is_write && size > CLIENT_WRITE_BYTES)
        return size;
    for (const struct iovec *part = call->vector; part < call->vector + call->vector_length; part++)
        if (part->iov_len && !probe_buffer(part->iov_base, part->iov_len, !call->is_write))
            return 0;
    return size;
}

/* Transfers the next `size` bytes of `call->vector`, which start at `position`, through one buffer,
 * so that they are one atomic operation. Advances `position` and `call->done`. */
static enum fallback transfer_vector_chunk(struct call *call, struct vector_position *position,
                                           size_t size, struct client_thread *client_thread,
                                           const struct route *route)
{
    struct call chunk_call = *call;
    chunk_call.vector = NULL;
    chunk_call.size = size;
    chunk_call.done = 0;
    chunk_call.offset += call->uses_file_offset ? 0 : (off_t)call->done;
    struct buffer *buffer = NULL;
    if (!(chunk_call.bytes = vector_take_contiguous(position, size))) {
        if (!(buffer = buffer_acquire()))
            return FALLBACK_NO_RESOURCES;
        chunk_call.bytes = buffer->bytes;
    }
    if (buffer && call->is_write)
        copy_vector(true, position, buffer->bytes, size);
    enum fallback fallback = transfer_buffer(&chunk_call, client_thread, route);
    if (buffer && !call->is_write)
        copy_vector(false, position, buffer->bytes, chunk_call.done);
    if (buffer)
        buffer_release(buffer);
    call->done += chunk_call.done;
    return fallback;
}

OUT_OF_LINE static enum fallback
transfer_vector(struct call *call, struct client_thread *client_thread, const struct route *route)
{
    if (call->vector_length < 1 || call->vector_length > IOV_MAX ||
        !probe_buffer(call->vector, call->vector_length * sizeof(struct iovec), false))
        return FALLBACK_ARGUMENTS;
    bool is_prepared = call->size > CLIENT_WRITE_BYTES;
    if (!is_prepared && !(call->size = measure_vector(call)))
        return FALLBACK_ARGUMENTS;
    if (call->size > CLIENT_WRITE_BYTES && (!call->is_write || route->appends || !is_prepared))
        return !call->is_write  ? FALLBACK_LONG_READ
               : route->appends ? FALLBACK_APPEND
                                : FALLBACK_LONG_WRITE;
    if (!call->uses_file_offset && (uint64_t)call->offset > FILE_MAX_BYTES)
        return FALLBACK_ARGUMENTS;
    struct vector_position position = {call->vector, 0};
    enum fallback fallback;
    do
        fallback =
            transfer_vector_chunk(call, &position, MIN(call->size - call->done, CLIENT_WRITE_BYTES),
                                  client_thread, route);
    while (!fallback && call->is_write && call->done < call->size);
    return fallback;
}

/* stdio can use the descriptor of a stream at any time. That is harmless only if no other thread
 * can do so during a call, and if its writes do not depend on the kernel's size. */
static bool conflicts_with_stdio(const struct call *call, const struct route *route)
{
    return (route->appends || (call->uses_file_offset && !process_is_single_threaded())) &&
           description_has_stream(call->fd);
}

static enum fallback check_write(const struct call *call, struct route *route)
{
    if (size_limit_is_set())
        return FALLBACK_SIZE_LIMIT;
    if (description_is_private(call->fd))
        return FALLBACK_NONE;
    route->appends = false; /* another process can change O_APPEND at any time */
    return NEXT(fcntl)(call->fd, F_GETFL) & O_APPEND ? FALLBACK_SHARED : FALLBACK_NONE;
}

static enum fallback follow_route(struct call *call, struct route *route)
{
    enum fallback fallback = call->is_write ? route->write_fallback : route->read_fallback;
    if (fallback)
        return fallback;
    if (signals_are_faults_ignored())
        return FALLBACK_IGNORES_FAULTS;
    if (conflicts_with_stdio(call, route)) {
        description_share(call->fd);
        if (call->uses_file_offset)
            return FALLBACK_SHARED;
    }
    if (call->is_write && (fallback = check_write(call, route)))
        return fallback;
    struct client_thread *client_thread = mount_get_thread(route->mount);
    if (!client_thread)
        return FALLBACK_NO_RESOURCES;
    return call->vector ? transfer_vector(call, client_thread, route)
                        : transfer_buffer(call, client_thread, route);
}

/* Returns whether the cached `route` of `fd` is still correct. */
static bool verify_route(int fd, const struct route *route)
{
    return !mount_has_ended_lease(route) && !(route->lease.ino && route_detect_close(fd, route));
}

OUT_OF_LINE static void renew_route(int fd, bool is_for_write, struct route *route)
{
    struct route_version version;
    route_find(fd, route, &version);
    if (look_up_route(fd, is_for_write, route))
        route_store(fd, *route, version);
}

/* An asynchronous request or a long write has been given a lease without a warm-up. */
OUT_OF_LINE static enum fallback renew_and_follow_route(struct call *call)
{
    enum fallback fallback = call->is_asynchronous || call->is_only_writer
                                 ? FALLBACK_NONE
                                 : check_warm_up(call->fd, call->is_write);
    if (fallback)
        return fallback;
    int lookup_count = 0;
    do {
        struct route route;
        renew_route(call->fd, call->is_write, &route);
        fallback = follow_route(call, &route);
    } while (fallback == FALLBACK_STALE_LEASE && !call->done && ++lookup_count < MAX_LOOKUPS);
    return fallback;
}

/* This is a call's only change of the protection key's rights. A descriptor that is known to have
 * no fast path needs none. */
static enum fallback resolve_and_follow_route(struct call *call)
{
    ASSERT(signals_are_deferred());
    struct route route;
    bool is_cached = route_find(call->fd, &route, &(struct route_version){0});
    if (is_cached && route_denies_lease(&route))
        return route.read_fallback;
    uint32_t rights = protection_key_allow();
    enum fallback fallback = is_cached && verify_route(call->fd, &route)
                                 ? follow_route(call, &route)
                                 : FALLBACK_STALE_LEASE;
    if (fallback == FALLBACK_STALE_LEASE && !call->done)
        fallback = renew_and_follow_route(call);
    if (fallback == FALLBACK_NO_DAEMON)
        mounts_retire();
    protection_key_deny(rights);
    return fallback;
}

/* Returns FALLBACK_NONE if this process can have a route for `fd`. */
static enum fallback check_process(int fd)
{
    if (process_is_filtered())
        return FALLBACK_SECCOMP;
    if (route_is_usable(fd))
        return FALLBACK_NONE;
    return fd < 0                ? FALLBACK_ARGUMENTS
           : route_has_entry(fd) ? FALLBACK_CLONED
                                 : FALLBACK_NO_RESOURCES;
}

enum fallback fast_path_try(struct call *call)
{
    ASSERT(!call->done && (!call->defers_signals || signals_are_deferred()));
    enum fallback fallback =
        call->flags & ~CALL_IGNORED_FLAGS ? FALLBACK_FLAGS : check_process(call->fd);
    if (fallback)
        return fallback;
    int saved_errno = errno;
    if (!call->defers_signals && !signals_defer()) {
        fallback = pool_sections_are_suspended() ? FALLBACK_CONFINED : FALLBACK_IN_HANDLER;
    } else {
        sanitizer_ignore_begin();
        fallback = resolve_and_follow_route(call);
        sanitizer_ignore_end();
        if (!call->defers_signals)
            signals_resume();
    }
    errno = saved_errno;
    return fallback;
}

bool fast_path_begin_long_write(const struct call *call)
{
    ASSERT(call->is_write && call->size > CLIENT_WRITE_BYTES);
    if (!call->defers_signals || !route_is_usable(call->fd))
        return false;
    int saved_errno = errno;
    sanitizer_ignore_begin();
    uint32_t rights = protection_key_allow();
    struct route route;
    if (!route_find(call->fd, &route, &(struct route_version){0}) ||
        !verify_route(call->fd, &route) || route.read_fallback == FALLBACK_STALE_LEASE)
        renew_route(call->fd, true, &route);
    bool has_slot = route.lease.ino && mount_get_thread(route.mount);
    protection_key_deny(rights);
    sanitizer_ignore_end();
    errno = saved_errno;
    if (!has_slot || send_lease_action(call->fd, LEASE_BEGIN_LONG_WRITE))
        return has_slot;
    /* A daemon may have granted it and died, and the next one rejects the old lease key. */
    send_lease_action(call->fd, LEASE_END_LONG_WRITE);
    return false;
}

/* Whether a lookup on a mount can give `fallback` while one daemon replaces another. */
static bool is_caused_by_restart(enum fallback fallback)
{
    return fallback == FALLBACK_BUSY || fallback == FALLBACK_NO_DAEMON ||
           fallback == FALLBACK_FAILURE;
}

enum fallback fast_path_check_lease(int fd, bool is_for_write)
{
    enum fallback fallback = check_process(fd);
    if (fallback)
        return fallback;
    struct route route;
    if (!route_find(fd, &route, &(struct route_version){0}) ||
        route.read_fallback == FALLBACK_STALE_LEASE) {
        if (!signals_are_deferred())
            return FALLBACK_IN_HANDLER;
        sanitizer_ignore_begin();
        uint32_t rights = protection_key_allow();
        renew_route(fd, is_for_write, &route);
        protection_key_deny(rights);
        sanitizer_ignore_end();
    }
    if (!route.lease.ino)
        return is_caused_by_restart(route.read_fallback) ? FALLBACK_NONE : route.read_fallback;
    fallback = is_for_write ? route.write_fallback : route.read_fallback;
    return fallback == FALLBACK_ACCESS_MODE ? fallback
           : signals_are_faults_ignored()   ? FALLBACK_IGNORES_FAULTS
                                            : FALLBACK_NONE;
}

bool fast_path_probe_read(int fd)
{
    if (!signals_defer())
        return false;
    bool permits_reads = !fast_path_check_lease(fd, false);
    signals_resume();
    return permits_reads;
}
