"""System calls that the tests use, for a Python that was built without them, as conda's is."""

import ctypes
import os
import signal

from pmfs.base.linux import copy_file_range

_PIDFD_SEND_SIGNAL, _PIDFD_OPEN = 424, 434
_libc = ctypes.CDLL(None, use_errno=True)


def install_missing_calls():
    vars(os).setdefault("pidfd_open", _pidfd_open)
    vars(os).setdefault("copy_file_range", copy_file_range)
    vars(signal).setdefault("pidfd_send_signal", _pidfd_send_signal)


def _pidfd_open(pid, flags=0):
    return _check_result(_libc.syscall(_PIDFD_OPEN, pid, flags))


def _pidfd_send_signal(fd, number):
    _check_result(_libc.syscall(_PIDFD_SEND_SIGNAL, fd, int(number), None, 0))


def _check_result(result):
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result
