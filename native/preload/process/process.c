#include "preload/process/process.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "preload/libc/raw_syscalls.h"
#include "preload/process/sections.h"

extern char __libc_single_threaded __attribute__((weak, visibility("default"))); /* glibc 2.32 */

enum {
    MAX_FORK_POLLS = 10 * 1000 /* a stopped daemon must not block a fork indefinitely */
};

static _Atomic uint64_t last_generation;
static _Thread_local bool has_locked_for_fork;

static struct {
    _Atomic uint64_t generation;
    pid_t pid;
    _Atomic bool is_locked;
} process WIPED_ON_FORK;

bool wipe_on_fork(void *object, uint64_t size_bytes)
{
    return raw_syscall(SYS_madvise, object, size_bytes, (long)MADV_WIPEONFORK) == 0;
}

bool has_limit(int resource)
{
    struct rlimit limit;
    return getrlimit(resource, &limit) != 0 || limit.rlim_cur != RLIM_INFINITY;
}

bool process_is_single_threaded(void)
{
    return &__libc_single_threaded && __libc_single_threaded;
}

void process_begin_generation(void)
{
    if (process_is_filtered())
        return;
    process.pid = getpid();
    process.generation = ++last_generation;
}

int process_get_id(void)
{
    return process.pid;
}

/* A thread that is attaching a mount has descriptors of the pool, which no child may inherit. */
static void lock_before_fork(void)
{
    for (int polls = 0; !(has_locked_for_fork = process_try_lock()); polls++) {
        if (process_is_filtered() || polls == MAX_FORK_POLLS)
            return;
        sleep_between_polls();
    }
}

static void unlock_after_fork(void)
{
    if (has_locked_for_fork)
        process_unlock();
}

struct span process_get_wiped_span(void)
{
    extern char wiped_on_fork_start[], wiped_on_fork_end[]; /* see wiped_on_fork.ld */
    return (struct span){(uintptr_t)wiped_on_fork_start, (uintptr_t)wiped_on_fork_end};
}

bool process_start(void)
{
    struct span span = process_get_wiped_span();
    return pthread_atfork(lock_before_fork, unlock_after_fork, process_unlock) == 0 &&
           wipe_on_fork((void *)span.start, span_get_size(span));
}

uint64_t process_get_generation(void)
{
    return atomic_load_explicit(&process.generation, memory_order_relaxed);
}

void process_advance_generation(void)
{
    if (process.generation)
        process.generation = ++last_generation;
}

void process_disable_fast_path(void)
{
    if (!process_is_vfork_child())
        process.generation = 0;
}

bool process_is_vfork_child(void)
{
    if (!process.pid || !system_call_section_enter())
        return process_is_filtered_vfork_child();
    bool is_vfork_child = process.pid != getpid();
    system_call_section_leave();
    return is_vfork_child;
}

bool process_try_lock(void)
{
    return !atomic_exchange(&process.is_locked, true);
}

void process_unlock(void)
{
    process.is_locked = false;
}

bool process_is_locked(void)
{
    return process.is_locked;
}
