/* The legacy functions that set a handler. libc's versions would install it without the wrapper of
 * signals.c, if only briefly. */
#include <errno.h>
#include <signal.h>
#include <stdatomic.h>

#include "preload/preload.h"
#include "preload/signals/signals.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

static _Atomic bool interrupts_syscalls[NSIG];

static sighandler_t install_handler(int number, sighandler_t handler, int flags, bool masks_itself)
{
    struct sigaction old, action = {.sa_handler = handler, .sa_flags = flags};
    if (handler == SIG_ERR || (masks_itself && sigaddset(&action.sa_mask, number) != 0)) {
        errno = EINVAL;
        return SIG_ERR;
    }
    return signals_set_action(number, &action, &old) == 0 ? old.sa_handler : SIG_ERR;
}

INTERCEPTED int siginterrupt(int number, int should_interrupt)
{
    int result = NEXT(siginterrupt)(number, should_interrupt);
    if (result == 0)
        interrupts_syscalls[number] = should_interrupt;
    return result;
}

INTERCEPTED sighandler_t signal(int number, sighandler_t handler)
{
    return install_handler(number, handler,
                           (unsigned)number < NSIG && interrupts_syscalls[number] ? 0 : SA_RESTART,
                           true);
}
EXPORT_ALIAS(ssignal, signal);

INTERCEPTED sighandler_t bsd_signal(int number, sighandler_t handler);
sighandler_t bsd_signal(int number, sighandler_t handler)
{
    return signal(number, handler);
}

INTERCEPTED sighandler_t sysv_signal(int number, sighandler_t handler)
{
    return install_handler(number, handler, (int)(SA_RESETHAND | SA_NODEFER), false);
}
EXPORT_ALIAS(__sysv_signal, sysv_signal);

INTERCEPTED sighandler_t sigset(int number, sighandler_t handler)
{
    sigset_t signal_set, old_mask;
    struct sigaction old;
    sigemptyset(&signal_set);
    if (sigaddset(&signal_set, number) != 0 ||
        signals_set_action(number,
                           handler == SIG_HOLD ? NULL : &(struct sigaction){.sa_handler = handler},
                           &old) != 0)
        return SIG_ERR;
    sigprocmask(handler == SIG_HOLD ? SIG_BLOCK : SIG_UNBLOCK, &signal_set, &old_mask);
    return sigismember(&old_mask, number) ? SIG_HOLD : old.sa_handler;
}
