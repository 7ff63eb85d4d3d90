/* Tracks which open file descriptions are private to this process.
 *
 * A description is private from its `open` through libc until it is shared: inherited by another
 * process, sent over a socket, mapped, or given to code whose system calls the library does not
 * intercept, such as stdio. Sharing is permanent, and a descriptor without a record is shared.
 *
 * 1. Only a private description has its file offset used in the process. Its lock then takes the
 *    role of the kernel's f_pos_lock.
 * 2. Only a private description holds a size lease, which lets clients grow the file without the
 *    kernel (see native/coherence). The lease is acquired and released under the lock.
 * 3. Sharing takes the lock and releases the lease first, so the new user finds the kernel's offset
 *    and size correct.
 *
 * All functions are async-signal-safe and preserve errno. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "preload/signals/interruptions.h"
#include "sync/futex.h"

struct private_description {
    struct mutex mutex;
    _Atomic uint32_t fd_count;
    void *_Atomic owner; /* identifies the thread that holds `mutex` */
    _Atomic bool is_shared;
    _Atomic bool has_size_lease;
    _Atomic bool has_stream; /* was opened by stdio, or has had descriptor 0, 1 or 2 */
};

/* While a lock is held, signal handlers and cancellation are deferred. Locks are recursive. */
struct description_lock {
    struct private_description *description; /* NULL if nothing is held */
    bool is_nested;
    struct interruptions interruptions;
};

bool descriptions_start(void);

/* These three read the record of `fd`. The result may be outdated unless the caller holds the
 * lock. */
bool description_is_private(int fd);
bool description_has_size_lease(int fd);
bool description_has_stream(int fd);

/* Returns false, holding nothing, unless `fd` is private. description_unlock accepts both cases. */
bool description_lock(int fd, struct description_lock *lock);
/* Like description_lock, but also returns false if another thread holds the lock. */
bool description_try_lock(int fd, struct description_lock *lock);
void description_unlock(struct description_lock *lock);
/* For ASSERT only: whether the calling thread holds the lock of any description. */
extern const char any_description_lock;
#define description_lock_is_held() held_locks_contains(&any_description_lock)
/* Stops growth by clients and updates the kernel's size, if `lock` is held and has a size lease. */
void description_release_size_lease(int fd, const struct description_lock *lock);

/* Marks the description of `fd` as shared, after releasing its size lease. */
void description_share(int fd);
/* Shares every description, including those that are opened later. */
void descriptions_disable(void);
void descriptions_release_size_leases(void);

enum inheritance {
    INHERITS_WITHOUT_CLOEXEC, /* exec and posix_spawn */
    INHERITS_ALL,             /* fork */
};
/* These bracket a call that passes descriptors to another program or process. */
void descriptions_begin_inheritance(enum inheritance inheritance);
void descriptions_end_inheritance(enum inheritance inheritance);
/* Read before a call that creates a descriptor, to detect that another thread forks meanwhile. */
uint64_t descriptions_get_inheritance_state(void);

/* Each records the result `fd` of a call and returns it. A negative `fd` is ignored. */
int description_record_open(int fd, int flags, uint64_t inheritance_state);
int description_record_stream(int fd, uint64_t inheritance_state);
int description_record_duplicate(int fd, int source_fd, uint64_t inheritance_state);
/* Removes the record of `fd`, which has been closed or was created as a shared descriptor. */
int description_remove(int fd);
/* Shares and removes the descriptors from `first` to `last`, before libc closes them itself. */
void descriptions_remove_range(unsigned first, unsigned last);
