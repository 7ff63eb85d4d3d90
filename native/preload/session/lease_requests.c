#include "preload/session/lease_requests.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "preload/fd/descriptions.h"
#include "preload/fd/size_lease.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/process/sections.h"
#include "preload/session/mount_table.h"
#include "preload/session/warm_up.h"
#include "preload/session/warning.h"
#include "preload/signals/cancellation.h"
#include "preload/signals/signals.h"
#include "restart/api.h"

enum {
    /* An attach takes two requests, and one more for each daemon that ends during it. */
    MAX_LEASE_REQUESTS = 5
};

/* Sends `request` on `fd`, and stores the reply in `message`. Returns FALLBACK_NONE, or the
 * fallback that corresponds to the error. */
static enum fallback send_lease_ioctl(int fd, struct lease_request request,
                                      union lease_message *message)
{
    request.build = PMFS_BUILD;
    request.version = RESTART_STATE_VERSION;
    request.fd = fd;
    request.process_id = (uint64_t)process_get_id();
    *message = (union lease_message){.bytes = {0}}; /* valgrind checks all that an ioctl reads */
    message->request = request;
    if (!system_call_section_enter())
        return FALLBACK_SECCOMP;
    message->request.lease_key = mounts_get_lease_key(request.token);
    int result;
    do /* the caller needs the kernel's size, even if a stopped client delays it */
        result = ioctl(fd, LEASE_IOCTL, message);
    while (result && errno == EINTR && request.action == LEASE_RELEASE_SIZE);
    system_call_section_leave();
    if (result == 0)
        return FALLBACK_NONE;
    /* Erases the lease key, as a reply does, since the stack outlasts setuid. */
    explicit_bzero(message, sizeof *message);
    switch (errno) {
    case ENOTTY:
        return FALLBACK_UNSHARED_MOUNT;
    case EPERM:
    case EACCES:
        return FALLBACK_NOT_OWNER;
    case EPROTO:
        return FALLBACK_OTHER_BUILD;
    case EBADF:
        return FALLBACK_ARGUMENTS;
    case ENOTCONN:
    case ECONNABORTED:
        return FALLBACK_NO_DAEMON;
    default:
        return FALLBACK_FAILURE;
    }
}

static enum fallback get_write_fallback(int flags, const struct lease_grant *grant)
{
    if ((flags & O_ACCMODE) != O_WRONLY && (flags & O_ACCMODE) != O_RDWR)
        return FALLBACK_ACCESS_MODE;
    if (grant->lacks_events)
        return FALLBACK_NO_EVENTS;
    return grant->is_privileged ? FALLBACK_PRIVILEGED : FALLBACK_NONE;
}

/* Waits for the kernel's lock on the inode of `fd`, by an empty write. A `chmod`, `link` or similar
 * call ends the leases and holds that lock. Its reply gives the kernel a size, which the kernel
 * applies even if it is outdated by then. */
static void wait_for_inode_changes(int fd)
{
    NEXT(pwrite)(fd, "", 0, 0);
}

static struct lease_request build_request(enum lease_action action,
                                          const struct client_thread *client_thread)
{
    return (struct lease_request){
        .action = action,
        .token = client_thread ? client_thread->token : 0,
        .slot_number = client_thread ? client_thread->slot_number : CLIENT_SLOT_COUNT,
        .requested_pages = client_thread ? client_thread->client.requested_pages : 0,
    };
}

/* Also acquires a size lease, if `fd` is private. A reply without a lease does not rule that out: a
 * daemon may have granted it and died, and the next one has then restored it. */
static enum fallback request_lease(int fd, struct lease_request request,
                                   union lease_message *message)
{
    struct description_lock lock;
    request.is_private = description_try_lock(fd, &lock);
    enum fallback fallback = send_lease_ioctl(fd, request, message);
    if (request.is_private && (!fallback || fallback == FALLBACK_OTHER_BUILD))
        lock.description->has_size_lease = true;
    description_unlock(&lock);
    return fallback;
}

/* Requests a lease, and attaches the mount that replies. The first reply has no lease unless
 * `request.token` names a mount that is already attached. An attach has failed for good only if the
 * same daemon replies again. */
static enum fallback attach_and_request_lease(int fd, struct lease_request request,
                                              union lease_message *message, uint8_t *mount)
{
    uint64_t failed_token = 0;
    for (int i = 0; i < MAX_LEASE_REQUESTS; i++) {
        enum fallback fallback = request_lease(fd, request, message);
        if (fallback)
            return fallback;
        if (message->grant.token == failed_token) {
            mounts_delay_next_attach();
            return FALLBACK_UNMAPPED;
        }
        fallback = mount_ensure_attached(&message->grant, mount);
        if (fallback == FALLBACK_UNMAPPED)
            failed_token = message->grant.token;
        else if (fallback || message->grant.lease.ino)
            return fallback;
        request.token = message->grant.token;
        request.slot_number = CLIENT_SLOT_COUNT;
    }
    return FALLBACK_NO_DAEMON;
}

/* Distinguishes the causes for which a daemon answers that it accepts no client for `fd`. */
static enum fallback classify_unshared_file(int fd)
{
    struct statx status;
    struct statfs file_system;
    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &status) == 0 &&
        status.stx_ino > UINT32_MAX)
        return FALLBACK_SNAPSHOT;
    bool is_read_only = fstatfs(fd, &file_system) == 0 && file_system.f_flags & ST_RDONLY;
    return is_read_only ? FALLBACK_READ_ONLY : FALLBACK_UNSHARED_MOUNT;
}

static enum fallback find_lease(int fd, bool is_for_write, struct route *route)
{
    struct lease_request request = build_request(LEASE_GET, mount_get_last_thread());
    request.is_for_write = is_for_write;
    request.requested_pages = MAX(request.requested_pages, 1);
    union lease_message message;
    enum fallback fallback = process_is_vfork_child() ? FALLBACK_CLONED : locate_file(fd);
    if (!fallback)
        fallback = mounts_check_attachable();
    if (!fallback && is_for_write)
        /* Otherwise a pending reply's attributes could be applied after the grant's
         * notification. */
        wait_for_inode_changes(fd);
    if (!fallback)
        fallback = attach_and_request_lease(fd, request, &message, &route->mount);
    if (fallback)
        return fallback == FALLBACK_UNSHARED_MOUNT ? classify_unshared_file(fd) : fallback;
    /* The flags are read after the grant, so that a later change to them ends this lease. */
    int flags = fcntl(fd, F_GETFL);
    bool may_read = (flags & O_ACCMODE) == O_RDONLY || (flags & O_ACCMODE) == O_RDWR;
    route->lease = message.grant.lease;
    warm_up_record_lease(fd);
    struct statx status;
    if (process_uses_io_uring() &&
        statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) == 0)
        route->lease.device_minor = status.stx_dev_minor;
    route->read_fallback = may_read ? FALLBACK_NONE : FALLBACK_ACCESS_MODE;
    route->write_fallback = get_write_fallback(flags, &message.grant);
    route->appends = flags & O_APPEND;
    if (!route->write_fallback && is_for_write)
        wait_for_inode_changes(fd);
    else if (!route->write_fallback)
        /* Only the first write repeats the lookup, so that no read waits for the inode's lock. */
        route->write_fallback = FALLBACK_STALE_LEASE;
    return FALLBACK_NONE;
}

bool look_up_route(int fd, bool is_for_write, struct route *route)
{
    ASSERT(signals_are_deferred());
    *route = (struct route){0};
    enum fallback fallback = WITHOUT_CANCELLATION(find_lease(fd, is_for_write, route));
    if (fallback) {
        route->read_fallback = route->write_fallback = fallback;
        warning_report_fallback(fd, fallback);
    }
    return fallback != FALLBACK_BUSY && fallback != FALLBACK_CLONED &&
           fallback != FALLBACK_CONFINED && fallback != FALLBACK_ARGUMENTS &&
           fallback != FALLBACK_NO_DAEMON && fallback != FALLBACK_FAILURE;
}

/* Returns the result of locate_file for `fd`, and caches it unless `version` is NULL. */
OUT_OF_LINE static enum fallback locate_and_store(int fd, const struct route_version *version)
{
    uint32_t device_minor;
    enum fallback fallback = locate_file_with_cached_uid(fd, &device_minor);
    struct route route = {.lease.device_minor = fallback ? 0 : device_minor};
    route.read_fallback = route.write_fallback = fallback ?: FALLBACK_STALE_LEASE;
    /* In the child of a vfork `fd` may be another file than in the parent. The parent handles a
     * private descriptor's wrong route like one that has outlived a close, if it awaits a lease. */
    if (version && (!fallback || fallback == FALLBACK_NOT_PMFS) &&
        ((!fallback && description_is_private(fd)) || !process_is_vfork_child()))
        route_store(fd, route, *version);
    return fallback;
}

OUT_OF_LINE static bool detect_close_unless_filtered(int fd, const struct route *route)
{
    if (!system_call_section_enter())
        return true;
    bool is_closed = route_detect_close(fd, route);
    system_call_section_leave();
    return is_closed;
}

/* Returns the result of locate_file for `fd`, or the reason for which its cached route has no
 * lease. If `verifies` is true, a route that awaits its lease is not trusted. Preserves errno. */
static enum fallback locate_and_cache(int fd, bool verifies)
{
    struct route route;
    struct route_version version;
    bool is_cacheable = route_is_usable(fd);
    bool is_cached = is_cacheable && route_find(fd, &route, &version);
    if (is_cached && route.read_fallback != FALLBACK_STALE_LEASE)
        return route.lease.ino ? FALLBACK_NONE : route.read_fallback;
    int saved_errno = errno;
    enum fallback fallback = FALLBACK_NONE;
    if (!is_cached || (verifies && detect_close_unless_filtered(fd, &route)))
        fallback = WITHOUT_CANCELLATION(locate_and_store(fd, is_cacheable ? &version : NULL));
    errno = saved_errno;
    return fallback;
}

static bool probe_location(int fd, bool verifies)
{
    enum fallback fallback =
        process_is_filtered() ? FALLBACK_SECCOMP : locate_and_cache(fd, verifies);
    return fallback != FALLBACK_NOT_PMFS && fallback != FALLBACK_ARGUMENTS &&
           fallback != FALLBACK_SECCOMP;
}

bool probe_pmfs_fd(int fd)
{
    return probe_location(fd, false);
}

bool verify_pmfs_fd(int fd)
{
    return probe_location(fd, true);
}

enum fallback check_warm_up(int fd, bool is_write)
{
    static _Atomic bool is_accepted; /* by any daemon */
    if (warm_up_is_complete(fd, is_write))
        return FALLBACK_NONE;
    enum fallback location = locate_and_cache(fd, false);
    if (location)
        return location == FALLBACK_NOT_PMFS ? location : FALLBACK_NONE;
    /* The lease may have ended because `fd` was closed without libc, and is now a pipe. */
    struct route route;
    if (route_find(fd, &route, &(struct route_version){0}) && route.lease.ino &&
        WITHOUT_CANCELLATION(locate_file_with_cached_uid(fd, &(uint32_t){0})))
        return FALLBACK_NONE;
    if (!is_accepted && !has_limit(RLIMIT_AS) && request_service(fd, LEASE_PROBE, NULL))
        is_accepted = true;
    return is_accepted ? FALLBACK_WARM_UP : FALLBACK_NONE;
}

OUT_OF_LINE bool request_service(int fd, enum lease_action action,
                                 const struct client_thread *client_thread)
{
    return !send_lease_ioctl(fd, build_request(action, client_thread), &(union lease_message){0});
}

OUT_OF_LINE bool request_growth(int fd, const struct client_thread *client_thread)
{
    ASSERT(signals_are_deferred());
    struct description_lock lock;
    if (!description_try_lock(fd, &lock))
        return false;
    lock.description->has_size_lease = true; /* also if another description prevents growth */
    bool is_allowed = request_service(fd, LEASE_GROW, client_thread);
    description_unlock(&lock);
    return is_allowed;
}

uint64_t get_moved_append_end(int fd)
{
    int saved_errno = errno;
    union lease_message message;
    bool has_failed = send_lease_ioctl(
        fd, build_request(LEASE_GET_APPEND_END, mount_get_last_thread()), &message);
    errno = saved_errno;
    return has_failed ? 0 : message.append_end;
}

OUT_OF_LINE bool send_lease_action(int fd, enum lease_action action)
{
    int saved_errno = errno, cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    enum fallback location = locate_file(fd);
    /* A process that has changed its user may still hold a size lease. */
    bool has_succeeded =
        (!location || (action == LEASE_RELEASE_SIZE && location != FALLBACK_NOT_PMFS)) &&
        request_service(fd, action, mount_get_last_thread());
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
    return has_succeeded;
}

void raise_modify_event(int fd)
{
    struct route route;
    if (!route_has_entry(fd) || !route_find(fd, &route, &(struct route_version){0}) ||
        !route.lease.ino || route.write_fallback || !system_call_section_enter())
        return;
    int saved_errno = errno, cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    /* The route may have outlived its file, and any other file system would apply this mtime. */
    if (!locate_file(fd))
        futimens(fd, (struct timespec[]){{.tv_nsec = UTIME_OMIT},
                                         {EVENT_MTIME_SECONDS, EVENT_BEFORE_CLOSE}});
    system_call_section_leave();
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
}

bool send_clone_request(int fd, enum lease_action action, struct clone_range range)
{
    ASSERT(action == LEASE_REGISTER_CLONE || action == LEASE_UNREGISTER_CLONE);
    struct lease_request request = build_request(action, NULL);
    request.clone = range;
    return !send_lease_ioctl(fd, request, &(union lease_message){0});
}

bool request_file_info(int fd, struct file_info *info)
{
    int saved_errno = errno, cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    union lease_message message;
    bool has_info =
        !locate_file(fd) && !send_lease_ioctl(fd, build_request(LEASE_DESCRIBE, NULL), &message);
    if (has_info)
        *info = message.info;
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
    return has_info;
}
