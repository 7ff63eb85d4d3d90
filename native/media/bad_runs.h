/* The list of the runs of pages that have failed since the pool was opened.
 *
 * A daemon shares it with its clients. No function takes a lock, since a client may be stopped at
 * any instruction, and all are async-signal-safe. faults.h declares those that Python calls. */
#pragma once

#include "media/media.h"

struct span {
    uint64_t offset, size;
};

static inline uint32_t count_bad_runs(const struct media *media)
{
    return media->faults ? __atomic_load_n(&media->faults->run_count, __ATOMIC_ACQUIRE) : 0;
}

/* Lists `span` as bad in each replica of `replica_mask`. Returns false if the list is full and has
 * no run to extend; its last run then marks every page as lost. */
bool add_bad_run(struct media *media, uint32_t replica_mask, struct span span);

/* Marks the run at `index` as repaired. */
void clear_bad_run(struct media *media, uint32_t index);
