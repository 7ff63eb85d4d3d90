"""The CPUs and the scheduler that the engine sees, so that a seed repeats a run on any machine."""

import random
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pmfs.crash.recording.trace import WorkloadError
from pmfs.engine import ffi, lib

# Exceeds the retries of every wait that the engine ends with a timeout.
_MAX_IDLE_WAITS = 20_000
DEADLOCK_TIMEOUT_SECONDS = 60


@dataclass(eq=False)
class _Thread:
    semaphore: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))
    has_started: bool = False
    is_blocked: bool = False


class Machine:
    """In a race the threads are real, but only one runs, until it calls `switch` or `wait`."""

    def __init__(self, cpu_count: int) -> None:
        self._native = ffi.new("struct machine *", {"cpu_count": cpu_count})
        self._threads: list[_Thread] = []  # the first is running
        self._rng = random.Random(0)
        self._switch_probability = 0.0
        self._idle_waits = 0
        self._has_ended = threading.Event()
        self.waits = 0
        self.context: Any = None  # thread-local, like the CPU: restored when a thread resumes

    def __enter__(self) -> Machine:
        lib.machine_simulate(self._native)
        return self

    def __exit__(self, *_: object) -> None:
        lib.machine_simulate(ffi.NULL)

    def move_to(self, cpu: int) -> None:
        self._native.cpu = cpu

    def race(self, bodies: Sequence[Callable[[], None]], rng: random.Random) -> None:
        """Runs each of `bodies` on a thread. Raises WorkloadError if they deadlock."""
        self._rng, self._switch_probability = rng, rng.choice((0.15, 0.4, 0.8))
        self._threads = [_Thread() for _ in bodies]
        self._has_ended.clear()
        for thread, body in zip(self._threads, bodies, strict=True):
            # Deadlocked threads stay blocked until the process exits.
            threading.Thread(target=self._run_thread, args=(thread, body), daemon=True).start()
        self._native.wait = _callback = ffi.callback("void(void)", self.wait)
        self._resume_one(self._threads)
        self._has_ended.wait(DEADLOCK_TIMEOUT_SECONDS)
        self._native.wait = ffi.NULL
        blocked, self._threads = self._threads, []
        if blocked:
            raise WorkloadError(f"deadlock of {len(blocked)} threads")

    def switch(self) -> None:
        """May run other threads. No thread passes its first switch before all have started."""
        if not self._threads:
            return
        self._record_progress()
        others = self._threads[1:]
        unstarted = [thread for thread in others if not thread.has_started]
        if unstarted or (others and self._rng.random() < self._switch_probability):
            self._yield_to(unstarted or others)

    def wait(self) -> None:
        """Runs other threads, because the calling thread is blocked. The caller then retries."""
        if not self._threads:
            raise WorkloadError("the only thread is blocked")
        self.waits += 1
        self._idle_waits += 1
        if self._idle_waits > _MAX_IDLE_WAITS:
            self._has_ended.set()
            threading.Event().wait()
        self._threads[0].is_blocked = True
        # A thread may have released one lock before it blocked on the next.
        self._yield_to(
            [thread for thread in self._threads if not thread.is_blocked] or self._threads
        )

    def _record_progress(self) -> None:
        self._idle_waits = 0
        for thread in self._threads:
            thread.is_blocked = False

    def _run_thread(self, thread: _Thread, body: Callable[[], None]) -> None:
        thread.semaphore.acquire()
        thread.has_started = True
        try:
            body()
        finally:
            self._threads.remove(thread)
            self._record_progress()
            if self._threads:
                self._resume_one(self._threads)
            else:
                self._has_ended.set()

    def _resume_one(self, candidates: list[_Thread]) -> None:
        chosen = self._rng.choice(candidates)
        self._threads.remove(chosen)
        self._threads.insert(0, chosen)
        chosen.semaphore.release()

    def _yield_to(self, candidates: list[_Thread]) -> None:
        current, cpu, context = self._threads[0], self._native.cpu, self.context
        self._resume_one(candidates)
        current.semaphore.acquire()
        self._native.cpu, self.context = cpu, context


class ScheduledLock:
    """A reentrant lock whose waiters call `Machine.wait` instead of sleeping."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._lock = machine, threading.RLock()

    def __enter__(self) -> None:
        while not self._lock.acquire(blocking=False):
            self._machine.wait()

    def __exit__(self, *_: object) -> None:
        self._lock.release()
