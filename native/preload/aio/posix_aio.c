#include "preload/aio/posix_aio.h"

#include <aio.h>
#include <errno.h>
#include <fcntl.h>

#include "core/core.h"
#include "preload/fd/descriptions.h"
#include "preload/io/counters.h"
#include "preload/io/fast_path.h"
#include "preload/io/fsync.h"
#include "preload/io/read_write.h"
#include "preload/io/size_limit.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/interruptions.h"

enum {
    DESCRIPTOR_COUNT = 1 << 16, /* the descriptors above have no route, so glibc gets them all */
    WORD_BITS = 64,
};

enum operation {
    OPERATION_READ = LIO_READ,
    OPERATION_WRITE = LIO_WRITE,
    OPERATION_FSYNC,
    OPERATION_FDATASYNC,
};

/* The descriptors on a mount for which glibc has been given a request. It executes the requests of
 * a descriptor in order, and does not tell whether any is left, so it also gets all later ones. */
static _Atomic uint64_t queued_fds[DESCRIPTOR_COUNT / WORD_BITS];

static uint64_t get_bit(int fd)
{
    return UINT64_C(1) << fd % WORD_BITS;
}

static bool is_queued(int fd)
{
    return (unsigned)fd < DESCRIPTOR_COUNT &&
           load_acquire(&queued_fds[fd / WORD_BITS]) & get_bit(fd);
}

void posix_aio_record_close(int fd)
{
    if (is_queued(fd) && !process_is_vfork_child())
        queued_fds[fd / WORD_BITS] &= ~get_bit(fd);
}

/* Returns FALLBACK_NONE if the library must execute the next request on `fd`, or else the reason
 * why glibc must. */
static enum fallback check_descriptor(int fd, enum operation operation)
{
    enum fallback fallback = fast_path_check_lease(fd, operation == OPERATION_WRITE);
    if (fallback == FALLBACK_ACCESS_MODE) /* fsync needs no access, and the others fail at once */
        fallback = FALLBACK_NONE;
    if (fallback == FALLBACK_IN_HANDLER) /* this is temporary */
        fallback = probe_pmfs_fd(fd) ? FALLBACK_NONE : FALLBACK_NOT_PMFS;
    /* glibc's helper thread blocks SIGXFSZ, which would kill the process in this thread. */
    if (!fallback && operation == OPERATION_WRITE && size_limit_is_set())
        fallback = FALLBACK_SIZE_LIMIT;
    if (fallback && fallback != FALLBACK_NOT_PMFS && fallback != FALLBACK_ARGUMENTS &&
        (unsigned)fd < DESCRIPTOR_COUNT)
        queued_fds[fd / WORD_BITS] |= get_bit(fd);
    return !fallback && is_queued(fd) ? FALLBACK_AIO_PENDING : fallback;
}

static long execute_request(struct aiocb *request, enum operation operation)
{
    if (operation >= OPERATION_FSYNC)
        return execute_async_fsync(request->aio_fildes, operation == OPERATION_FDATASYNC);
    request->aio_lio_opcode = operation; /* as glibc does */
    return execute_async_call(&(struct call){request->aio_fildes, operation == OPERATION_WRITE,
                                             .bytes = (char *)request->aio_buf, request->aio_nbytes,
                                             request->aio_offset});
}

/* For a list without requests, glibc sends `notification` at once. */
static void send_notification(struct sigevent *notification)
{
    if (notification->sigev_notify == SIGEV_THREAD ||
        (notification->sigev_notify == SIGEV_SIGNAL && notification->sigev_signo))
        NEXT(lio_listio)(LIO_NOWAIT, (struct aiocb *[]){NULL}, 1, notification);
}

/* Completes `request` and stores its error, or 0, in `error`. Returns false if glibc must execute
 * it instead. Preserves errno. */
FLATTENED static bool try_complete_request(struct aiocb *request, enum operation operation,
                                           int *error)
{
    bool is_transfer = operation < OPERATION_FSYNC;
    struct interruptions interruptions;
    if (is_transfer && (request->aio_reqprio < 0 || request->aio_reqprio > AIO_PRIO_DELTA_MAX))
        return false;
    int saved_errno = errno, fd = request->aio_fildes;
    struct sigevent notification = request->aio_sigevent;
    enum fallback fallback = FALLBACK_SECCOMP;
    if (interruptions_defer(&interruptions)) {
        if (!(fallback = check_descriptor(fd, operation))) {
            long result = execute_request(request, operation);
            request->__return_value = MAX(result, -1);
            *error = result < 0 ? (int)-result : 0;
            __atomic_store_n(&request->__error_code, *error, __ATOMIC_RELEASE);
        }
        interruptions_allow(&interruptions);
    }
    if (!fallback)
        send_notification(&notification);
    else if (is_transfer)
        counters_record_call(fallback, true);
    if (fallback && operation == OPERATION_WRITE)
        description_share(fd);
    errno = saved_errno;
    return !fallback;
}

INTERCEPTED int aio_read(struct aiocb *request)
{
    return try_complete_request(request, OPERATION_READ, &(int){0}) ? 0 : NEXT(aio_read)(request);
}

INTERCEPTED int aio_write(struct aiocb *request)
{
    return try_complete_request(request, OPERATION_WRITE, &(int){0}) ? 0 : NEXT(aio_write)(request);
}

INTERCEPTED int aio_fsync(int mode, struct aiocb *request)
{
    enum operation operation = mode == O_DSYNC ? OPERATION_FDATASYNC : OPERATION_FSYNC;
    return (mode == O_SYNC || mode == O_DSYNC) &&
                   try_complete_request(request, operation, &(int){0})
               ? 0
               : NEXT(aio_fsync)(mode, request);
}

/* glibc gets the requests that are left, and waits for them or sends `notification`. */
INTERCEPTED int lio_listio(int mode, struct aiocb *const requests[restrict], int count,
                           struct sigevent *restrict notification)
{
    if ((mode != LIO_WAIT && mode != LIO_NOWAIT) || count <= 0)
        return NEXT(lio_listio)(mode, requests, count, notification);
    struct aiocb *remaining_requests[count];
    int remaining_count = 0;
    bool has_failed = false;
    for (int index = 0; index < count; index++) {
        struct aiocb *request = requests[index];
        int opcode = request ? request->aio_lio_opcode : LIO_NOP, error;
        if ((opcode == LIO_READ || opcode == LIO_WRITE) &&
            try_complete_request(request, (enum operation)opcode, &error))
            has_failed |= error != 0;
        else
            remaining_requests[remaining_count++] = request;
    }
    int result = NEXT(lio_listio)(mode, remaining_requests, remaining_count, notification);
    if (mode == LIO_NOWAIT || !has_failed || (result && errno == EINTR))
        return result;
    errno = EIO;
    return -1;
}

INTERCEPTED int aio_read64(struct aiocb64 *request)
{
    return aio_read((struct aiocb *)request);
}

INTERCEPTED int aio_write64(struct aiocb64 *request)
{
    return aio_write((struct aiocb *)request);
}

INTERCEPTED int aio_fsync64(int mode, struct aiocb64 *request)
{
    return aio_fsync(mode, (struct aiocb *)request);
}

INTERCEPTED int lio_listio64(int mode, struct aiocb64 *const requests[restrict], int count,
                             struct sigevent *restrict notification)
{
    return lio_listio(mode, (struct aiocb *const *)requests, count, notification);
}
