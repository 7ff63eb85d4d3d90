/* Invalid buffers in programs that block or ignore SIGSEGV, so that a fault would kill them. */
#include "scenario.h"

#include <setjmp.h>
#include <ucontext.h>

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

static sigset_t get_all_signals(void)
{
    sigset_t signals;
    sigfillset(&signals);
    return signals;
}

static void use_bad_buffer(void)
{
    char *volatile bad_buffer = (char *)PAGE;
    sigset_t mask;
    SHOW(pread(fd_a, bad_buffer, 1, 0));
    SHOW(pwrite(fd_a, bad_buffer, 1, 0));
    read_first_byte(fd_a);
    sigprocmask(SIG_BLOCK, NULL, &mask);
    SHOW(sigismember(&mask, SIGSEGV));
    SHOW(sigismember(&mask, SIGBUS));
}

static void unblock_all(void)
{
    sigprocmask(SIG_SETMASK, &(sigset_t){0}, NULL);
    read_first_byte(fd_a);
}

static void *use_bad_buffer_in_thread(void *unused)
{
    use_bad_buffer();
    return unused;
}

static void block_on_return(int number, siginfo_t *info, void *context)
{
    sigaddset(&((ucontext_t *)context)->uc_sigmask, SIGSEGV);
}

SCENARIO(bad_buffer_while_blocked)
{
    sigset_t all_signals = get_all_signals();
    unblock_all();
    pthread_sigmask(SIG_BLOCK, &all_signals, NULL);
    use_bad_buffer();
    pthread_join(start_thread(use_bad_buffer_in_thread, 0), NULL);
    unblock_all();
    sighold(SIGSEGV);
    use_bad_buffer();
    unblock_all();
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all_signals, NULL, 8);
    use_bad_buffer();
    unblock_all();
    sigaction(SIGUSR1, &(struct sigaction){.sa_sigaction = block_on_return, .sa_flags = SA_SIGINFO},
              NULL);
    raise(SIGUSR1);
    use_bad_buffer();
}

SCENARIO(bad_buffer_after_jump_restores_mask)
{
    static sigjmp_buf target;
    static ucontext_t context;
    static volatile bool has_switched;
    sigset_t all_signals = get_all_signals();
    sigprocmask(SIG_BLOCK, &all_signals, NULL);
    if (!sigsetjmp(target, true)) {
        unblock_all();
        siglongjmp(target, 1);
    }
    use_bad_buffer();
    getcontext(&context);
    if (!has_switched) {
        has_switched = true;
        unblock_all();
        setcontext(&context);
    }
    use_bad_buffer();
}

SCENARIO(blocked_fault_signal_stays_pending)
{
    sigset_t signals = get_all_signals();
    read_first_byte(fd_a);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    raise(SIGBUS);
    use_bad_buffer();
    CHECK(sigpending(&signals) == 0 && sigismember(&signals, SIGBUS));
}

SCENARIO(bad_buffer_while_ignored)
{
    read_first_byte(fd_a);
    signal(SIGSEGV, SIG_IGN);
    use_bad_buffer();
    signal(SIGSEGV, SIG_DFL);
    use_bad_buffer();
}

static void do_nothing(int number)
{
}

SCENARIO(bad_buffer_after_one_shot_handler)
{
    read_first_byte(fd_a);
    sysv_signal(SIGSEGV, do_nothing);
    raise(SIGSEGV);
    use_bad_buffer();
}
