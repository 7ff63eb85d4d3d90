"""Runs a program as a child, forwards signals to it, and exits with its status."""

import os
import resource
import signal
from collections.abc import Callable
from typing import NoReturn

from pmfs.base.children import exit_with_parent

_SI_KERNEL = 0x80
_STOP_SIGNALS = {signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU}


def supervise_child(start: Callable[[], NoReturn]) -> int:
    """Calls `start` in a child, and returns its wait status. All signals stay blocked."""
    all_signals, parent = signal.valid_signals(), os.getpid()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, all_signals)
    sigchld_handler = signal.signal(
        signal.SIGCHLD, signal.SIG_DFL
    )  # ignoring it would lose the status
    child = os.fork()
    if not child:
        exit_with_parent(parent)
        signal.signal(signal.SIGCHLD, sigchld_handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        start()
    is_stop_requested, stop_signal = False, 0
    while True:
        info = signal.sigwaitinfo(all_signals)
        if info.si_signo in _STOP_SIGNALS or info.si_signo == signal.SIGCONT:
            is_stop_requested = info.si_signo in _STOP_SIGNALS
        # The terminal signals the whole process group, so the child has that signal already.
        is_redundant = info.si_code == _SI_KERNEL or info.si_pid == child
        if info.si_signo != signal.SIGCHLD and not is_redundant:
            os.kill(child, info.si_signo)
        changed_pid, status = os.waitpid(child, os.WNOHANG | os.WUNTRACED | os.WCONTINUED)
        if changed_pid and (os.WIFEXITED(status) or os.WIFSIGNALED(status)):
            return status
        if changed_pid:
            stop_signal = os.WSTOPSIG(status) if os.WIFSTOPPED(status) else 0
        if is_stop_requested and stop_signal:
            is_stop_requested = False
            _stop_with_child(child, stop_signal if stop_signal in _STOP_SIGNALS else signal.SIGTSTP)


def _stop_with_child(child: int, number: int) -> None:
    """Stops this process by signal `number`, as `child` has stopped, unless it has continued."""
    if signal.SIGCONT in signal.sigpending():
        return
    signal.raise_signal(number)  # it stays pending, so a SIGCONT from now on discards it
    if os.waitid(os.P_PID, child, os.WCONTINUED | os.WEXITED | os.WNOHANG | os.WNOWAIT):
        signal.sigtimedwait({number}, 0)
        return
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {number})
    signal.pthread_sigmask(signal.SIG_BLOCK, {number})


def exit_with_status(status: int) -> NoReturn:
    """Exits with the code, or by the signal, in the wait status `status`."""
    if os.WIFSIGNALED(status):
        number = os.WTERMSIG(status)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # keeps the program's core dump
        if number != signal.SIGKILL:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {number})
        os.kill(os.getpid(), number)
    os._exit(os.WEXITSTATUS(status))
