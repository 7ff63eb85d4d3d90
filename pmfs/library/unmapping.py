"""Releases the pins of a window after it is unmapped, and keeps its pool open until then."""

import _thread
import contextlib
import os
import time
import weakref

from pmfs.engine.window import Window
from pmfs.library.session import Session, SessionReference

_COLLECT_SECONDS = 0.1

_fork_count = 0
# By pin key. Being global, it stops the collector from finalizing a session before its windows.
_owners: dict[bytes, SessionReference] = {}


def register_window(session: Session, window: Window) -> bytes:
    """Registers `window` with `session`, and returns the key that identifies its pins."""
    key, reference = os.urandom(16), weakref.ref(window)
    _owners[key] = session.root.get_reference()
    session.root.windows.add(reference)
    window.resources.callback(_end_window, reference, key, _fork_count)
    return key


def _end_window(reference: weakref.ref[Window], key: bytes, fork_count: int) -> None:
    """Releases the pins of `key`, or leaves that to the collector thread.

    As a finalizer, this can interrupt any code. A forked child may also still have the mapping.
    """
    session = _owners.pop(key).session
    try:
        if not session.closed_reason:
            session.unmapped_keys[key] = fork_count == _fork_count
            if session.is_busy or _collect_keys(session, [key]):
                _start_collector(weakref.ref(session))
    finally:
        session.windows.discard(reference)


def _collect_keys(session: Session | None, keys: list[bytes] | None = None) -> bool:
    """Returns whether any of `keys`, by default of all unmapped windows, is still pinned."""
    if session is not None:
        with contextlib.suppress(ValueError):  # the session has been closed
            return session.run_unlocked(session.collect_unmapped, keys)
    return False


def _start_collector(reference: weakref.ref[Session]) -> None:
    session = reference()
    if session is None or session.closed_reason or not session.unmapped_keys:
        return
    if session.collector.acquire(blocking=False):
        # `threading` acquires locks that the code interrupted by a finalizer may hold.
        with contextlib.suppress(PythonFinalizationError):
            _thread.start_new_thread(_run_collector, (reference, session.collector))


def _run_collector(reference: weakref.ref[Session], collector: _thread.LockType) -> None:
    try:
        cpu_seconds, has_pins = 0.0, True
        while has_pins:
            time.sleep(_COLLECT_SECONDS + 20 * cpu_seconds)
            start_seconds = time.thread_time()
            has_pins = _collect_keys(reference())
            cpu_seconds = time.thread_time() - start_seconds
    finally:
        collector.release()
    _start_collector(reference)  # for a key that was added while this thread was exiting


def _count_fork() -> None:
    global _fork_count
    _fork_count += 1


# Counted twice, because another thread can create a mapping between `before` and the fork.
os.register_at_fork(before=_count_fork, after_in_parent=_count_fork)
