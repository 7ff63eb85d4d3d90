/* The Linux AIO contexts that the program has created through libc. Each is a real kernel context,
 * whose ring has one producer at a time:
 *
 *                 context_reserve_slot, context_try_reap
 *     kernel  ------------------------------------------->  library
 *             <-------------------------------------------
 *                 context_begin_kernel_call
 *
 * 1. While the library is the producer, the kernel has no request of the context in progress, and
 *    no thread has entered the kernel for it through libc. Reapers sleep on a futex instead.
 * 2. The library can neither wake nor exclude a thread that reaps without libc, by reading the ring
 *    or by a raw system call. So it becomes the producer only if the process has one thread, or if
 *    the program has called io_getevents through libc and has consumed no event in another way.
 * 3. The kernel does not count the library's events, so the library limits the number of requests
 *    to the capacity of the ring.
 * 4. The kernel can become the producer only once both tails are equal (see ring.h), and making
 *    them so would disturb a thread that is reading the ring. Where there may be one, the library
 *    remains the producer, and waits for the kernel to execute the request in another context.
 * 5. io_getevents makes both tails equal when it empties the ring. So a request that is then
 *    submitted without libc completes normally, and its event makes the kernel the producer.
 *
 * A child of a fork has no contexts, as in the kernel. */
#pragma once

#include "clients/fallback.h"
#include "preload/aio/ring.h"

/* A reference to a context. Each function checks that the context still has this `id`, since
 * another thread can destroy it. */
struct context_reference {
    struct context *context;
    aio_context_t id;
};

bool contexts_start(void);
/* Registers the context `id` that io_setup has returned. Returns false if it cannot. */
bool context_add(aio_context_t id);
/* Fills `reference`. Returns false unless `id` is registered. */
bool context_find(aio_context_t id, struct context_reference *reference);
/* Each makes the kernel the producer permanently, and unregisters the context. */
void context_remove(struct context_reference reference);
void contexts_remove_all(void);

/* The next four functions need deferred signals. */

/* Reserves a slot for the event of a request on a mount. Returns FALLBACK_NONE, or the reason why
 * the request must be submitted to the kernel, which is FALLBACK_NO_RESOURCES for a full ring. */
enum fallback context_reserve_slot(struct context_reference reference);
/* Appends `event` in a reserved slot, and increments the eventfd `event_fd` unless it is -1. */
void context_post_event(struct context_reference reference, const struct io_event *event,
                        int event_fd);
void context_cancel_reservation(struct context_reference reference);

struct reap_request {
    long min_count, max_count;
    struct io_event *events;
    uint32_t wakeup_count;      /* set with REAP_MUST_WAIT, for context_wait */
    bool follows_kernel_reaper; /* likewise; the wait is for another thread's system call */
};
enum {
    REAP_MUST_WAIT = -1,
    REAP_NEEDS_KERNEL = -2,
};
/* Moves at least `request->min_count` events to `request->events`, and returns their number. If it
 * returns REAP_MUST_WAIT, context_wait must follow. */
long context_try_reap(struct context_reference reference, struct reap_request *request);

/* Sleeps until the context may have changed, a signal handler has run, or at most for
 * `timeout_ns`. */
void context_wait(struct context_reference reference, const struct reap_request *request,
                  int64_t timeout_ns);

struct kernel_call {
    long request_count;
    bool may_be_slow; /* a request is not on a mount, so it may never complete */
    bool may_be_synchronous;
    bool is_reap;
    bool awaits_several_events;
    bool is_registered;
};
enum kernel_call_mode {
    /* The kernel is the producer, and `request_count` is reduced to the number of free slots. */
    KERNEL_CALL_DIRECT,
    /* The library remains the producer, and has reserved a slot for the first request. */
    KERNEL_CALL_SYNCHRONOUS,
    KERNEL_CALL_NO_SLOT,
};
/* These two bracket io_submit or io_getevents. The second follows only KERNEL_CALL_DIRECT, and
 * `result` is that of the system call. `call->may_be_synchronous` needs deferred signals. */
enum kernel_call_mode context_begin_kernel_call(struct context_reference reference,
                                                struct kernel_call *call);
void context_end_kernel_call(struct context_reference reference, const struct kernel_call *call,
                             long result);
