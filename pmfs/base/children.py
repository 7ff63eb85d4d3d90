"""Controls which signals end a child process."""

import contextlib
import ctypes
import os
import signal
from collections.abc import Iterator

# A service manager sends one of these to every process of a unit, and SIGKILL only after a timeout.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_PR_SET_PDEATHSIG = 1


@contextlib.contextmanager
def block_stop_signals() -> Iterator[None]:
    """Defers STOP_SIGNALS. A process that is started meanwhile inherits the mask."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def exit_with_parent(parent_pid: int) -> None:
    """Makes the kernel kill this process when `parent_pid` exits, or exits if it already has."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent_pid:
        os._exit(1)
