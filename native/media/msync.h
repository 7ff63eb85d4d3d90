/* Pools in the page cache of a disk. */
#pragma once

#include "media/media.h"

/* Writes back every store that was made to the pool before the call, by any thread or process.
 * A failure is left in the media, where every caller that shared the sync finds it. */
void msync_pool(struct media *media);
/* Call these around each store, which keeps it from reading page by page or dirtying other pages.
 * `dirtied_before` is the result of msync_begin_store. */
uint64_t msync_begin_store(const struct media *media, uint32_t replica, uint64_t offset,
                           uint64_t size);
void msync_end_store(struct media *media, uint32_t replica, uint64_t offset, uint64_t size,
                     uint64_t dirtied_before);
/* Records the errno of a failed fence. */
void media_fail(struct media *media, int error);

/* msync(2) with MS_SYNC of the pages that overlap the `size` bytes at `address`. */
int msync_range(void *address, uint64_t size);
