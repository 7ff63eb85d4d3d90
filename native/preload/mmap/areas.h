/* The table of this process's direct mappings. Like a virtual memory area of the kernel, an entry
 * is a range of addresses with one protection, and a call on a part of an area splits it. */
#pragma once

#include "fuse/lease_protocol.h"
#include "preload/libc/span.h"

#include <signal.h>
#include <sys/types.h>

enum {
    MAPPING_KEY_BYTES = 16
};

/* The state that all areas from one call of mmap have in common. */
struct mapping_source {
    /* A PROT_NONE kernel mapping of one page of the file. Like any mapping, it keeps the file open
     * and so preserves its flock. */
    void *anchor;
    size_t *area_count;  /* NULL until its first area is in the table */
    uint64_t fork_count; /* of the process, before the first grant */
    /* The daemon's secret for this mapping, which authorizes later grants. It is all zeros before
     * the first grant. */
    uint8_t key[MAPPING_KEY_BYTES];
    uid_t daemon_uid;
    dev_t device;
    uint32_t ino;
    int flags;              /* the program's mmap flags, applied to each mapping of the pool */
    uint32_t granule_bytes; /* the pool is mapped in multiples of this */
    bool may_write;
    bool is_dax_device;
    char daemon_address[DAEMON_ADDRESS_BYTES];
};

/* The settings of madvise and mlock that each later grant must restore. */
enum area_setting {
    AREA_DONT_FORK = 1,
    AREA_DONT_DUMP = 2,
    AREA_LOCKED = 4,
};

struct area {
    uintptr_t start, end;
    uint64_t offset;
    uint64_t valid_end; /* the file offset from which an access gives SIGBUS */
    int protection;
    bool is_granted_writes;
    uint8_t settings;
    struct mapping_source source;
};

static inline struct span area_get_span(const struct area *area)
{
    return (struct span){area->start, area->end};
}

static inline uint64_t area_get_offset(const struct area *area, uintptr_t address)
{
    return area->offset + (address - area->start);
}

static inline uint64_t area_get_end_offset(const struct area *area)
{
    return area_get_offset(area, area->end);
}

/* Returns the address from which an access gives SIGBUS. It may lie beyond the end of `area`. */
static inline uintptr_t area_get_fault_address(const struct area *area)
{
    return area->start + (MAX(area->valid_end, area->offset) - area->offset);
}

enum areas_lock_state {
    AREAS_UNLOCKED,
    AREAS_LOCKED_SHARED,
    AREAS_LOCKED_EXCLUSIVE,
};

/* The thread's state before areas_lock. No handler and no cancellation can interrupt the lock's
 * owner, so a fault handler can take the lock. */
struct areas_guard {
    sigset_t signals;
    int cancel_state, saved_errno;
    enum areas_lock_state previous_state;
    bool is_exclusive;
    bool blocks_signals; /* false only under a seccomp filter */
};

void areas_start(void);
/* Locks the table. Changes require `is_exclusive`. areas_unlock restores errno from `guard`. */
void areas_lock(struct areas_guard *guard, bool is_exclusive);
void areas_unlock(const struct areas_guard *guard);
/* Both describe the calling thread. */
bool areas_are_locked(void);
bool areas_are_locked_exclusive(void);

/* Maps `size` bytes of `fd`, or anonymous memory if `fd` is negative, far from the program's
 * mappings, since the program may reuse a range that it has just unmapped. Returns the address or a
 * negative errno. */
long map_library_memory(uint64_t size, int protection, int fd);

/* These four predicates need no lock. */
bool areas_may_overlap(struct span span);
bool areas_exist(void);
/* Whether an area may extend past the end of its file. */
bool areas_may_extend_past_eof(void);
/* Whether inode `ino` of some mount may have an area. */
bool areas_may_include(uint32_t ino);

/* Returns a count that changes with each child that gets a copy of the areas. Needs no lock. */
uint64_t areas_get_fork_count(void);
/* Must be called before and after creating such a child by any other means than fork(3). */
void areas_record_fork(void);

/* Returns a count that is incremented at each exclusive unlock. The rest of this file needs the
 * lock. */
uint64_t areas_get_version(void);
/* Returns the first area that overlaps `span`, or NULL. The pointer is valid until the next
 * change. */
struct area *areas_find(struct span span);
#define for_each_area(area, from, to)                                                              \
    for (struct area *area = areas_find((struct span){from, to}); area;                            \
         area = areas_find((struct span){area->end, to}))

/* Allocates the entries that one system call can add, so that the changes below cannot fail.
 * Returns false if memory is exhausted. */
bool areas_reserve_capacity(void);
/* Inserts a copy of `area`, and removes whatever overlaps it. */
void areas_insert(const struct area *area);
/* Removes `span` from the table. Returns whether that has removed the last area of a source, whose
 * anchor is then unmapped. */
bool areas_remove(struct span span);
/* Records that an area extends past the end of its file. */
void areas_record_past_eof(void);
/* Splits the areas that cross either end of `span`. */
void areas_split(struct span span);
/* Merges contiguous areas with equal attributes, within and next to `span`. */
void areas_merge(struct span span);
