#include "preload/signals/signals.h"

#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "preload/mmap/areas.h"
#include "preload/mmap/faults.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/process/protection_key.h"
#include "preload/process/sections.h"
#include "preload/session/mounts.h"
#include "preload/signals/cancellation.h"
#include "preload/signals/job_control.h"
#include "preload/signals/signal_mask.h"
#include "preload/signals/waits.h"

enum {
    SMALLEST_PAGE_BYTES = 4096
};

typedef void (*signal_handler)(int, siginfo_t *, void *);

static _Atomic signal_handler handlers[NSIG];
/* The kernel keeps the wrapper's SA_SIGINFO when it resets a one-shot handler. */
static _Atomic bool is_one_shot_without_info[NSIG];
static _Atomic bool catches_defaults;
/* The kernel kills a process that faults while it ignores the signal. */
static _Atomic bool is_ignored[NSIG];
/* The flags and mask that the program set with SIG_DFL, while a handler substitutes for that
 * action. */
static struct sigaction default_actions[SIGTTOU + 1];
_Static_assert(SIGTSTP < SIGTTOU && SIGTTIN < SIGTTOU && SIGCONT < SIGTTOU && SIGSEGV < SIGTTOU &&
                   SIGBUS < SIGTTOU,
               "default_actions must have an entry for each substituted signal");

static _Thread_local struct {
    volatile bool defers;
    pool_section section;
    _Atomic uint64_t deferred;
    sigjmp_buf *volatile probe;
    char *volatile handler_frame;
} thread;

static bool is_fault_signal(int number)
{
    return number == SIGSEGV || number == SIGBUS;
}

static bool has_default_substitute(int number)
{
    return is_fault_signal(number) || is_job_control_signal(number);
}

static void terminate_with_signal(int number)
{
    NEXT(sigaction)(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    raise(number);
}

static void end_probe(int number, const siginfo_t *info, const ucontext_t *context)
{
    if (thread.probe && is_fault_signal(number) && info->si_code > 0) {
        NEXT(pthread_sigmask)(SIG_SETMASK, &context->uc_sigmask, NULL);
        siglongjmp(*thread.probe, 1);
    }
}

static bool try_handle_pool_fault(int number, const siginfo_t *info)
{
    return number == SIGBUS && info->si_code > 0 &&
           mounts_handle_fault(info->si_addr, info->si_code);
}

/* Does nothing inside a call, whose locks the daemon may need for the grant. A probe holds no
 * lock. */
static bool try_map_new_pages(int number, const siginfo_t *info)
{
    return (!thread.defers || thread.probe) && faults_try_resolve(number, info);
}

static void defer_signal(int number, siginfo_t *info, ucontext_t *context);

static void handle_default_fault(int number, siginfo_t *info, void *context)
{
    if (try_handle_pool_fault(number, info) || try_map_new_pages(number, info))
        return;
    end_probe(number, info, context);
    if (info->si_code <= 0 && signal_mask_is_blocked_by_program(number)) {
        defer_signal(number, info, context);
        return;
    }
    /* A hardware fault recurs at the same instruction, so a core dump shows the faulting
     * address. */
    NEXT(sigaction)(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    if (info->si_code <= 0)
        raise(number);
}

/* Reinstalls `wrapper` if delivery has reset a one-shot action whose handler has not run. */
static void rearm_one_shot(int number, signal_handler wrapper)
{
    struct sigaction action;
    if (NEXT(sigaction)(number, NULL, &action) == 0 && action.sa_flags & SA_RESETHAND &&
        action.sa_handler == SIG_DFL) {
        action.sa_sigaction = wrapper;
        NEXT(sigaction)(number, &action, NULL);
    }
}

/* Blocks signal `number`, also in `context`, and queues it again with `info`. */
static void defer_signal(int number, siginfo_t *info, ucontext_t *context)
{
    sigset_t signal_set;
    sigemptyset(&signal_set);
    sigaddset(&signal_set, number);
    NEXT(pthread_sigmask)(SIG_BLOCK, &signal_set, NULL);
    sigaddset(&context->uc_sigmask, number);
    if (!signal_mask_is_blocked_by_program(number))
        thread.deferred |= SIGNAL_BIT(number);
    syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), number, info);
}

static void wrap_installed_action(int number);

static void dispatch_signal(int number, siginfo_t *info, void *context, signal_handler wrapper)
{
    if (try_handle_pool_fault(number, info) || try_map_new_pages(number, info)) {
        rearm_one_shot(number, wrapper);
        return;
    }
    if (number == SIGCONT)
        job_control_cancel_stops();
    if (!thread.defers) {
        waits_record_handler();
        signal_mask_invalidate();
        if (has_default_substitute(number) && catches_defaults && !process_is_vfork_child())
            wrap_installed_action(number); /* delivery has reset a one-shot handler to SIG_DFL */
        char *outer_frame = thread.handler_frame;
        thread.handler_frame = __builtin_frame_address(0);
        handlers[number](number, info, context);
        thread.handler_frame = outer_frame;
        signal_mask_invalidate(); /* the handler may have changed the mask in `context` */
        return;
    }
    int saved_errno = errno;
    rearm_one_shot(number, wrapper);
    end_probe(number, info, context);
    /* A synchronous signal cannot be deferred, so the process terminates. The daemon then recovers
     * the file. */
    if (info->si_code > 0 && (is_fault_signal(number) || number == SIGILL || number == SIGFPE ||
                              number == SIGTRAP || number == SIGSYS))
        terminate_with_signal(number);
    else
        defer_signal(number, info, context);
    errno = saved_errno;
}

/* There are two wrappers, so that the installed one records whether the program set SA_SIGINFO. */
static void handle_signal_without_info(int number, siginfo_t *info, void *context)
{
    dispatch_signal(number, info, context, handle_signal_without_info);
}

static void handle_signal_with_info(int number, siginfo_t *info, void *context)
{
    dispatch_signal(number, info, context, handle_signal_with_info);
}

/* Returns whether a program's handler is still running on this thread. A handler that has left by
 * longjmp leaves `handler_frame` set, which the stack pointer reveals. */
static bool detect_running_handler(void)
{
    stack_t alternate_stack;
    char *frame = thread.handler_frame;
    if (sigaltstack(NULL, &alternate_stack) != 0 || alternate_stack.ss_flags & SS_ONSTACK)
        return true;
    bool was_on_alternate_stack =
        (size_t)(frame - (char *)alternate_stack.ss_sp) < alternate_stack.ss_size;
    if (!was_on_alternate_stack && (char *)__builtin_frame_address(0) < frame)
        return true;
    thread.handler_frame = NULL;
    return false;
}

static void end_deferral(void)
{
    atomic_signal_fence(memory_order_seq_cst);
    uint64_t blocked = signal_mask_pop_ordered();
    thread.defers = false;
    atomic_signal_fence(memory_order_seq_cst);
    if (load_relaxed(&thread.deferred))
        blocked |= atomic_exchange(&thread.deferred, 0);
    if (blocked)
        signal_mask_unblock(blocked);
    cancellation_resume();
}

bool signals_defer(void)
{
    if (thread.defers || process_is_filtered() ||
        (thread.handler_frame && detect_running_handler()))
        return false;
    signal_mask_block_ordered();
    thread.defers = true;
    atomic_signal_fence(memory_order_seq_cst);
    cancellation_defer();
    if ((thread.section = pool_section_enter()))
        return true;
    end_deferral();
    return false;
}

void signals_resume(void)
{
    ASSERT(thread.defers && !thread.probe);
    signal_mask_reblock_faults();
    pool_section_leave(thread.section);
    end_deferral();
}

bool signals_are_deferred(void)
{
    return thread.defers;
}

pool_section signals_get_pool_section(void)
{
    ASSERT(thread.defers);
    return thread.section;
}

__attribute__((noinline)) static void touch_pages(uintptr_t address, uintptr_t end,
                                                  bool for_writing)
{
    for (; address < end; address = (address | (SMALLEST_PAGE_BYTES - 1)) + 1) {
        if (for_writing)
            __atomic_fetch_or((volatile char *)address, 0, __ATOMIC_RELAXED);
        else
            (void)*(volatile char *)address;
    }
}

bool signals_are_defaults_caught(void)
{
    return load_relaxed(&catches_defaults);
}

bool signals_are_faults_ignored(void)
{
    return load_relaxed(&is_ignored[SIGSEGV]) || load_relaxed(&is_ignored[SIGBUS]);
}

bool probe_buffer(const void *bytes, size_t size, bool for_writing)
{
    ASSERT(thread.defers);
    if (signals_are_faults_ignored() || !bytes || (uintptr_t)bytes + size < size ||
        mounts_overlap_protected(span_from_buffer(bytes, size)))
        return false;
    signal_mask_unblock_faults();
    sigjmp_buf fault_context;
    volatile uint32_t rights = protection_rights_read();
    if (sigsetjmp(fault_context, false)) {
        protection_rights_write(rights);
        thread.probe = NULL;
        return false;
    }
    thread.probe = &fault_context;
    touch_pages((uintptr_t)bytes, (uintptr_t)bytes + size, for_writing);
    thread.probe = NULL;
    return true;
}

static bool is_default_substitute(signal_handler function)
{
    return function == handle_default_fault || function == job_control_handle_signal;
}

static bool is_wrapper(signal_handler function)
{
    return function == handle_signal_without_info || function == handle_signal_with_info ||
           is_default_substitute(function);
}

static void wrap_action(int number, struct sigaction *action)
{
    ASSERT(number > 0 && number < NSIG);
    is_ignored[number] = action->sa_handler == SIG_IGN;
    if (number >= SIGRTMIN && !is_wrapper(action->sa_sigaction))
        signal_mask_set_ordered(number, action->sa_flags & SA_SIGINFO &&
                                            action->sa_handler != SIG_DFL &&
                                            action->sa_handler != SIG_IGN);
    if (!is_wrapper(action->sa_sigaction))
        is_one_shot_without_info[number] =
            action->sa_flags & SA_RESETHAND && !(action->sa_flags & SA_SIGINFO);
    if (action->sa_handler == SIG_DFL && catches_defaults && is_fault_signal(number)) {
        default_actions[number] = *action;
        action->sa_sigaction = handle_default_fault;
        action->sa_flags = SA_SIGINFO;
    } else if (action->sa_handler == SIG_DFL && catches_defaults && is_job_control_signal(number)) {
        default_actions[number] = *action;
        action->sa_sigaction = job_control_handle_signal;
        action->sa_flags = SA_SIGINFO | SA_RESTART | SA_ONSTACK;
        sigfillset(&action->sa_mask);
    } else if (action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN &&
               !is_wrapper(action->sa_sigaction)) {
        handlers[number] = action->sa_sigaction;
        action->sa_sigaction =
            action->sa_flags & SA_SIGINFO ? handle_signal_with_info : handle_signal_without_info;
        action->sa_flags |= SA_SIGINFO;
    }
}

static void unwrap_action(struct sigaction *action, signal_handler wrapped,
                          bool was_one_shot_without_info)
{
    signal_handler wrapper = action->sa_sigaction;
    if (is_wrapper(wrapper))
        action->sa_sigaction = wrapped;
    if (is_wrapper(wrapper) ? wrapper != handle_signal_with_info : was_one_shot_without_info)
        action->sa_flags &= ~SA_SIGINFO;
}

int signals_set_action(int number, const struct sigaction *action, struct sigaction *old)
{
    if (number <= 0 || number >= NSIG)
        return NEXT(sigaction)(number, action, old);
    struct sigaction old_default = {0};
    if (is_job_control_signal(number))
        job_control_wait_for_stops();
    if (has_default_substitute(number))
        old_default = default_actions[number];
    signal_handler old_handler = handlers[number];
    bool was_one_shot_without_info = is_one_shot_without_info[number];
    struct sigaction wrapped;
    if (action)
        wrapped = *action;
    /* The child of a vfork has actions of its own, but would write to its parent's tables. */
    if (action && !process_is_filtered() && !process_is_vfork_child())
        wrap_action(number, &wrapped);
    int result = NEXT(sigaction)(number, action ? &wrapped : NULL, old);
    if (result == 0 && old && is_default_substitute(old->sa_sigaction))
        *old = old_default;
    else if (result == 0 && old)
        unwrap_action(old, old_handler, was_one_shot_without_info);
    return result;
}

INTERCEPTED int sigaction(int number, const struct sigaction *action, struct sigaction *old)
{
    return signals_set_action(number, action, old);
}

static void wrap_installed_action(int number)
{
    struct sigaction action;
    if (NEXT(sigaction)(number, NULL, &action) != 0)
        return;
    signal_handler old_handler = action.sa_sigaction;
    if (action.sa_handler == SIG_DFL && is_one_shot_without_info[number])
        action.sa_flags &= ~SA_SIGINFO;
    wrap_action(number, &action);
    if (action.sa_sigaction != old_handler)
        NEXT(sigaction)(number, &action, NULL);
}

long signals_set_kernel_action(const long arguments[6])
{
    struct {
        void *handler;
        unsigned long flags;
    } *old = (void *)arguments[2]; /* the start of the structure */
    int number = (int)arguments[0];
    struct sigaction unwrapped;
    bool has_old_action =
        !process_is_filtered() && signals_set_action(number, NULL, &unwrapped) == 0;
    long result = NEXT(syscall)(SYS_rt_sigaction, arguments[0], arguments[1], old, arguments[3]);
    if (result || !has_old_action)
        return result;
    if (old && is_wrapper(old->handler))
        *old = (__typeof__(*old)){unwrapped.sa_handler, (unsigned)unwrapped.sa_flags};
    if (arguments[1] && !process_is_vfork_child())
        wrap_installed_action(number);
    return 0;
}

void signals_catch_defaults(void)
{
    protection_rights_detect();
    catches_defaults = true;
    job_control_wait_for_stops();
    for (int number = 1; number < NSIG; number++)
        if (has_default_substitute(number))
            wrap_installed_action(number);
}

void signals_restore_defaults(void)
{
    if (!catches_defaults)
        return;
    catches_defaults = process_is_vfork_child(); /* the parent of a vfork keeps its own actions */
    job_control_wait_for_stops();
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action;
        /* Without it, a direct mapping could not follow the growth of its file. */
        bool is_needed = number == SIGBUS && areas_may_extend_past_eof();
        if (has_default_substitute(number) && !is_needed &&
            NEXT(sigaction)(number, NULL, &action) == 0 &&
            is_default_substitute(action.sa_sigaction))
            NEXT(sigaction)(number, &default_actions[number], NULL);
    }
}
