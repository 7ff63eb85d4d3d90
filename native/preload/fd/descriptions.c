#include "preload/fd/descriptions.h"

#include <fcntl.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "preload/fd/size_lease.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/process/sections.h"
#include "preload/session/lease_requests.h"

enum {
    DESCRIPTOR_COUNT = 1 << 16,
    INHERITANCE_BITS = 16,
};

/* The inheritance state has a field for each `enum inheritance` that counts its calls in progress.
 * The bits above them count all calls that have started. */
#define ONE_INHERITANCE_CALL (UINT64_C(1) << 2 * INHERITANCE_BITS)

/* Zeroed in the child of a fork, where every inherited descriptor is shared. */
static struct {
    _Atomic uint64_t inheritance_state;
    _Atomic int fd_limit; /* above every descriptor that has had a record */
    struct private_description *_Atomic by_fd[DESCRIPTOR_COUNT];
    struct private_description records[DESCRIPTOR_COUNT];
} table WIPED_ON_FORK;

const char any_description_lock;

static _Atomic bool is_disabled;
static _Thread_local char thread_identity;

static bool is_owned_by_caller(const struct private_description *description)
{
    return load_relaxed(&description->owner) == &thread_identity;
}

static void begin_fork(void)
{
    descriptions_begin_inheritance(INHERITS_ALL);
}

static void end_fork(void)
{
    descriptions_end_inheritance(INHERITS_ALL);
}

bool descriptions_start(void)
{
    return pthread_atfork(begin_fork, end_fork, NULL) == 0;
}

static struct private_description *find_record(int fd)
{
    return (unsigned)fd < DESCRIPTOR_COUNT ? load_acquire(&table.by_fd[fd]) : NULL;
}

bool description_is_private(int fd)
{
    const struct private_description *description = find_record(fd);
    return description && !description->is_shared;
}

bool description_has_size_lease(int fd)
{
    const struct private_description *description = find_record(fd);
    return description && description->has_size_lease;
}

bool description_has_stream(int fd)
{
    const struct private_description *description = find_record(fd);
    return description && description->has_stream;
}

static bool lock_record(struct private_description *description, struct description_lock *lock,
                        bool waits)
{
    lock->is_nested = is_owned_by_caller(description);
    if (!lock->is_nested) {
        if (!interruptions_defer(&lock->interruptions))
            return false;
        if (waits) {
            mutex_lock_in_process(&description->mutex);
        } else if (!mutex_try_lock(&description->mutex)) {
            interruptions_allow(&lock->interruptions);
            return false;
        }
        ASSERT(!load_relaxed(&description->owner));
        store_relaxed(&description->owner, &thread_identity);
        held_locks_add(&any_description_lock);
    }
    lock->description = description;
    return true;
}

void description_unlock(struct description_lock *lock)
{
    struct private_description *description = lock->description;
    lock->description = NULL;
    if (!description || lock->is_nested)
        return;
    ASSERT(is_owned_by_caller(description));
    held_locks_remove(&any_description_lock);
    store_relaxed(&description->owner, NULL);
    mutex_unlock(&description->mutex);
    interruptions_allow(&lock->interruptions);
}

void description_release_size_lease(int fd, const struct description_lock *lock)
{
    ASSERT(!lock->description || is_owned_by_caller(lock->description));
    if (!lock->description || !lock->description->has_size_lease)
        return;
    send_lease_action(fd, LEASE_RELEASE_SIZE);
    /* In the child of a vfork `fd` may be another file, so the parent repeats the request. */
    if (!process_is_vfork_child())
        lock->description->has_size_lease = false;
}

static bool lock_if_private(int fd, struct description_lock *lock, bool waits)
{
    lock->description = NULL;
    for (;;) {
        struct private_description *description = find_record(fd);
        if (!description || (description->is_shared && !description->has_size_lease) ||
            !lock_record(description, lock, waits))
            return false;
        if (find_record(fd) == description && !description->is_shared)
            return true;
        bool is_current = find_record(fd) == description;
        if (is_current)
            description_release_size_lease(fd, lock);
        description_unlock(lock);
        if (is_current)
            return false;
    }
}

bool description_lock(int fd, struct description_lock *lock)
{
    return lock_if_private(fd, lock, true);
}

bool description_try_lock(int fd, struct description_lock *lock)
{
    return lock_if_private(fd, lock, false);
}

OUT_OF_LINE void description_share(int fd)
{
    struct description_lock lock;
    if (!description_lock(fd, &lock))
        return;
    description_release_size_lease(fd, &lock);
    lock.description->is_shared = true;
    description_unlock(&lock);
}

static void share_inherited(enum inheritance inheritance)
{
    int saved_errno = errno;
    for (int fd = 0; fd < table.fd_limit && !process_is_filtered(); fd++)
        if (find_record(fd) && (inheritance == INHERITS_ALL || NEXT(fcntl)(fd, F_GETFD) == 0))
            description_share(fd);
    errno = saved_errno;
}

void descriptions_disable(void)
{
    /* The child of a vfork opens only shared descriptions. */
    if (process_is_vfork_child() || !atomic_exchange(&is_disabled, true))
        share_inherited(INHERITS_ALL);
}

void descriptions_release_size_leases(void)
{
    for (int fd = 0; fd < table.fd_limit; fd++)
        update_kernel_size(fd);
}

static uint64_t get_call_unit(enum inheritance inheritance)
{
    return UINT64_C(1) << INHERITANCE_BITS * inheritance;
}

static bool is_in_progress(uint64_t state, enum inheritance inheritance)
{
    return (uint16_t)(state >> INHERITANCE_BITS * inheritance);
}

void descriptions_begin_inheritance(enum inheritance inheritance)
{
    table.inheritance_state += ONE_INHERITANCE_CALL + get_call_unit(inheritance);
    share_inherited(inheritance);
}

void descriptions_end_inheritance(enum inheritance inheritance)
{
    if (is_in_progress(table.inheritance_state, inheritance)) /* false in the child of a fork */
        table.inheritance_state -= get_call_unit(inheritance);
}

uint64_t descriptions_get_inheritance_state(void)
{
    return table.inheritance_state;
}

static void set_record(int fd, struct private_description *description)
{
    ASSERT((unsigned)fd < DESCRIPTOR_COUNT);
    struct private_description *previous = atomic_exchange(&table.by_fd[fd], description);
    if (previous)
        previous->fd_count--;
}

/* Either a concurrent share_inherited finds the record, or this function finds its state. */
static void attach_record(int fd, struct private_description *description, uint64_t previous_state)
{
    if (fd <= STDERR_FILENO)
        description->has_stream = true;
    for (int limit = table.fd_limit;
         limit <= fd && !atomic_compare_exchange_weak(&table.fd_limit, &limit, fd + 1);)
        ;
    set_record(fd, description);
    /* The next user may be stdio, whose appends start at the kernel's size. */
    bool has_stream_appends = description->has_stream && description->has_size_lease &&
                              NEXT(fcntl)(fd, F_GETFL) & O_APPEND;
    uint64_t state = table.inheritance_state;
    if (is_disabled || has_stream_appends || state != previous_state ||
        is_in_progress(state, INHERITS_ALL) ||
        (is_in_progress(state, INHERITS_WITHOUT_CLOEXEC) && NEXT(fcntl)(fd, F_GETFD) == 0))
        description_share(fd);
}

static bool can_record(int fd)
{
    return (unsigned)fd < DESCRIPTOR_COUNT && process_get_generation() && !process_is_vfork_child();
}

/* Terminates because `fd` has no record, which leaves more records than descriptors. */
static struct private_description *allocate_record(int fd)
{
    for (int index = fd;; index = (index + 1) % DESCRIPTOR_COUNT) {
        struct private_description *description = &table.records[index];
        if (!description->fd_count &&
            atomic_compare_exchange_strong(&description->fd_count, &(uint32_t){0}, 1)) {
            description->is_shared = description->has_size_lease = false;
            description->has_stream = false;
            return description;
        }
    }
}

int description_record_open(int fd, int flags, uint64_t inheritance_state)
{
    description_remove(fd);
    if (!(flags & O_PATH) && (flags & O_TMPFILE) != O_DIRECTORY && !process_uses_io_uring() &&
        can_record(fd))
        attach_record(fd, allocate_record(fd), inheritance_state);
    return fd;
}

int description_record_stream(int fd, uint64_t inheritance_state)
{
    struct private_description *description =
        find_record(description_record_open(fd, 0, inheritance_state));
    if (description)
        description->has_stream = true;
    return fd;
}

int description_record_duplicate(int fd, int source_fd, uint64_t inheritance_state)
{
    if (fd < 0 || fd == source_fd)
        return fd;
    struct private_description *description = find_record(source_fd);
    if (description && can_record(fd)) {
        description->fd_count++;
        attach_record(fd, description, inheritance_state);
    } else {
        description_share(source_fd);
        description_remove(fd);
    }
    return fd;
}

int description_remove(int fd)
{
    if (find_record(fd) && !process_is_vfork_child())
        set_record(fd, NULL);
    return fd;
}

void descriptions_remove_range(unsigned first, unsigned last)
{
    if (first >= (unsigned)table.fd_limit || process_is_vfork_child())
        return;
    for (int fd = (int)first; fd < table.fd_limit && (unsigned)fd <= last; fd++) {
        description_share(fd);
        description_remove(fd);
    }
}
