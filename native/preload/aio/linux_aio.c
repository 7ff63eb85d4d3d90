#include "preload/aio/linux_aio.h"

#include "preload/fd/descriptions.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/libc/user_memory.h"
#include "preload/preload.h"
#include "preload/signals/signals.h"
#include "preload/signals/waits.h"

enum {
    TIMEOUT_ARGUMENT = 4,
    SIGNAL_MASK_ARGUMENT = 5,
};

#define MAX_TIMEOUT_SECONDS (INT64_MAX / SECOND_NS / 2)

static long forward_syscall(long number, const long args[6])
{
    return raw_syscall(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}

static long set_up_context(const long arguments[6])
{
    long result = forward_syscall(SYS_io_setup, arguments);
    /* The requests of an unregistered context would use the kernel's cached file sizes. */
    if (!result && !context_add(*(aio_context_t *)arguments[1]))
        descriptions_disable();
    return result;
}

OUT_OF_LINE static long reap_through_kernel(struct context_reference context, long number,
                                            const long arguments[6])
{
    struct kernel_call call = {.is_reap = true, .awaits_several_events = arguments[1] > 1};
    context_begin_kernel_call(context, &call);
    long result = forward_syscall(number, arguments);
    context_end_kernel_call(context, &call, result);
    return result;
}

/* Converts `timeout`, which may be NULL. Returns false if it is unreadable or not normalized. */
static bool read_timeout(const struct timespec *timeout, int64_t *timeout_ns)
{
    *timeout_ns = MAX_TIMEOUT_SECONDS * SECOND_NS;
    if (!timeout)
        return true;
    if (!probe_argument(timeout, sizeof *timeout) || timeout->tv_sec < 0 ||
        (uint64_t)timeout->tv_nsec >= SECOND_NS)
        return false;
    *timeout_ns = MIN(timeout->tv_sec, MAX_TIMEOUT_SECONDS) * SECOND_NS + timeout->tv_nsec;
    return true;
}

/* Returns whether the call replaces the signal mask, which a futex cannot do atomically, or has an
 * unreadable argument for it. */
static bool probe_signal_mask(long number, const long arguments[6])
{
    const struct {
        const void *mask;
        size_t size;
    } *argument = (const void *)arguments[SIGNAL_MASK_ARGUMENT];
    return number == SYS_io_pgetevents && argument &&
           (!probe_argument(argument, sizeof *argument) || argument->mask);
}

/* Like context_try_reap. The timeout in `arguments` is converted into `timeout_ns`, unless that is
 * set already. */
static long try_reap(struct context_reference context, struct reap_request *request, long number,
                     const long arguments[6], int64_t *timeout_ns)
{
    if (!signals_defer())
        return REAP_NEEDS_KERNEL;
    bool is_valid =
        *timeout_ns >= 0 ||
        (!probe_signal_mask(number, arguments) &&
         read_timeout((const struct timespec *)arguments[TIMEOUT_ARGUMENT], timeout_ns));
    if (is_valid && !*timeout_ns)
        request->min_count = 0;
    long result = is_valid ? context_try_reap(context, request) : REAP_NEEDS_KERNEL;
    signals_resume();
    return result;
}

/* Executes io_getevents or io_pgetevents. */
FLATTENED static long reap_events(struct context_reference context, long number, const long args[6])
{
    struct reap_request request = {args[1], args[2], .events = (struct io_event *)args[3]};
    if (request.min_count < 0 || request.min_count > request.max_count)
        return forward_syscall(number, args);
    unsigned handler_count = waits_count_handlers();
    int64_t remaining_ns = -1, deadline_ns = 0;
    bool is_interrupted = false;
    long result;
    while ((result = try_reap(context, &request, number, args, &remaining_ns)) == REAP_MUST_WAIT) {
        deadline_ns = deadline_ns ?: monotonic_ns() + remaining_ns;
        context_wait(context, &request, handler_count == waits_count_handlers() ? remaining_ns : 0);
        is_interrupted = handler_count != waits_count_handlers();
        remaining_ns = deadline_ns - monotonic_ns();
        remaining_ns = is_interrupted ? 0 : MAX(remaining_ns, 0);
    }
    if (result == REAP_NEEDS_KERNEL) {
        struct timespec remaining_time = {remaining_ns / SECOND_NS, remaining_ns % SECOND_NS};
        long timeout_address = deadline_ns ? (long)&remaining_time : args[TIMEOUT_ARGUMENT];
        result = reap_through_kernel(
            context, number,
            (long[6]){args[0], args[1], args[2], args[3], timeout_address, args[5]});
    }
    return !result && is_interrupted ? -EINTR : result;
}

static long dispatch_syscall(long number, const long arguments[6])
{
    struct context_reference context;
    if (number == SYS_io_setup)
        return set_up_context(arguments);
    if (!context_find((aio_context_t)arguments[0], &context))
        return forward_syscall(number, arguments);
    switch (number) {
    case SYS_io_submit:
        return arguments[1] > 0
                   ? submit_requests(context, arguments[1], (struct iocb **)arguments[2])
                   : forward_syscall(number, arguments);
    case SYS_io_getevents:
    case SYS_io_pgetevents:
        return reap_events(context, number, arguments);
    default:
        context_remove(context);
        return forward_syscall(number, arguments);
    }
}

long execute_aio_syscall(long number, const long arguments[6])
{
    int saved_errno = errno;
    long result = dispatch_syscall(number, arguments);
    errno = result < 0 ? (int)-result : saved_errno;
    return MAX(result, -1);
}
