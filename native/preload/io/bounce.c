#include "preload/io/bounce.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/signals.h"

#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#define MADV_POPULATE_WRITE 23
#endif

/* Has the kernel copy between the library's buffer `local` and the program's `parts`, so that an
 * invalid part gives an error and no signal. Returns the byte count, or -1. */
static long copy_by_kernel(bool from_parts, const struct iovec *parts, int count,
                           struct iovec local)
{
    return NEXT(syscall)(from_parts ? SYS_process_vm_writev : SYS_process_vm_readv, (long)gettid(),
                         parts, (long)count, &local, 1L, 0L);
}

/* Whether `result` and errno show that a system call is forbidden, as by a container's seccomp
 * filter. */
static bool is_denied(long result)
{
    return result < 0 && (errno == ENOSYS || errno == EPERM || errno == EACCES);
}

/* Validates `parts` with one madvise call for each, where process_vm_readv is forbidden. Always
 * returns false before Linux 5.14. */
static bool populate_parts(const struct iovec *parts, int count, bool for_writing)
{
    for (const struct iovec *part = parts; part < parts + count; part++) {
        size_t head_bytes = (uintptr_t)part->iov_base % (size_t)getpagesize();
        if (madvise((char *)part->iov_base - head_bytes, head_bytes + part->iov_len,
                    for_writing ? MADV_POPULATE_WRITE : MADV_POPULATE_READ) != 0)
            return false;
    }
    return true;
}

static bool copy_parts(bool from_parts, const struct iovec *parts, int count, char *bytes,
                       size_t size)
{
    long copied = copy_by_kernel(from_parts, parts, count, (struct iovec){bytes, size});
    if (!is_denied(copied))
        return copied == (long)size;
    if (!populate_parts(parts, count, !from_parts))
        return false;
    copy_vector(from_parts, &(struct vector_position){parts, 0}, bytes, size);
    return true;
}

static bool probe_vector(const struct iovec *vector, int length)
{
    enum {
        MAX_PAGES = IOV_MAX * sizeof(struct iovec) / PAGE_BYTES + 1
    };
    if (length < 1 || length > IOV_MAX || (uintptr_t)vector > ADDRESS_LIMIT)
        return false;
    struct iovec probes[MAX_PAGES];
    char probed_bytes[MAX_PAGES];
    int count = 0;
    for (uintptr_t address = (uintptr_t)vector; address < (uintptr_t)(vector + length);
         address = (address | (PAGE_BYTES - 1)) + 1)
        probes[count++] = (struct iovec){(void *)address, 1};
    long copied = copy_by_kernel(true, probes, count, (struct iovec){probed_bytes, (size_t)count});
    return copied == count || (is_denied(copied) && populate_parts(probes, count, false));
}

/* Returns the total size of `vector` if the kernel would split it into requests at offsets other
 * than multiples of 1 MiB. Otherwise returns 0. */
static size_t measure_split_vector(const struct iovec *vector, int length)
{
    size_t page_bytes = (size_t)getpagesize(), size = 0, pages = 0, misalignment = 0;
    for (const struct iovec *part = vector; part < vector + length; part++) {
        uintptr_t start = (uintptr_t)part->iov_base;
        if (start > ADDRESS_LIMIT || part->iov_len > ADDRESS_LIMIT / IOV_MAX)
            return 0;
        if (!part->iov_len)
            continue;
        misalignment |= (start | size) % page_bytes;
        pages += DIVIDE_UP(start % page_bytes + part->iov_len, page_bytes);
        size += part->iov_len;
    }
    return misalignment && pages > CLIENT_WRITE_BYTES / page_bytes ? size : 0;
}

bool detect_file_growth(const struct call *call, size_t size)
{
    int saved_errno = errno;
    struct stat status;
    off_t offset = call->uses_file_offset ? lseek(call->fd, 0, SEEK_CUR) : call->offset;
    bool grows = offset >= 0 && fstat(call->fd, &status) == 0 &&
                 (offset > status.st_size || size > (size_t)(status.st_size - offset));
    errno = saved_errno;
    return grows;
}

/* Returns how many of the `size` bytes of a call above 1 MiB to bounce. That is 0 unless `call`
 * writes at an explicit offset and does not append. */
static size_t get_divisible_size(const struct call *call, size_t size)
{
    struct rlimit limit;
    if (!call->is_write || call->offset < 0 || size > (size_t)(INT64_MAX - call->offset) ||
        call->flags & RWF_APPEND || fcntl(call->fd, F_GETFL) & O_APPEND ||
        getrlimit(RLIMIT_FSIZE, &limit) != 0 || limit.rlim_cur <= (rlim_t)call->offset)
        return 0;
    /* A write that reaches the limit is short. One that starts there would raise SIGXFSZ. */
    return MIN(MIN(size, KERNEL_MAX_IO_BYTES), limit.rlim_cur - (rlim_t)call->offset);
}

/* Fills `sliced` with the `size` bytes that follow the first `skip_bytes` of the vector at `part`.
 * Returns the number of entries. */
static int slice_vector(const struct iovec *part, size_t skip_bytes, size_t size,
                        struct iovec *sliced)
{
    int count = 0;
    for (; size; part++) {
        size_t part_offset = MIN(skip_bytes, part->iov_len),
               step_bytes = MIN(part->iov_len - part_offset, size);
        if (step_bytes)
            sliced[count++] = (struct iovec){(char *)part->iov_base + part_offset, step_bytes};
        skip_bytes -= part_offset;
        size -= step_bytes;
    }
    return count;
}

/* Transfers the next `size` bytes of `vector` through `bytes`. If a part is invalid, the program's
 * own parts go to the kernel, which then determines the short count or the error. */
static ssize_t transfer_chunk(const struct call *call, const struct iovec *vector, size_t size,
                              struct buffer *buffer, char *bytes)
{
    int count = slice_vector(vector, call->done, size, buffer->parts);
    ASSERT(count > 0 && count <= IOV_MAX);
    if (call->is_write && !copy_parts(true, buffer->parts, count, bytes, size))
        return call_forward_vector(call, buffer->parts, count);
    ssize_t done = call_forward_vector(call, &(struct iovec){bytes, size}, 1);
    if (call->is_write || done <= 0 || copy_parts(false, buffer->parts, count, bytes, (size_t)done))
        return done;
    if (call->offset == AT_FILE_OFFSET)
        lseek(call->fd, -done, SEEK_CUR);
    return call_forward_vector(call, buffer->parts, count);
}

/* Transfers `vector` up to byte `size`, and stores the call's result in `result`. Returns false,
 * having transferred nothing, if the buffers cannot be allocated. */
static bool transfer_chunks(struct call *call, const struct iovec *vector, size_t size,
                            ssize_t *result)
{
    ASSERT(call->done < size);
    struct buffer *buffer = buffer_acquire();
    /* An append could land between several calls that grow the file. */
    bool is_one_call =
        size > CLIENT_WRITE_BYTES && !call->is_only_writer && detect_file_growth(call, size);
    char *long_buffer =
        is_one_call ? mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
                    : NULL;
    ssize_t done = -1;
    bool has_buffers = buffer && long_buffer != MAP_FAILED;
    for (bool is_complete = has_buffers; is_complete && call->done < size;) {
        size_t chunk_bytes = MIN(size - call->done, is_one_call ? size : CLIENT_WRITE_BYTES);
        done = transfer_chunk(call, vector, chunk_bytes, buffer, long_buffer ?: buffer->bytes);
        call->done += done > 0 ? (size_t)done : 0;
        is_complete = done == (ssize_t)chunk_bytes;
    }
    if (long_buffer && long_buffer != MAP_FAILED)
        munmap(long_buffer, size);
    if (buffer)
        buffer_release(buffer);
    *result = call->done ? (ssize_t)call->done : done;
    return has_buffers;
}

static size_t get_bounce_size(const struct call *call, const struct iovec *vector, int length)
{
    if (call->vector && call->done) /* libc cannot continue a vector from inside a part */
        return call->size;
    if (!probe_pmfs_fd(call->fd) || (call->vector && !probe_vector(vector, length)))
        return 0;
    size_t size = measure_split_vector(vector, length);
    return size > CLIENT_WRITE_BYTES ? get_divisible_size(call, size) : size;
}

bool bounce_try_transfer(struct call *call, ssize_t *result)
{
    ASSERT(call->uses_file_offset || call->offset >= 0);
    struct iovec single_part = {call->bytes, call->size};
    const struct iovec *vector = call->vector ? call->vector : &single_part;
    int error = errno;
    size_t size = get_bounce_size(call, vector, call->vector ? call->vector_length : 1);
    bool is_needed = size > call->done;
    if (is_needed) {
        /* A signal still interrupts the system call, but no handler or cancellation can leak the
         * buffer. */
        bool defers_signals = signals_defer();
        int cancel_state;
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
        is_needed = transfer_chunks(call, vector, size, result);
        error = is_needed && *result < 0 ? errno : error;
        pthread_setcancelstate(cancel_state, NULL);
        if (defers_signals)
            signals_resume();
    }
    errno = error;
    return is_needed;
}
