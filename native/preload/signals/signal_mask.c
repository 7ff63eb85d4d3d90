#include "preload/signals/signal_mask.h"

#include <setjmp.h>
#include <signal.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include "core/core.h"
#include "debug/assertions.h"
#include "preload/mmap/areas.h"
#include "preload/mmap/mapping.h"
#include "preload/preload.h"
#include "preload/signals/signals.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

#define FAULT_BITS (SIGNAL_BIT(SIGSEGV) | SIGNAL_BIT(SIGBUS))

__attribute__((noreturn)) void __longjmp_chk(sigjmp_buf target, int value);

static _Atomic uint64_t ordered_bits;

static _Thread_local struct {
    volatile bool has_faults_unblocked;
    /* The kernel stores the previous mask here before it delivers a pending signal. */
    volatile uint64_t program_mask;
    uint64_t blocked_ordered_bits;
} thread;

static void change_mask(int how, uint64_t bits, volatile uint64_t *previous)
{
    NEXT(syscall)(SYS_rt_sigprocmask, (long)how, &bits, previous, sizeof bits);
}

void signal_mask_unblock_faults(void)
{
    ASSERT(signals_are_deferred());
    if (thread.has_faults_unblocked || thread.program_mask & FAULT_BITS)
        return;
    change_mask(SIG_UNBLOCK, FAULT_BITS, &thread.program_mask);
    thread.has_faults_unblocked = !(thread.program_mask & FAULT_BITS);
}

void signal_mask_reblock_faults(void)
{
    ASSERT(signals_are_deferred());
    if (thread.program_mask & FAULT_BITS) {
        change_mask(SIG_BLOCK, thread.program_mask & FAULT_BITS, NULL);
        thread.program_mask = 0;
    }
}

bool signal_mask_is_blocked_by_program(int number)
{
    return thread.program_mask & FAULT_BITS & SIGNAL_BIT(number);
}

void signal_mask_invalidate(void)
{
    thread.has_faults_unblocked = false;
}

void signal_mask_set_ordered(int number, bool is_ordered)
{
    ASSERT(number >= SIGRTMIN && number < NSIG);
    if (is_ordered)
        ordered_bits |= SIGNAL_BIT(number);
    else
        ordered_bits &= ~SIGNAL_BIT(number);
}

void signal_mask_block_ordered(void)
{
    uint64_t bits = load_relaxed(&ordered_bits), previous = 0;
    if (bits) {
        change_mask(SIG_BLOCK, bits, &previous);
        thread.blocked_ordered_bits |= bits & ~previous;
    }
}

uint64_t signal_mask_pop_ordered(void)
{
    uint64_t bits = thread.blocked_ordered_bits;
    thread.blocked_ordered_bits = 0;
    return bits;
}

void signal_mask_unblock(uint64_t bits)
{
    change_mask(SIG_UNBLOCK, bits, NULL);
}

void signal_mask_block_all(sigset_t *previous)
{
    sigset_t all_signals;
    sigfillset(&all_signals);
    NEXT(pthread_sigmask)(SIG_BLOCK, &all_signals, previous);
}

void signal_mask_restore(const sigset_t *previous)
{
    NEXT(pthread_sigmask)(SIG_SETMASK, previous, NULL);
}

/* Returns the set to pass to libc: `signals`, or `copy` without SIGBUS. A direct mapping needs
 * SIGBUS in order to grow, and many programs block every signal in their workers. */
static const sigset_t *prepare_mask(int how, const sigset_t *signals, sigset_t *copy)
{
    if (!signals || how == SIG_UNBLOCK)
        return signals;
    if (mapping_is_always_direct() || areas_may_extend_past_eof()) {
        *copy = *signals;
        sigdelset(copy, SIGBUS);
        signals = copy;
    }
    if (sigismember(signals, SIGSEGV) || sigismember(signals, SIGBUS))
        signal_mask_invalidate();
    return signals;
}

INTERCEPTED int pthread_sigmask(int how, const sigset_t *signals, sigset_t *old)
{
    return NEXT(pthread_sigmask)(how, prepare_mask(how, signals, &(sigset_t){0}), old);
}

INTERCEPTED int sigprocmask(int how, const sigset_t *signals, sigset_t *old)
{
    return NEXT(sigprocmask)(how, prepare_mask(how, signals, &(sigset_t){0}), old);
}

#define DEFINE_MASK_CHANGE(name, parameters, arguments)                                            \
    INTERCEPTED int name parameters                                                                \
    {                                                                                              \
        signal_mask_invalidate();                                                                  \
        int result = NEXT(name) arguments;                                                         \
        signal_mask_invalidate(); /* swapcontext returns with the mask that it has saved */        \
        return result;                                                                             \
    }

DEFINE_MASK_CHANGE(sigblock, (int mask), (mask))
DEFINE_MASK_CHANGE(sigsetmask, (int mask), (mask))
DEFINE_MASK_CHANGE(sighold, (int number), (number))
DEFINE_MASK_CHANGE(setcontext, (const ucontext_t *context), (context))
DEFINE_MASK_CHANGE(swapcontext, (ucontext_t * old, const ucontext_t *context), (old, context))

#define DEFINE_JUMP(name)                                                                          \
    INTERCEPTED void name(sigjmp_buf target, int value)                                            \
    {                                                                                              \
        if (target->__mask_was_saved)                                                              \
            signal_mask_invalidate();                                                              \
        NEXT(name)(target, value);                                                                 \
        __builtin_unreachable();                                                                   \
    }

DEFINE_JUMP(siglongjmp)
DEFINE_JUMP(longjmp)
DEFINE_JUMP(__longjmp_chk)
