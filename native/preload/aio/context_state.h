/* The state of a context, which contexts.c registers and producer.c changes. */
#pragma once

#include "core/core.h"
#include "preload/aio/contexts.h"
#include "sync/futex.h"

/* Protected by the context's mutex, and zeroed for each new context. */
struct context_state {
    struct ring ring;
    uint32_t expected_head; /* the head after the last io_getevents through libc */
    uint32_t reserved_count;
    uint32_t kernel_submit_count, kernel_reap_count; /* the system calls in progress */
    uint32_t synchronous_count; /* the KERNEL_CALL_SYNCHRONOUS results since the last rewind */
    uint32_t backoff_count;     /* so many further requests on a mount go to the kernel */
    bool is_library_producer;
    bool has_mount_requests; /* context_reserve_slot has been called */
    bool has_posted;
    bool has_slow_requests; /* the kernel may have requests that are not worth waiting for */
    bool has_libc_reaper, has_other_reaper, has_other_submitter;
    bool has_batch_reaper; /* a thread has waited in the kernel for more than one event */
};

struct context {
    _Alignas(CACHE_LINE) struct mutex mutex;
    _Atomic uint32_t wakeup_count; /* a futex */
    _Atomic uint32_t sleeper_count;
    struct context_state state;
};

static inline struct context_state *lock_context(struct context *context)
{
    mutex_lock_in_process(&context->mutex);
    return &context->state;
}

static inline void unlock_context(struct context *context)
{
    mutex_unlock(&context->mutex);
}

static inline bool context_has_kernel_calls(const struct context_state *state)
{
    return state->kernel_submit_count || state->kernel_reap_count;
}

bool contexts_have_one_thread(void);
bool context_is_registered(struct context_reference reference);
/* Returns whether the program consumes the events only through libc, as far as is known. */
bool context_check_reapers(struct context_state *state);
/* Unless the process has one thread, the caller must have incremented a count of kernel calls,
 * which prevents new reservations. */
void context_make_kernel_producer(struct context *context);
