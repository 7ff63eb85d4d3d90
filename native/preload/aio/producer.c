/* Chooses the producer of a context's ring, and counts the slots; see contexts.h. */
#include <linux/futex.h>

#include "debug/assertions.h"
#include "preload/aio/context_state.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/process/sections.h"
#include "preload/signals/interruptions.h"
#include "preload/signals/signals.h"

enum {
    BACKOFF_REQUEST_COUNT = 1024,
    MAX_DRAIN_POLLS = 10 * 1000,
    MAX_FOLLOWER_WAIT_NS = 10 * 1000 * 1000,
};

static void sleep_unlocked(struct context *context)
{
    unlock_context(context);
    sleep_between_polls();
    lock_context(context);
}

static void wake_sleepers(struct context *context)
{
    if (!load_relaxed(&context->sleeper_count))
        return;
    context->wakeup_count++;
    raw_syscall(SYS_futex, &context->wakeup_count, (long)FUTEX_WAKE_PRIVATE, (long)WAKE_ALL);
}

bool context_check_reapers(struct context_state *state)
{
    state->has_other_reaper |= !state->kernel_reap_count &&
                               load_relaxed(&state->ring.header->head) != state->expected_head;
    return state->has_libc_reaper && !state->has_other_reaper;
}

/* Returns whether the program submits requests only through libc, as far as is known. If it does
 * not, the kernel's tail is unknown, and the kernel remains the producer. */
static bool check_submitters(struct context *context)
{
    struct context_state *state = &context->state;
    struct ring *ring = &state->ring;
    uint32_t max_tail = state->is_library_producer ? ring->observed_tail : ring->kernel_tail;
    if (!state->kernel_submit_count && !state->reserved_count &&
        ring_detect_extra_events(ring, max_tail)) {
        state->has_other_submitter = true;
        state->is_library_producer = state->has_posted = false;
        wake_sleepers(context);
    }
    return !state->has_other_submitter;
}

void context_make_kernel_producer(struct context *context)
{
    struct context_state *state = &context->state;
    while (state->reserved_count)
        sleep_unlocked(context);
    if (!state->is_library_producer)
        return;
    if (contexts_have_one_thread())
        ring_advance_kernel_tail(&state->ring);
    ring_move_events(&state->ring);
    state->expected_head = state->ring.header->head;
    state->is_library_producer = false;
    wake_sleepers(context);
}

/* Returns FALLBACK_NONE if the library may append events, or else the reason why it may not. */
static enum fallback choose_producer(struct context *context)
{
    struct context_state *state = &context->state;
    if (!check_submitters(context))
        return FALLBACK_AIO_BYPASS;
    bool is_safe = context_check_reapers(state) || contexts_have_one_thread();
    /* Moving the events would disturb a reaper that does not use libc. So the producer changes only
     * while the tails are equal, which recurs with each cycle of the ring. */
    if (!context_has_kernel_calls(state) && !state->reserved_count &&
        ring_has_equal_tails(&state->ring)) {
        bool may_produce = is_safe && !state->backoff_count;
        if (state->is_library_producer && !may_produce)
            wake_sleepers(context);
        state->is_library_producer = may_produce;
        state->has_slow_requests = state->backoff_count;
    }
    if (state->is_library_producer && !context_has_kernel_calls(state))
        return FALLBACK_NONE;
    return is_safe ? FALLBACK_AIO_PENDING : FALLBACK_AIO_BYPASS;
}

static uint32_t count_free_slots(const struct context_state *state)
{
    const struct ring *ring = &state->ring;
    uint32_t end = state->is_library_producer ? ring_get_tail(ring) : ring->kernel_tail;
    uint32_t used_count = ring_count_slots(ring, end) + state->reserved_count;
    return ring->slot_count - 1 - MIN(used_count, ring->slot_count - 1);
}

/* A program that keeps its queue full always has requests in the kernel, so this waits for those
 * that are on a mount. */
static enum fallback drain_and_choose_producer(struct context_reference reference)
{
    struct context_state *state = &reference.context->state;
    for (int polls = 0; context_is_registered(reference); polls++) {
        state->has_mount_requests = true;
        state->has_slow_requests |= polls == MAX_DRAIN_POLLS;
        enum fallback fallback = choose_producer(reference.context);
        if (fallback != FALLBACK_AIO_PENDING || context_has_kernel_calls(state) ||
            state->has_slow_requests)
            return fallback;
        sleep_unlocked(reference.context);
    }
    return FALLBACK_ARGUMENTS;
}

enum fallback context_reserve_slot(struct context_reference reference)
{
    ASSERT(signals_are_deferred());
    struct context_state *state = lock_context(reference.context);
    state->backoff_count -= state->backoff_count > 0;
    enum fallback fallback = drain_and_choose_producer(reference);
    if (!fallback && !count_free_slots(state))
        fallback = FALLBACK_NO_RESOURCES;
    state->reserved_count += !fallback;
    unlock_context(reference.context);
    return fallback;
}

void context_post_event(struct context_reference reference, const struct io_event *event,
                        int event_fd)
{
    struct context_state *state = lock_context(reference.context);
    ASSERT(state->is_library_producer && state->reserved_count);
    state->reserved_count--;
    state->has_posted = true;
    ring_push_event(&state->ring, event);
    /* Under the lock, since a thread that has reaped the event may close `event_fd`. */
    if (event_fd >= 0)
        raw_syscall(SYS_write, (long)event_fd, &(uint64_t){1}, sizeof(uint64_t));
    wake_sleepers(reference.context);
    unlock_context(reference.context);
}

void context_cancel_reservation(struct context_reference reference)
{
    lock_context(reference.context)->reserved_count--;
    unlock_context(reference.context);
}

/* Several reapers would keep the kernel the producer forever, since one of them would always be in
 * it. So a reaper does not enter the kernel while another one there takes the next event. That one
 * may never return, as after a longjmp, so this wait is not repeated once it has timed out. */
static bool should_follow_kernel_reaper(const struct context *context,
                                        const struct reap_request *request)
{
    bool has_timed_out =
        request->follows_kernel_reaper && request->wakeup_count == context->wakeup_count;
    return context->state.kernel_reap_count && !context->state.has_batch_reaper &&
           request->min_count && !has_timed_out;
}

static long prepare_wait(struct context *context, struct reap_request *request,
                         bool follows_kernel_reaper)
{
    request->follows_kernel_reaper = follows_kernel_reaper;
    request->wakeup_count = context->wakeup_count;
    context->sleeper_count++;
    return REAP_MUST_WAIT;
}

/* Makes both tails equal, if that is cheap or a request has needed it. The caller is io_getevents,
 * which also changes the head in the kernel, so no other thread can be reading the ring. */
static void rewind_ring(struct context_state *state)
{
    bool is_empty = !ring_count_slots(&state->ring, ring_get_tail(&state->ring));
    if (state->reserved_count || !(is_empty || state->synchronous_count))
        return;
    ring_move_events(&state->ring);
    if (state->synchronous_count > 1) /* they could have overlapped */
        state->backoff_count = BACKOFF_REQUEST_COUNT;
    state->synchronous_count = 0;
}

static long reap_locked(struct context *context, struct reap_request *request)
{
    struct context_state *state = &context->state;
    state->has_libc_reaper = true;
    if (!state->has_mount_requests || request->min_count >= state->ring.slot_count)
        return REAP_NEEDS_KERNEL;
    enum fallback fallback = choose_producer(context);
    if (fallback == FALLBACK_AIO_PENDING && should_follow_kernel_reaper(context, request))
        return prepare_wait(context, request, true);
    if (fallback)
        return REAP_NEEDS_KERNEL;
    long count = ring_count_slots(&state->ring, ring_get_tail(&state->ring));
    count = MIN(count, request->max_count);
    if (count < request->min_count) /* only another thread could append the remaining events */
        return contexts_have_one_thread() ? REAP_NEEDS_KERNEL
                                          : prepare_wait(context, request, false);
    if (count && !probe_buffer(request->events, (size_t)count * sizeof *request->events, true))
        return REAP_NEEDS_KERNEL;
    ring_pop_events(&state->ring, request->events, (uint32_t)count);
    if (count)
        rewind_ring(state);
    state->expected_head = load_relaxed(&state->ring.header->head);
    return count;
}

long context_try_reap(struct context_reference reference, struct reap_request *request)
{
    ASSERT(signals_are_deferred());
    lock_context(reference.context);
    long result = context_is_registered(reference) ? reap_locked(reference.context, request)
                                                   : REAP_NEEDS_KERNEL;
    unlock_context(reference.context);
    return result;
}

/* With a timeout, the futex call is not restarted after a handler that has SA_RESTART. */
void context_wait(struct context_reference reference, const struct reap_request *request,
                  int64_t timeout_ns)
{
    if (request->follows_kernel_reaper)
        timeout_ns = MIN(timeout_ns, MAX_FOLLOWER_WAIT_NS);
    struct timespec timeout = {timeout_ns / SECOND_NS, timeout_ns % SECOND_NS};
    if (timeout_ns)
        raw_syscall(SYS_futex, &reference.context->wakeup_count, (long)FUTEX_WAIT_PRIVATE,
                    (long)request->wakeup_count, &timeout);
    reference.context->sleeper_count--;
}

static uint32_t *get_call_count(struct context_state *state, const struct kernel_call *call)
{
    return call->is_reap ? &state->kernel_reap_count : &state->kernel_submit_count;
}

/* Returns whether make_kernel_producer could move events while another thread reads the ring. A
 * program does not read it while one of its threads is in io_getevents; see rewind_ring. */
static bool may_disturb_reader(const struct context *context)
{
    const struct context_state *state = &context->state;
    return state->is_library_producer && !contexts_have_one_thread() && !context->sleeper_count &&
           !context_has_kernel_calls(state) &&
           (state->reserved_count || !ring_has_equal_tails(&state->ring));
}

static enum kernel_call_mode register_kernel_call(struct context_reference reference,
                                                  struct kernel_call *call)
{
    struct context_state *state = &reference.context->state;
    check_submitters(reference.context);
    context_check_reapers(state);
    if (!call->is_reap && state->has_posted && !count_free_slots(state))
        return KERNEL_CALL_NO_SLOT;
    if (call->may_be_synchronous && may_disturb_reader(reference.context)) {
        state->reserved_count++;
        state->synchronous_count++;
        return KERNEL_CALL_SYNCHRONOUS;
    }
    call->is_registered = true;
    state->has_libc_reaper |= call->is_reap;
    state->has_batch_reaper |= call->awaits_several_events;
    ++*get_call_count(state, call);
    context_make_kernel_producer(reference.context);
    if (!context_is_registered(reference)) /* removed while the mutex was released */
        return KERNEL_CALL_DIRECT;
    long max_count = state->has_posted ? count_free_slots(state) : state->ring.slot_count;
    call->request_count = MIN(call->request_count, max_count);
    state->has_slow_requests |= call->may_be_slow;
    state->ring.kernel_tail =
        ring_advance_index(&state->ring, state->ring.kernel_tail, (uint32_t)call->request_count);
    return KERNEL_CALL_DIRECT;
}

enum kernel_call_mode context_begin_kernel_call(struct context_reference reference,
                                                struct kernel_call *call)
{
    struct interruptions interruptions;
    if (!interruptions_defer(&interruptions))
        return KERNEL_CALL_DIRECT;
    lock_context(reference.context);
    enum kernel_call_mode mode = context_is_registered(reference)
                                     ? register_kernel_call(reference, call)
                                     : KERNEL_CALL_DIRECT;
    unlock_context(reference.context);
    interruptions_allow(&interruptions);
    return mode;
}

void context_end_kernel_call(struct context_reference reference, const struct kernel_call *call,
                             long result)
{
    struct interruptions interruptions;
    if (!call->is_registered || !interruptions_defer(&interruptions))
        return;
    struct context_state *state = lock_context(reference.context);
    struct ring *ring = &state->ring;
    if (!--*get_call_count(state, call) && call->is_reap)
        wake_sleepers(reference.context);
    if (context_is_registered(reference) && call->is_reap) {
        state->expected_head = ring->header->head;
    } else if (context_is_registered(reference)) {
        uint32_t rejected_count = (uint32_t)(call->request_count - MAX(result, 0));
        ring->kernel_tail =
            ring_advance_index(ring, ring->kernel_tail, ring->slot_count - rejected_count);
    }
    unlock_context(reference.context);
    interruptions_allow(&interruptions);
}
