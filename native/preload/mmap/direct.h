/* The memory system calls, applied to direct mappings. Each needs the lock of the area table,
 * exclusively if it changes an area, and returns the system call's result or a negative errno.
 *
 * A DAX device is mapped in granules of 2 MiB, so an area there has padding at its ends, and a
 * granule stays mapped until the last of its pages is unmapped. */
#pragma once

#include "preload/mmap/grants.h"

/* Maps `area`, whose `start` is 0 and whose `end` is its length. On failure the caller must unmap
 * the anchor. */
long direct_mmap(struct area *area, uintptr_t address, int flags,
                 enum kernel_mappers kernel_mappers);
/* Executes an mmap with MAP_FIXED that is not direct, and that replaces areas in `span`. */
long direct_mmap_over(struct span span, int protection, int flags, int fd, uint64_t offset);
long direct_munmap(struct span span);
long direct_mprotect(struct span span, int protection);
long direct_mremap(struct span old, uint64_t size, int flags, uintptr_t target);
/* Makes the system call `number`, which is madvise or one of the mlock family. If it succeeds, sets
 * or clears `setting` in the areas of `span`. */
long direct_change_setting(struct span span, long number, long argument, enum area_setting setting,
                           bool is_set);
/* Implements MADV_REMOVE by zeroing, since the kernel would apply it to the pool's own file. */
long direct_remove_contents(struct span span);

enum msync_method {
    MSYNC_BY_KERNEL,
    MSYNC_BY_FLUSHING,
    MSYNC_BY_EXCLUSIVE_FLUSHING, /* needs the exclusive lock, since it lifts PROT_NONE temporarily
                                  */
};

/* Returns -EIO if `span` has a writable area whose pool has been removed. */
long direct_check_pools(struct span span);
enum msync_method direct_get_msync_method(struct span span);
long direct_msync(struct span span, int flags);
