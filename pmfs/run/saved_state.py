"""Reads what native/launcher/main.c has saved of the process, before Python could change it."""

import os
import signal

type Environment = dict[bytes, bytes]

_IGNORED_SIGNALS = b"PMFS_RUN_IGNORED_SIGNALS"


def read_saved_environment() -> Environment | None:
    """Returns None if Python was started directly, as by `python -m pmfs`."""
    if _IGNORED_SIGNALS not in os.environb:
        return None
    environment: Environment = {}
    index = 0
    while (entry := os.environb.get(b"PMFS_RUN_VARIABLE_%d" % index)) is not None:
        name, separator, value = entry.partition(b"=")
        if name and separator:
            environment.setdefault(name, value)
        index += 1
    return environment


def restore_process_state() -> None:
    """Restores the signal dispositions and descriptor 0, before the program is executed."""
    ignored_mask = int(os.environb.get(_IGNORED_SIGNALS, 0))
    # Python ignores SIGPIPE and SIGXFSZ. If the interpreter's path has a space, the console script
    # starts in a shell, which handles SIGCHLD.
    for number in signal.valid_signals():
        if ignored_mask >> (number - 1) & 1:
            signal.signal(number, signal.SIG_IGN)
        elif number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
    if input_fd := int(os.environb.pop(b"PMFS_RUN_INPUT_FD", 0)):
        os.dup2(input_fd, 0)
        os.close(input_fd)
