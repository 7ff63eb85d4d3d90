/* Decides whether a read must update the access time, by the rules of Linux: at most once in each
 * clock tick, and with relatime only after a change or after a day. */
#pragma once

#include <time.h>

#include "file/file.h"

enum access_times {
    NOATIME,
    RELATIME,
    STRICTATIME,
};

static inline bool access_time_is_due(const struct engine *engine, __int128 accessed_ns,
                                      __int128 changed_ns)
{
    struct timespec tick;
    clock_gettime(CLOCK_REALTIME_COARSE, &tick);
    __int128 age_ns = tick.tv_sec * SECOND_NS + tick.tv_nsec - accessed_ns;
    if (age_ns <= 0 && age_ns > -SECOND_NS)
        return false;
    return engine->shared->access_times == STRICTATIME || changed_ns >= accessed_ns ||
           age_ns >= INT64_C(24) * 60 * 60 * SECOND_NS;
}

/* Decides without reading the inode. If the result is true, the caller must still check the inode's
 * times. */
static inline bool file_may_need_atime_update(const struct engine *engine, const struct file *file)
{
    return engine->shared->access_times &&
           access_time_is_due(engine, load_relaxed(&file->accessed_ns),
                              load_relaxed(&file->written_ns));
}
