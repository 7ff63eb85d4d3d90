/* io_submit. Each request is executed in the process or submitted to the kernel, in order. */
#include <fcntl.h>
#include <stdio.h>

#include "preload/aio/linux_aio.h"
#include "preload/aio/synchronous.h"
#include "preload/fd/routes.h"
#include "preload/fd/size_lease.h"
#include "preload/io/counters.h"
#include "preload/io/fast_path.h"
#include "preload/io/fsync.h"
#include "preload/io/read_write.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/libc/user_memory.h"
#include "preload/preload.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/interruptions.h"
#include "preload/signals/signals.h"

#define EVENTFD_LINK "anon_inode:[eventfd]"

struct request {
    struct iocb *address; /* NULL if it is unreadable */
    struct iocb fields;   /* a copy, since another thread may free a completed request */
    int fd;
};

static bool is_write(const struct iocb *fields)
{
    return fields->aio_lio_opcode == IOCB_CMD_PWRITE || fields->aio_lio_opcode == IOCB_CMD_PWRITEV;
}

static bool is_vector(const struct iocb *fields)
{
    return fields->aio_lio_opcode == IOCB_CMD_PREADV || fields->aio_lio_opcode == IOCB_CMD_PWRITEV;
}

static bool is_transfer(const struct iocb *fields)
{
    return fields->aio_lio_opcode == IOCB_CMD_PREAD || is_write(fields) || is_vector(fields);
}

static bool is_sync(const struct iocb *fields)
{
    return fields->aio_lio_opcode == IOCB_CMD_FSYNC || fields->aio_lio_opcode == IOCB_CMD_FDSYNC;
}

static bool read_request(struct iocb **pointer, struct request *request)
{
    request->address = probe_argument(pointer, sizeof *pointer) ? *pointer : NULL;
    if (request->address && probe_argument(request->address, sizeof request->fields))
        memcpy(&request->fields, request->address, sizeof request->fields);
    else
        *request = (struct request){.fields = {.aio_fildes = -1, .aio_lio_opcode = IOCB_CMD_NOOP}};
    request->fd = (int)request->fields.aio_fildes;
    return request->address;
}

/* Returns whether `fd` is an eventfd. The result is cached in its route. */
OUT_OF_LINE static bool probe_eventfd(int fd)
{
    struct route route;
    struct route_version version;
    if (!route_is_usable(fd))
        return false;
    if (route_find(fd, &route, &version) && !route.lease.ino && route.is_eventfd)
        return true;
    char path[40], link[sizeof EVENTFD_LINK];
    snprintf(path, sizeof path, "/proc/thread-self/fd/%d", fd);
    if (readlinkat(AT_FDCWD, path, link, sizeof link) != sizeof link - 1 ||
        memcmp(link, EVENTFD_LINK, sizeof link - 1))
        return false;
    route = (struct route){.read_fallback = FALLBACK_NOT_PMFS,
                           .write_fallback = FALLBACK_NOT_PMFS,
                           .is_eventfd = true};
    route_store(fd, route, version);
    return true;
}

/* Whether the fields have the same meaning in a synchronous call. */
static bool has_ordinary_fields(const struct iocb *fields)
{
    if (is_sync(fields))
        return !(fields->aio_buf | fields->aio_nbytes | fields->aio_offset | fields->aio_rw_flags);
    return is_transfer(fields) && fields->aio_offset >= 0 && fields->aio_buf &&
           fields->aio_nbytes <= (is_vector(fields) ? IOV_MAX : KERNEL_MAX_IO_BYTES);
}

/* Whether the library can store the key of `request` and signal its eventfd, as the kernel would.
 */
static bool can_report_result(const struct request *request)
{
    const struct iocb *fields = &request->fields;
    return (!(fields->aio_flags & IOCB_FLAG_RESFD) || probe_eventfd((int)fields->aio_resfd)) &&
           probe_buffer(&request->address->aio_key, sizeof fields->aio_key, true);
}

static void report_result(struct context_reference context, const struct request *request,
                          long result)
{
    const struct iocb *fields = &request->fields;
    request->address->aio_key = 0; /* as the kernel does, for io_cancel */
    struct io_event event = {fields->aio_data, (uintptr_t)request->address, result, 0};
    context_post_event(context, &event,
                       fields->aio_flags & IOCB_FLAG_RESFD ? (int)fields->aio_resfd : -1);
}

/* Returns FALLBACK_NONE if the library can execute `request`, or else the reason. */
static enum fallback check_request(const struct request *request)
{
    const struct iocb *fields = &request->fields;
    enum fallback fallback = fast_path_check_lease(request->fd, is_write(fields));
    if (fallback && (fallback != FALLBACK_ACCESS_MODE || !is_sync(fields)))
        return fallback;
    if (fields->aio_flags & ~IOCB_FLAG_RESFD || fields->aio_rw_flags & ~CALL_IGNORED_FLAGS)
        return FALLBACK_FLAGS;
    return !fields->aio_reserved2 && has_ordinary_fields(fields) && can_report_result(request)
               ? FALLBACK_NONE
               : FALLBACK_ARGUMENTS;
}

/* Returns the result of `request`, or a negative errno. */
static long execute_request(const struct request *request)
{
    const struct iocb *fields = &request->fields;
    if (is_sync(fields))
        return execute_async_fsync(request->fd, fields->aio_lio_opcode == IOCB_CMD_FDSYNC);
    struct call call = {request->fd, is_write(fields), .offset = fields->aio_offset};
    if (is_vector(fields)) {
        call.vector = (const struct iovec *)fields->aio_buf;
        call.vector_length = (int)fields->aio_nbytes;
    } else {
        call.bytes = (char *)fields->aio_buf;
        call.size = fields->aio_nbytes;
    }
    return execute_async_call(&call);
}

/* Executes `request` in its reserved slot. Returns false if it has failed, without any effect, with
 * an error that the kernel may report from io_submit instead of in an event. */
static bool try_complete_request(struct context_reference context, const struct request *request)
{
    long result = execute_request(request);
    if (result == -EBADF || result == -EINVAL || result == -EFAULT || result == -ESPIPE) {
        context_cancel_reservation(context);
        return false;
    }
    report_result(context, request, result);
    return true;
}

/* Has the kernel execute `request` in its reserved slot. Returns as execute_synchronously does. */
static long try_complete_synchronously(struct context_reference context,
                                       const struct request *request)
{
    struct io_event event;
    long result = request->address && can_report_result(request)
                      ? execute_synchronously(request->fields, &event)
                      : 0;
    if (result == 1)
        report_result(context, request, event.res);
    else
        context_cancel_reservation(context);
    return result;
}

/* Returns how many of the `count` `requests` are reads and writes that precede the first request
 * that may be on a mount. The kernel merges requests for a block device only within one call. */
static long count_foreign_requests(struct iocb **requests, long count)
{
    struct request request;
    long index = 0;
    while (index < count && read_request(&requests[index], &request) &&
           is_transfer(&request.fields) && request.fd >= 0 && !probe_pmfs_fd(request.fd))
        index++;
    return index;
}

/* Submits `call->request_count` requests, of which only the first, on `first_fd`, can be on a
 * mount. The kernel uses its cached file size only during the submission. */
static long submit_directly(struct context_reference context, struct iocb **requests, int first_fd,
                            const struct kernel_call *call)
{
    struct description_lock lock;
    lock_kernel_size(first_fd, &lock);
    long result = call->request_count
                      ? raw_syscall(SYS_io_submit, context.id, call->request_count, requests)
                      : -EAGAIN;
    description_unlock(&lock);
    context_end_kernel_call(context, call, result);
    for (long i = 1; i < result; i++)
        counters_record_call(FALLBACK_NOT_PMFS, true);
    return result;
}

/* Like submit_next, for a `request` that the library cannot execute because of `fallback`. It also
 * undoes `interruptions`. */
OUT_OF_LINE static long submit_to_kernel(struct context_reference context, struct iocb **requests,
                                         const struct request *request, enum fallback fallback,
                                         const struct interruptions *interruptions,
                                         long *attempted_count)
{
    long other_count = fallback == FALLBACK_NOT_PMFS ? *attempted_count - 1 : 0;
    *attempted_count = 1 + count_foreign_requests(requests + 1, other_count);
    struct kernel_call call = {
        .request_count = *attempted_count,
        .may_be_slow = fallback && fallback != FALLBACK_AIO_PENDING &&
                       fallback != FALLBACK_AIO_BYPASS && fallback != FALLBACK_IN_HANDLER,
        .may_be_synchronous = interruptions->defers_signals,
    };
    long result = -EAGAIN;
    enum kernel_call_mode mode = context_begin_kernel_call(context, &call);
    if (mode == KERNEL_CALL_SYNCHRONOUS &&
        (result = try_complete_synchronously(context, request))) {
        *attempted_count = 1;
    } else if (mode == KERNEL_CALL_SYNCHRONOUS) {
        call.may_be_synchronous = false;
        mode = context_begin_kernel_call(context, &call);
    }
    interruptions_allow(interruptions);
    if (mode == KERNEL_CALL_DIRECT)
        return submit_directly(context, requests, request->fd, &call);
    return mode == KERNEL_CALL_NO_SLOT ? -EAGAIN : result;
}

/* Submits the first of `count` `requests`, or several if they are not on a mount, and stores their
 * number in `attempted_count`. Returns the number that were accepted, or a negative errno. */
static long submit_next(struct context_reference context, struct iocb **requests, long count,
                        long *attempted_count)
{
    struct interruptions interruptions;
    *attempted_count = count;
    if (!interruptions_defer(&interruptions))
        return raw_syscall(SYS_io_submit, context.id, count, requests);
    struct request request;
    enum fallback fallback = !read_request(requests, &request) ? FALLBACK_ARGUMENTS
                             : interruptions.defers_signals    ? check_request(&request)
                             : probe_pmfs_fd(request.fd)       ? FALLBACK_IN_HANDLER
                                                               : FALLBACK_NOT_PMFS;
    bool is_full = !fallback && (fallback = context_reserve_slot(context)) == FALLBACK_NO_RESOURCES;
    if (is_full || (!fallback && try_complete_request(context, &request))) {
        interruptions_allow(&interruptions);
        *attempted_count = 1;
        return is_full ? -EAGAIN : 1;
    }
    if (fallback && is_transfer(&request.fields))
        counters_record_call(fallback, true);
    return submit_to_kernel(context, requests, &request, fallback, &interruptions, attempted_count);
}

FLATTENED long submit_requests(struct context_reference context, long count, struct iocb **requests)
{
    long accepted_count = 0, attempted_count, result;
    do {
        result = submit_next(context, requests + accepted_count, count - accepted_count,
                             &attempted_count);
        accepted_count += MAX(result, 0);
    } while (result == attempted_count && accepted_count < count);
    return accepted_count ?: result;
}
