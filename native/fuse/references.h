/* The kernel's references to inodes: one for each entry that it is sent, until it sends FORGET.
 *
 * A lookup increments the count and then checks that the inode has a name. Python removes the last
 * name and then reads the count. At least one of the two therefore sees the other's change. */
#pragma once

#include "core/index.h"
#include "restart/blocks.h"

enum {
    REFERENCE_COUNTS_PER_BLOCK = (PAGE_BYTES - BLOCK_HEADER_BYTES) / sizeof(uint64_t) - 1
};

/* A BLOCK_REFERENCES. A restart can leave a count too high, since FORGET is never repeated and
 * other requests can be. pmfs/fuse/worker_policy.py then frees the inode by asking the kernel. */
struct reference_counts {
    uint64_t first_ino;
    _Atomic uint64_t counts[REFERENCE_COUNTS_PER_BLOCK];
};

struct references {
    struct engine *engine;
    struct restart_state *restart_state;
    struct index blocks; /* their addresses, by `first_ino` / REFERENCE_COUNTS_PER_BLOCK */
    int wake_fd;
    /* Removed inodes that the kernel has released, for Python to free. `lock` guards them. */
    struct mutex lock;
    uint32_t *released;
    uint64_t released_count, released_capacity;
};

/* Adopts the counts of the previous daemon. Returns 0 or -ENOMEM. */
int references_restore(struct references *references);
void references_destroy(struct references *references);

/* Adds a reference to `ino`. Returns 1 if it had one before, 0 if not, or -ENOMEM. */
int references_add(struct references *references, uint32_t ino);
/* Drops `count` references, which may be 0. If none remains and `ino` has been removed, queues it
 * for references_take_released and signals `wake_fd`. */
void references_drop(struct references *references, uint32_t ino, uint64_t count);
bool references_has_inode(struct references *references, uint32_t ino);
/* Moves up to `capacity` released inodes to `inos`, and returns their number. */
uint64_t references_take_released(struct references *references, uint32_t *inos, uint64_t capacity);
/* Stores up to `capacity` free inodes that still have references in `inos`. Returns how many exist.
 */
uint64_t references_list_freed(struct references *references, uint32_t *inos, uint64_t capacity);
