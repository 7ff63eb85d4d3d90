"""Handlers that run at exit after all of the program's own, which may still use their pools.

`atexit` calls its handlers in reverse order of registration, so it cannot put one last. It does
release their arguments only after the last call, and a finalizer of such an argument runs ours.
"""

import atexit
import contextlib
import functools
import os
from collections.abc import Callable

_handlers: list[Callable[[], None]] = []


class _Trigger:
    def __init__(self) -> None:
        self._pid = os.getpid()

    def __del__(self) -> None:
        if self._pid == os.getpid():
            with contextlib.ExitStack() as stack:
                for handler in _handlers:
                    stack.callback(handler)


def register_exit_handler(handler: Callable[[], None]) -> None:
    """Adds `handler`, which runs before those that were registered earlier."""
    _handlers.append(handler)


@functools.cache
def enable_exit_handlers() -> None:
    """Arms the handlers. Each process must call this, because multiprocessing clears `atexit`."""
    atexit.register(id, _Trigger())


os.register_at_fork(after_in_child=enable_exit_handlers.cache_clear)
