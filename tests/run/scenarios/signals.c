/* Signal handlers that interrupt a series of writes, and the transparency of the preload library's
 * wrappers around handlers. */
#include "scenario.h"

#include <setjmp.h>
#include <stdatomic.h>
#include <sys/time.h>

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

sighandler_t bsd_signal(int signal_number, sighandler_t handler);

enum {
    SIGNAL_COUNT = 300
};

static atomic_int handled_count;

static void install_handler(int signal_number, void *handler, int flags)
{
    CHECK(sigaction(signal_number, &(struct sigaction){.sa_handler = handler, .sa_flags = flags},
                    0) == 0);
}

static void set_alarm(int delay_us)
{
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = delay_us}, 0) == 0);
}

/* Each alarm is set after the previous one was handled, so a lost signal makes the loop hang. */
static void write_under_alarms(void)
{
    fill_page(fd_a, 0, 'x');
    for (int previous_count; (previous_count = handled_count) < SIGNAL_COUNT;) {
        set_alarm(20 + previous_count % 50);
        do
            fill_page(fd_a, 0, 'x');
        while (handled_count == previous_count);
    }
    fill_page(fd_a, 0, 'x');
}

static void use_same_page(int signal_number)
{
    read_uniform_page(fd_a, 0);
    fill_page(fd_a, 0, 'h');
    handled_count++;
}

SCENARIO(handler_io)
{
    install_handler(SIGALRM, use_same_page, 0);
    write_under_alarms();
}

SCENARIO(handler_io_by_signal)
{
    signal(SIGALRM, use_same_page);
    write_under_alarms();
}

SCENARIO(handler_io_by_bsd_signal)
{
    bsd_signal(SIGALRM, use_same_page);
    write_under_alarms();
}

SCENARIO(handler_io_by_sigset)
{
    sigset(SIGALRM, use_same_page);
    write_under_alarms();
}

SCENARIO(handler_io_by_syscall)
{
    void *action[4]; /* the kernel's structure, whose first member is the handler */
    signal(SIGALRM, _exit);
    CHECK(syscall(SYS_rt_sigaction, SIGALRM, NULL, action, 8) == 0 && action[0] == _exit);
    action[0] = use_same_page;
    CHECK(syscall(SYS_rt_sigaction, SIGALRM, action, NULL, 8) == 0);
    write_under_alarms();
}

static void *reinstall_handler(void *unused)
{
    sigset_t all_signals;
    sigfillset(&all_signals);
    pthread_sigmask(SIG_BLOCK, &all_signals, NULL);
    while (handled_count < SIGNAL_COUNT)
        signal(SIGALRM, use_same_page);
    return unused;
}

SCENARIO(handler_io_while_reinstalled)
{
    signal(SIGALRM, use_same_page);
    start_thread(reinstall_handler, 0);
    write_under_alarms();
}

static void handle_one_shot_signal(int signal_number)
{
    struct sigaction action;
    CHECK(sigaction(signal_number, NULL, &action) == 0 && action.sa_handler == SIG_DFL);
    install_handler(signal_number, handle_one_shot_signal, SA_RESETHAND | SA_NODEFER);
    use_same_page(signal_number);
}

SCENARIO(one_shot_handler)
{
    install_handler(SIGALRM, handle_one_shot_signal, SA_RESETHAND | SA_NODEFER);
    write_under_alarms();
}

static char signal_stack[1 << 16];

static void check_stack(int signal_number)
{
    CHECK((size_t)((char *)&signal_number - signal_stack) < sizeof signal_stack);
    use_same_page(signal_number);
}

SCENARIO(alternate_stack)
{
    CHECK(sigaltstack(&(stack_t){.ss_sp = signal_stack, .ss_size = sizeof signal_stack}, 0) == 0);
    install_handler(SIGALRM, check_stack, SA_ONSTACK);
    write_under_alarms();
}

static sigjmp_buf jump_buffer;

static void jump_to_buffer(int signal_number)
{
    handled_count++;
    siglongjmp(jump_buffer, 1);
}

SCENARIO(jump_out_of_handler)
{
    install_handler(SIGALRM, jump_to_buffer, 0);
    sigsetjmp(jump_buffer, true);
    write_under_alarms();
    CHECK(lseek(fd_a, 0, SEEK_SET) == 0 && write(fd_a, "free", 4) == 4);
}

static pthread_t target_thread;

static void check_signal_order(int signal_number, siginfo_t *info, void *context)
{
    CHECK(info->si_code == SI_QUEUE && info->si_value.sival_int == handled_count);
    handled_count++;
}

static void *send_in_bursts(void *to_thread)
{
    sigset_t all_signals;
    sigfillset(&all_signals);
    pthread_sigmask(SIG_BLOCK, &all_signals, NULL);
    for (int i = 0; i < SIGNAL_COUNT; i++) {
        union sigval value = {.sival_int = i};
        CHECK(!(to_thread ? pthread_sigqueue(target_thread, SIGRTMIN, value)
                          : sigqueue(getpid(), SIGRTMIN, value)));
        if (i % 10 == 9)
            usleep(200);
    }
    return NULL;
}

static void write_under_queued_signals(bool to_thread)
{
    target_thread = pthread_self();
    install_handler(SIGRTMIN, check_signal_order, SA_SIGINFO);
    fill_page(fd_a, 0, 'x');
    pthread_t sender = start_thread(send_in_bursts, to_thread);
    while (handled_count < SIGNAL_COUNT)
        fill_page(fd_a, 0, 'x');
    pthread_join(sender, NULL);
    sigset_t blocked;
    CHECK(sigprocmask(SIG_BLOCK, NULL, &blocked) == 0 && !sigismember(&blocked, SIGRTMIN));
    SHOW(handled_count);
}

SCENARIO(queued_for_the_process)
{
    write_under_queued_signals(false);
}

SCENARIO(queued_for_the_thread)
{
    write_under_queued_signals(true);
}

static void ignore_signal(int signal_number)
{
}

static void print_action(int signal_number)
{
    struct sigaction action;
    SHOW(sigaction(signal_number, NULL, &action));
    SHOW(action.sa_handler == ignore_signal ? -1 : (long)action.sa_handler);
    SHOW(action.sa_flags & (SA_SIGINFO | SA_RESTART | SA_RESETHAND | SA_NODEFER | SA_ONSTACK));
    SHOW(sigismember(&action.sa_mask, signal_number));
}

SCENARIO(actions_read_back)
{
    read_first_byte(fd_a);
    for (int *signal_number = (int[]){SIGUSR1, SIGSEGV, 0}; *signal_number; signal_number++) {
        print_action(*signal_number);
        for (int *flags = (int[]){SA_SIGINFO, SA_ONSTACK, SA_RESETHAND, 0}; *flags; flags++) {
            install_handler(*signal_number, ignore_signal, *flags);
            print_action(*signal_number);
            raise(*signal_number);
            print_action(*signal_number);
        }
        CHECK(signal(*signal_number, ignore_signal) == SIG_DFL);
        print_action(*signal_number);
        CHECK(sysv_signal(*signal_number, ignore_signal) == ignore_signal);
        print_action(*signal_number);
        CHECK(siginterrupt(*signal_number, true) == 0 &&
              ssignal(*signal_number, ignore_signal) == ignore_signal);
        print_action(*signal_number);
        CHECK(sigset(*signal_number, SIG_HOLD) == ignore_signal &&
              sigset(*signal_number, ignore_signal) == SIG_HOLD);
        print_action(*signal_number);
        CHECK(signal(*signal_number, SIG_IGN) == ignore_signal &&
              signal(*signal_number, SIG_DFL) == SIG_IGN);
    }
    SHOW(signal(SIGKILL, ignore_signal) == SIG_ERR);
    SHOW(signal(NSIG, ignore_signal) == SIG_ERR);
    SHOW(signal(SIGUSR1, SIG_ERR) == SIG_ERR);
    SHOW(sigaction(0, NULL, NULL));
}

static void cause_segfault(void)
{
    read_first_byte(fd_a);
    *(volatile char *)(long)fd_b = 0;
}

SCENARIO(segfault)
{
    cause_segfault();
}

SCENARIO(segfault_while_ignored)
{
    signal(SIGSEGV, SIG_IGN);
    cause_segfault();
}

SCENARIO(segfault_after_one_shot)
{
    install_handler(SIGSEGV, ignore_signal, SA_RESETHAND);
    cause_segfault();
}

SCENARIO(segfault_handled)
{
    signal(SIGSEGV, _exit);
    cause_segfault();
}

SCENARIO(segfault_sent)
{
    read_first_byte(fd_a);
    raise(SIGSEGV);
}
