/* copy_file_range. If a copy starts or ends inside a page that holds other bytes of the target, the
 * daemon has the kernel splice it (see fuse/handlers/copy.c), in requests that can mix two
 * versions of the source. A copy that cannot share pages is therefore one atomic read and one
 * atomic write. */
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "media/format.h"
#include "preload/fd/size_lease.h"
#include "preload/io/buffer.h"
#include "preload/preload.h"
#include "preload/session/lease_requests.h"

struct copy_end {
    int fd;
    off_t *offset_argument; /* NULL for the file offset */
    off_t offset;
};

static void load_offset(struct copy_end *end)
{
    end->offset = end->offset_argument ? *end->offset_argument : lseek(end->fd, 0, SEEK_CUR);
}

static void advance_offset(const struct copy_end *end, ssize_t size)
{
    if (end->offset_argument)
        *end->offset_argument = end->offset + size;
    else
        lseek(end->fd, end->offset + size, SEEK_SET);
}

/* Loads the offsets of `source` and `target`. Returns whether a copy of `size` bytes must go
 * through a buffer. */
static bool plan_buffered_copy(struct copy_end *source, struct copy_end *target, size_t size)
{
    load_offset(source);
    load_offset(target);
    off_t head_bytes = target->offset % PAGE_BYTES;
    bool is_congruent = source->offset % PAGE_BYTES == head_bytes;
    struct stat source_status, target_status;
    if ((is_congruent && !head_bytes) || fstat(source->fd, &source_status) ||
        fstat(target->fd, &target_status))
        return false;
    /* The kernel rejects overlapping ranges, after it has shortened the copy to the source's
     * end. */
    bool may_overlap = source_status.st_ino == target_status.st_ino &&
                       (size_t)imaxabs(source->offset - target->offset) < size;
    return source_status.st_dev == target_status.st_dev && !may_overlap &&
           (!is_congruent || target->offset - head_bytes < target_status.st_size);
}

static ssize_t copy_through_buffer(const struct copy_end *source, const struct copy_end *target,
                                   struct buffer *buffer, size_t size)
{
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    ssize_t result =
        pread(source->fd, buffer->bytes, MIN(size, sizeof buffer->bytes), source->offset);
    if (result > 0)
        result = pwrite(target->fd, buffer->bytes, (size_t)result, target->offset);
    if (result > 0) {
        advance_offset(source, result);
        advance_offset(target, result);
    }
    buffer_release(buffer);
    pthread_setcancelstate(cancel_state, NULL);
    return result;
}

INTERCEPTED ssize_t copy_file_range(int source_fd, off_t *source_offset, int target_fd,
                                    off_t *target_offset, size_t size, unsigned flags)
{
    struct copy_end source = {source_fd, source_offset, 0}, target = {target_fd, target_offset, 0};
    int saved_errno = errno;
    bool is_eligible = size > PAGE_BYTES && size <= SSIZE_MAX && probe_pmfs_fd(target_fd);
    /* A copy of 0 bytes has the kernel check the other arguments. */
    if (is_eligible &&
        NEXT(copy_file_range)(source_fd, source_offset, target_fd, target_offset, 0, flags))
        return -1;
    struct buffer *buffer =
        is_eligible && plan_buffered_copy(&source, &target, size) ? buffer_acquire() : NULL;
    errno = saved_errno;
    if (buffer)
        return copy_through_buffer(&source, &target, buffer, size);
    update_kernel_size(source_fd);
    return NEXT(copy_file_range)(source_fd, source_offset, target_fd, target_offset, size, flags);
}
