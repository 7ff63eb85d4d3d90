#include "bench/loop.h"

#include "core/core.h"

#include <stdlib.h>
#include <unistd.h>

enum {
    /* The clock is read after about this many bytes, unless latencies are recorded. */
    BYTES_BETWEEN_CLOCKS = 256 << 10,
};

/* Not through the persist_ macros, whose sites are for the crash explorer. */
static int64_t write_bare(const struct loop *loop, const char *bytes, uint64_t offset,
                          uint64_t count)
{
    uint64_t span = loop->block_count * loop->block_bytes;
    uint64_t entries = loop->first_block * loop->block_bytes + span;
    media_store(loop->media, "", offset, bytes, loop->block_bytes);
    media_fence(loop->media, "");
    media_store(loop->media, "", entries + count * sizeof(union entry) % span, bytes,
                sizeof(union entry));
    return media_fence(loop->media, "") ? -EIO : (int64_t)loop->block_bytes;
}

static int64_t run_operation(const struct loop *loop, char *bytes, uint64_t offset, uint64_t count)
{
    uint64_t size = loop->block_bytes;
    bool writes = count % 4 < loop->writes_in_four;
    if (loop->kind == LOOP_ENGINE)
        return writes ? file_write(loop->engine, loop->handle, bytes, size, offset)
                      : file_read(loop->engine, loop->handle, bytes, size, offset);
    if (loop->kind == LOOP_LIMIT)
        return write_bare(loop, bytes, offset, count);
    if (loop->kind == LOOP_LOCK) {
        int error = bare_lock_touch(loop->lock, offset, size, writes);
        return error ? error : (int64_t)size;
    }
    ssize_t done = writes ? pwrite((int)loop->handle, bytes, size, (off_t)offset)
                          : pread((int)loop->handle, bytes, size, (off_t)offset);
    return done < 0 ? -errno : done;
}

static uint64_t choose_below(uint64_t *state, uint64_t bound)
{
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (*state >> 32) * bound >> 32;
}

static int run_operations(struct loop *loop, char *bytes)
{
    uint64_t random = (uint64_t)loop->start_ns + (uintptr_t)loop, count = 0, next = 0;
    uint64_t stride = loop->latencies_ns ? 1 : DIVIDE_UP(BYTES_BETWEEN_CLOCKS, loop->block_bytes);
    int64_t started_ns, now_ns;
    while ((started_ns = now_ns = monotonic_ns()) < loop->start_ns)
        cpu_relax();
    while (count < loop->max_operations && now_ns - started_ns < loop->duration_ns) {
        for (uint64_t end = MIN(count + stride, loop->max_operations); count < end; count++) {
            uint64_t block = loop->is_random ? choose_below(&random, loop->block_count) : next;
            next = next + 1 < loop->block_count ? next + 1 : 0;
            int64_t done =
                run_operation(loop, bytes, (loop->first_block + block) * loop->block_bytes, count);
            if (done != (int64_t)loop->block_bytes)
                return done < 0 ? (int)done : -EIO;
        }
        int64_t before_ns = now_ns;
        now_ns = monotonic_ns();
        if (loop->latencies_ns)
            loop->latencies_ns[count - 1] = (uint32_t)MIN(now_ns - before_ns, UINT32_MAX);
    }
    loop->operations = count;
    loop->elapsed_ns = now_ns - started_ns;
    return 0;
}

int loop_run(struct loop *loop)
{
    char *bytes;
    int error = -posix_memalign((void **)&bytes, PAGE_BYTES, loop->block_bytes);
    if (error)
        return error;
    memset(bytes, 0x5a, loop->block_bytes);
    error = run_operations(loop, bytes);
    free(bytes);
    return error;
}
