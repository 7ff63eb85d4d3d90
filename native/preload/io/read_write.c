/* The wrappers of all forms of read and write. Calls at the file offset are mostly on pipes and
 * sockets, so `--stats` counts them only on a mount. */
#include "preload/io/read_write.h"

#include <sys/uio.h>
#include <unistd.h>

#include "preload/fd/descriptions.h"
#include "preload/io/bounce.h"
#include "preload/io/counters.h"
#include "preload/io/fast_path.h"
#include "preload/io/kernel_io.h"
#include "preload/mmap/faults.h"
#include "preload/preload.h"
#include "preload/session/lease_requests.h"
#include "preload/session/warm_up.h"
#include "preload/signals/signals.h"

_Static_assert(sizeof(off_t) == sizeof(off64_t), "the 64-bit forms are the same functions");

ssize_t __read_chk(int fd, void *bytes, size_t size, size_t buffer_size);
ssize_t __pread_chk(int fd, void *bytes, size_t size, off_t offset, size_t buffer_size);

/* Counts `call`, and passes it to the kernel unless `fallback` is FALLBACK_NONE. */
static ssize_t finish_call(struct call *call, enum fallback fallback)
{
    counters_record_call(fallback, call->is_asynchronous);
    /* After a close that bypassed libc, the descriptor can be a pipe, on which the call blocks. */
    if (fallback && call->offset_lock &&
        (fallback == FALLBACK_NOT_PMFS ||
         !kernel_call_needs_lock(call->fd, call->bytes, call->size)))
        description_unlock(call->offset_lock);
    ssize_t result = fallback ? transfer_through_kernel(call) : (ssize_t)call->done;
    if (!fallback || fallback == FALLBACK_WARM_UP)
        warm_up_record_call(call->fd, call->is_write, (size_t)MAX(result, 0));
    return result;
}

static bool lock_for_call(struct call *call, struct description_lock *lock)
{
    bool is_private = description_lock(call->fd, lock);
    call->defers_signals |= is_private && !lock->is_nested && lock->interruptions.defers_signals;
    return is_private;
}

/* An append by another process must not land between the chunks of a write that grows the file.
 * So it is split only while no other description can write. Otherwise it is one system call, for
 * which the kernel holds the inode's lock. */
OUT_OF_LINE static ssize_t execute_long_write(struct call *call)
{
    if (!probe_pmfs_fd(call->fd) || !detect_file_growth(call, call->size))
        return finish_call(call, fast_path_try(call));
    struct description_lock lock;
    call->is_only_writer = lock_for_call(call, &lock) && fast_path_begin_long_write(call);
    ssize_t result =
        finish_call(call, call->is_only_writer ? fast_path_try(call) : FALLBACK_LONG_WRITE);
    if (call->is_only_writer)
        send_lease_action(call->fd, LEASE_END_LONG_WRITE);
    description_unlock(&lock);
    return result;
}

static ssize_t execute_call(struct call *call)
{
    bool is_long_write = call->is_write && call->size > CLIENT_WRITE_BYTES;
    enum fallback fallback = is_long_write ? FALLBACK_LONG_WRITE : fast_path_try(call);
    return fallback == FALLBACK_LONG_WRITE ? execute_long_write(call) : finish_call(call, fallback);
}

/* A signal that interrupts the kernel's part is blocked from then on, so the loop ends. */
FLATTENED long execute_async_call(struct call *call)
{
    call->is_asynchronous = true;
    call->defers_signals = signals_are_deferred();
    ssize_t result = execute_call(call);
    while (result < 0 && errno == EINTR)
        result = transfer_through_kernel(call);
    return result < 0 ? -errno : result;
}

FLATTENED static ssize_t execute_at_offset(struct call *call)
{
    pthread_testcancel();
    if (!call->vector)
        faults_prepare_buffer(span_from_buffer(call->bytes, call->size));
    return execute_call(call);
}

FLATTENED static ssize_t execute_at_file_offset(struct call *call)
{
    pthread_testcancel();
    call->offset = AT_FILE_OFFSET;
    call->uses_file_offset = true;
    struct description_lock lock;
    if (!lock_for_call(call, &lock))
        return finish_call(call, FALLBACK_SHARED);
    call->offset_lock = &lock;
    ssize_t result = execute_call(call);
    call->offset_lock = NULL;
    description_unlock(&lock);
    return result;
}

/* Returns whether the library must handle a call at the file offset of `fd`. A shared description
 * needs no lookup unless its call is bounced or counted. */
static bool probe_interception(int fd, const void *bytes, size_t size)
{
    return (description_is_private(fd) || may_be_split(bytes, size) || counters_are_enabled()) &&
           (kernel_call_needs_lock(fd, bytes, size) ? verify_pmfs_fd : probe_pmfs_fd)(fd);
}

INTERCEPTED ssize_t read(int fd, void *bytes, size_t size)
{
    faults_prepare_buffer(span_from_buffer(bytes, size));
    return probe_interception(fd, bytes, size)
               ? execute_at_file_offset(&(struct call){fd, false, .bytes = bytes, size})
               : NEXT(read)(fd, bytes, size);
}

INTERCEPTED ssize_t __read_chk(int fd, void *bytes, size_t size, size_t buffer_size)
{
    return size <= buffer_size ? read(fd, bytes, size)
                               : NEXT(__read_chk)(fd, bytes, size, buffer_size);
}

INTERCEPTED ssize_t write(int fd, const void *bytes, size_t size)
{
    faults_prepare_buffer(span_from_buffer(bytes, size));
    return probe_interception(fd, bytes, size)
               ? execute_at_file_offset(&(struct call){fd, true, .bytes = (char *)bytes, size})
               : NEXT(write)(fd, bytes, size);
}

INTERCEPTED ssize_t readv(int fd, const struct iovec *vector, int length)
{
    return vector && verify_pmfs_fd(fd)
               ? execute_at_file_offset(&(struct call){fd, false, vector, .vector_length = length})
               : NEXT(readv)(fd, vector, length);
}

INTERCEPTED ssize_t writev(int fd, const struct iovec *vector, int length)
{
    return vector && verify_pmfs_fd(fd)
               ? execute_at_file_offset(&(struct call){fd, true, vector, .vector_length = length})
               : NEXT(writev)(fd, vector, length);
}

INTERCEPTED ssize_t pread(int fd, void *bytes, size_t size, off_t offset)
{
    return execute_at_offset(&(struct call){fd, false, .bytes = bytes, size, offset});
}
EXPORT_ALIAS(pread64, pread);

INTERCEPTED ssize_t __pread_chk(int fd, void *bytes, size_t size, off_t offset, size_t buffer_size)
{
    return size <= buffer_size ? pread(fd, bytes, size, offset)
                               : NEXT(__pread_chk)(fd, bytes, size, offset, buffer_size);
}
EXPORT_ALIAS(__pread64_chk, __pread_chk);

INTERCEPTED ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    return execute_at_offset(&(struct call){fd, true, .bytes = (char *)bytes, size, offset});
}
EXPORT_ALIAS(pwrite64, pwrite);

INTERCEPTED ssize_t preadv(int fd, const struct iovec *vector, int length, off_t offset)
{
    return vector ? execute_at_offset(&(struct call){fd, false, vector, length, .offset = offset})
                  : NEXT(preadv)(fd, vector, length, offset);
}
EXPORT_ALIAS(preadv64, preadv);

INTERCEPTED ssize_t pwritev(int fd, const struct iovec *vector, int length, off_t offset)
{
    return vector ? execute_at_offset(&(struct call){fd, true, vector, length, .offset = offset})
                  : NEXT(pwritev)(fd, vector, length, offset);
}
EXPORT_ALIAS(pwritev64, pwritev);

INTERCEPTED ssize_t preadv2(int fd, const struct iovec *vector, int length, off_t offset, int flags)
{
    struct call call = {fd, false, vector, length, .offset = offset, .flags = flags};
    if (!vector || (offset == AT_FILE_OFFSET && !verify_pmfs_fd(fd)))
        return NEXT(preadv2)(fd, vector, length, offset, flags);
    return offset == AT_FILE_OFFSET ? execute_at_file_offset(&call) : execute_at_offset(&call);
}
EXPORT_ALIAS(preadv64v2, preadv2);

INTERCEPTED ssize_t pwritev2(int fd, const struct iovec *vector, int length, off_t offset,
                             int flags)
{
    struct call call = {fd, true, vector, length, .offset = offset, .flags = flags};
    if (!vector || (offset == AT_FILE_OFFSET && !verify_pmfs_fd(fd)))
        return NEXT(pwritev2)(fd, vector, length, offset, flags);
    return offset == AT_FILE_OFFSET ? execute_at_file_offset(&call) : execute_at_offset(&call);
}
EXPORT_ALIAS(pwritev64v2, pwritev2);
