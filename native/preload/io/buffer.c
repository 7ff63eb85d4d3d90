#include "preload/io/buffer.h"

#include "debug/assertions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/process/process.h"

#include <sys/resource.h>

enum {
    IDLE_BUFFER_COUNT = 64
};

/* A thread always uses the same entry, so few threads share one. */
static struct {
    _Alignas(CACHE_LINE) struct buffer *_Atomic buffer;
} idle_buffers[IDLE_BUFFER_COUNT];

static struct buffer *_Atomic *get_own_entry(void)
{
    static _Atomic uint32_t thread_count;
    static _Thread_local struct buffer *_Atomic *entry;
    if (!entry)
        entry = &idle_buffers[thread_count++ % IDLE_BUFFER_COUNT].buffer;
    return entry;
}

static void unmap_buffer(struct buffer *buffer)
{
    int saved_errno = errno;
    if (buffer)
        raw_syscall(SYS_munmap, buffer, sizeof *buffer);
    errno = saved_errno;
}

struct buffer *buffer_acquire(void)
{
    struct buffer *buffer = atomic_exchange(get_own_entry(), NULL);
    if (buffer)
        return buffer;
    long address =
        raw_mmap(0, sizeof *buffer, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (address < 0)
        return NULL;
    buffer = (struct buffer *)address;
    buffer->is_temporary = has_limit(RLIMIT_AS) || has_limit(RLIMIT_DATA);
    return buffer;
}

void buffer_release(struct buffer *buffer)
{
    ASSERT(buffer);
    unmap_buffer(buffer->is_temporary ? buffer : atomic_exchange(get_own_entry(), buffer));
}

void buffers_unmap_idle(void)
{
    for (int i = 0; i < IDLE_BUFFER_COUNT; i++)
        unmap_buffer(atomic_exchange(&idle_buffers[i].buffer, NULL));
}

/* Advances `position` to a part that has bytes left, which must exist. Returns their number. */
static size_t skip_finished_parts(struct vector_position *position)
{
    while (position->part_offset == position->part->iov_len)
        *position = (struct vector_position){position->part + 1, 0};
    return position->part->iov_len - position->part_offset;
}

char *vector_take_contiguous(struct vector_position *position, size_t size)
{
    if (skip_finished_parts(position) < size)
        return NULL;
    char *bytes = (char *)position->part->iov_base + position->part_offset;
    position->part_offset += size;
    return bytes;
}

void copy_vector(bool gathers, struct vector_position *position, char *bytes, size_t size)
{
    while (size) {
        size_t part_bytes = skip_finished_parts(position), step_bytes = MIN(size, part_bytes);
        char *part_start = vector_take_contiguous(position, step_bytes);
        memcpy(gathers ? bytes : part_start, gathers ? part_start : bytes, step_bytes);
        bytes += step_bytes;
        size -= step_bytes;
    }
}
