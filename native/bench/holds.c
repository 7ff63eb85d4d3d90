#include "bench/holds.h"

#include "file/cache.h"

#include <stdlib.h>

enum {
    HOLDS_BETWEEN_CLOCKS = 256
};

int holds_run(struct loop *loop)
{
    unsigned random = (unsigned)loop->start_ns + (unsigned)(uintptr_t)loop;
    uint64_t count = 0;
    int64_t started_ns, now_ns;
    while ((started_ns = now_ns = monotonic_ns()) < loop->start_ns)
        cpu_relax();
    for (; now_ns - started_ns < loop->duration_ns; now_ns = monotonic_ns()) {
        for (uint64_t end = count + HOLDS_BETWEEN_CLOCKS; count < end; count++) {
            uint64_t ino = loop->first_block + (uint64_t)rand_r(&random) % loop->block_count;
            int64_t handle = file_acquire(loop->engine, (uint32_t)ino);
            if (handle < 0)
                return (int)handle;
            file_release(loop->engine, (uint64_t)handle);
        }
    }
    loop->operations = count;
    loop->elapsed_ns = now_ns - started_ns;
    return 0;
}

void holds_use_one_lock(struct engine *engine)
{
    cache_use_one_lock(engine);
}
