/* The directories that the kernel has open. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* A BLOCK_DIRECTORY, whose handle is the FUSE handle. A listing omits the names from `end_cookie`
 * on, which were created during it, since it might otherwise never end. */
struct open_directory {
    uint64_t opener; /* the `unique` of the OPENDIR */
    uint64_t end_cookie;
    uint32_t ino;
    bool shows_snapshots;
};
