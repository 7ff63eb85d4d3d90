#include "preload/signals/job_control.h"

#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "preload/preload.h"
#include "preload/process/process.h"
#include "preload/process/sections.h"
#include "preload/signals/signals.h"
#include "preload/signals/waits.h"

enum {
    /* Raising a stop signal discards a pending SIGCONT, so one that arrives between the last check
     * and the raise is lost. This delay lets a SIGCONT that closely follows its stop signal arrive
     * first. */
    GRACE_NS = 2 * 1000 * 1000,
};

static struct {
    _Atomic uint32_t stopping_thread_count;
    _Atomic uint32_t continue_count;
    atomic_flag is_action_replaced;
} process WIPED_ON_FORK;

static _Thread_local struct {
    volatile bool is_in_call;
    volatile int deferred_signal;
    volatile uint32_t continue_count;
} thread;

bool is_job_control_signal(int number)
{
    return number == SIGTSTP || number == SIGTTIN || number == SIGTTOU || number == SIGCONT;
}

static bool detect_continue(uint32_t continue_count)
{
    sigset_t pending;
    return (sigpending(&pending) == 0 && sigismember(&pending, SIGCONT)) ||
           process.continue_count != continue_count;
}

/* Stops the process with signal `number`, unless a SIGCONT has arrived since `continue_count` was
 * read. All signals must be blocked. */
static void take_default_action(int number, uint32_t continue_count)
{
    ASSERT(is_job_control_signal(number) && number != SIGCONT);
    struct sigaction old_action, concurrent_action;
    sigset_t signal_set;
    sigemptyset(&signal_set);
    sigaddset(&signal_set, number);
    long pid = getpid(), tid = gettid();
    NEXT(sigaction)(number, &(struct sigaction){.sa_handler = SIG_DFL}, &old_action);
    if (!detect_continue(continue_count)) {
        NEXT(syscall)(SYS_tgkill, pid, tid, number);
        pthread_sigmask(SIG_UNBLOCK, &signal_set, NULL);
        pthread_sigmask(SIG_BLOCK, &signal_set, NULL);
        job_control_cancel_stops(); /* cancels the stop signals that other threads received earlier
                                     */
    }
    NEXT(sigaction)(number, &old_action, &concurrent_action);
    if (concurrent_action.sa_handler != SIG_DFL)
        NEXT(sigaction)(number, &concurrent_action, NULL);
}

static void stop_process(int number, uint32_t continue_count)
{
    ASSERT(!thread.is_in_call);
    process.stopping_thread_count++;
    NEXT(syscall)(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &(struct timespec){0, GRACE_NS}, NULL);
    while (mounts_have_active_calls() || atomic_flag_test_and_set(&process.is_action_replaced))
        sleep_between_polls();
    if (!detect_continue(continue_count))
        take_default_action(number, continue_count);
    atomic_flag_clear(&process.is_action_replaced);
    process.stopping_thread_count--;
}

void job_control_handle_signal(int number, siginfo_t *info __attribute__((unused)),
                               void *context __attribute__((unused)))
{
    uint32_t continue_count = process.continue_count;
    int saved_errno = errno;
    if (number == SIGCONT) {
        job_control_cancel_stops();
    } else if (thread.is_in_call) {
        thread.continue_count = continue_count;
        thread.deferred_signal = number;
    } else if (process_is_vfork_child()) {
        take_default_action(number, continue_count);
    } else {
        stop_process(number, continue_count);
    }
    waits_record_job_control();
    errno = saved_errno;
}

void job_control_cancel_stops(void)
{
    process.continue_count++;
}

void job_control_wait_for_stops(void)
{
    while (process.stopping_thread_count)
        sleep_between_polls();
}

bool job_control_defer(struct client_thread *client_thread)
{
    ASSERT(signals_are_deferred() && !thread.is_in_call);
    thread.is_in_call = true;
    atomic_store(&client_thread->active_generation, process_get_generation());
    if (!atomic_load(&process.stopping_thread_count))
        return true;
    job_control_resume(client_thread);
    return false;
}

__attribute__((noinline)) static void execute_deferred_stop(void)
{
    sigset_t all_signals, old_mask;
    sigfillset(&all_signals);
    pthread_sigmask(SIG_SETMASK, &all_signals, &old_mask);
    stop_process(thread.deferred_signal, thread.continue_count);
    thread.deferred_signal = 0;
    pthread_sigmask(SIG_SETMASK, &old_mask, NULL);
}

void job_control_resume(struct client_thread *client_thread)
{
    ASSERT(thread.is_in_call);
    store_release(&client_thread->active_generation, 0);
    atomic_signal_fence(memory_order_seq_cst);
    thread.is_in_call = false;
    if (thread.deferred_signal)
        execute_deferred_stop();
}
