"""Runs operations, and records their stores and the real calls that make those durable."""

import itertools
import random
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from pmfs.crash.model.operations import Model
from pmfs.crash.operation import Operation
from pmfs.crash.recording import persistence_calls
from pmfs.crash.recording.history import History
from pmfs.crash.recording.trace import Event, Expectation, Fence, Flush, State, Store, WorkloadError
from pmfs.crash.simulation.clients import is_in_client
from pmfs.crash.simulation.machine import DEADLOCK_TIMEOUT_SECONDS
from pmfs.crash.simulation.session import Session
from pmfs.engine import lib

STEP_NS = 1_000_000_007
_COMMIT_FENCES = "fence native/file/edit.c"


@dataclass(eq=False)
class _Call:
    """One run of an operation."""

    number: int
    operation: Operation
    thread: int
    fence_site: str = ""
    # Each flushed range, with its contents at the flush. The persistence layer reports a store
    # after its flushes.
    flushes: list[tuple[int, bytes]] = field(default_factory=list)
    commit_fences: int = 0
    client_events: int = 0
    has_died: bool = False
    has_failed: bool = False


class _CallBoundary(NamedTuple):
    call: _Call
    is_return: bool


class Recorder:
    """Records a trace. Each operation counts as a thread, so none can use a later one's fence."""

    def __init__(
        self, session: Session, model: Model, rng: random.Random, *, may_fail: bool = False
    ) -> None:
        self.events: list[Event] = []
        self.overlaps = 0
        self._session, self._rng, self._may_fail = session, rng, may_fail
        self._image, self._shadow = session.image, bytearray(session.image)
        self._history, self._now_ns = History(model), model.now_ns
        self._numbers = itertools.count()
        self._step_events: list[Event | _CallBoundary] = []
        self._errors: list[BaseException] = []

    @property
    def _call(self) -> _Call:
        call: _Call = self._session.machine.context
        return call

    def record(self, steps: Iterable[Operation]) -> None:
        media = self._session.media
        media.set_observer(self._record_event)
        try:
            with persistence_calls.observe_calls(media, self):
                for step, operation in enumerate(steps):
                    self._run_step(step, operation)
        finally:
            media.set_observer(None)

    def _run_step(self, step: int, operation: Operation) -> None:
        self._now_ns += STEP_NS
        self._session.set_clock(self._now_ns)
        self._history.set_clock(self._now_ns)
        if operation.threads:
            bodies = [partial(self._run_thread, thread) for thread in operation.threads]
            self._session.machine.race(bodies, self._rng)
        else:
            self._run_operation(operation)
        if self._errors:
            raise WorkloadError(f"{operation}: {self._errors[0]!r}")
        self._add_expectations(step)
        if operation.threads or len(self._history.states) > 1:
            self._read_outcome(step, operation)
        if self._shadow != self._image:
            raise WorkloadError(f"{operation} made a store that bypassed the recorder")

    def _add_expectations(self, step: int) -> None:
        """Moves the step's events to the trace. Call it after the step, when the failed calls are
        known."""
        history = self._history
        running: list[_Call] = []
        for event in self._step_events:
            if not isinstance(event, _CallBoundary):
                self.events.append(event)
                continue
            call, is_return = event
            if is_return:
                running.remove(call)
                if not call.has_failed:
                    history.end(call.number, has_returned=not call.has_died)
                self._add_expectation(step, f"after {call.operation}", is_return=True)
            else:
                self.overlaps += bool(running)
                running.append(call)
                if not call.has_failed:
                    history.begin(call.number, call.operation)
            if running:
                self._add_expectation(
                    step,
                    "in " + " and ".join(str(active_call.operation) for active_call in running),
                )
            # mkfs destroys the old pool first, so it alone has an intermediate state.
            if call.operation.name == "mkfs" and not is_return:
                self._add_expectation(
                    step, f"in {call.operation}", extra_states=[State.from_model(Model())]
                )
        self._step_events.clear()

    def _add_expectation(
        self, step: int, label: str, *, is_return: bool = False, extra_states: Iterable[State] = ()
    ) -> None:
        self.events.append(
            Expectation(step, label, [*self._history.states, *extra_states], is_return)
        )

    def _read_outcome(self, step: int, operation: Operation) -> None:
        self._session.machine.context = self._create_call(operation)
        self._history.restrict_to(self._session.get_state())
        if not self._history.states:
            raise WorkloadError(f"no order of the calls of {operation} gives the state read")
        self._add_expectation(step, f"after {operation} and a read", is_return=True)
        self._add_expectations(step)

    def _create_call(self, operation: Operation) -> _Call:
        number = next(self._numbers)
        return _Call(number, operation, number)

    def _run_thread(self, operations: Iterable[Operation]) -> None:
        for operation in operations:
            self._run_operation(operation)
            self._session.machine.switch()

    def _run_operation(self, operation: Operation) -> None:
        call = self._create_call(operation)
        self._step_events.append(_CallBoundary(call, is_return=False))
        self._session.machine.context = call
        try:
            self._session.run(operation)
        except Exception as error:
            call.has_failed = True
            is_expected = isinstance(error, OSError) and (
                error.errno == operation.expected_errno
                if operation.expected_errno
                else self._may_fail
            )
            if not is_expected:
                self._errors.append(error)
        else:
            if operation.expected_errno:
                self._errors.append(
                    WorkloadError(f"succeeded, but errno {operation.expected_errno} was expected")
                )
        if operation.overtaker and call.commit_fences < 2:
            self._errors.append(WorkloadError("the write never reached its commit"))
        self._step_events.append(_CallBoundary(call, is_return=True))

    # Reports of the persistence layer. They name the sites, and make nothing durable.

    def _record_event(self, is_fence: bool, site: str, offset: int, size: int) -> int:
        call = self._call
        is_fatal, is_incomplete = self._advance_client(call)
        if not is_fence:
            if is_incomplete:
                size = self._tear_store(offset, size)
                call.flushes.clear()
            data = self._shadow[offset : offset + size] = self._read_image(offset, size)
            self._step_events.append(Store(site, offset, data))
        self._add_flushes(call, site)
        if is_fence:
            call.fence_site = site
            self._run_overtaker(call)
            if is_fatal and not is_incomplete:
                self._session.media.fence(site.removeprefix("fence "))
        if is_fatal:
            # Later events are the daemon's recovery, which is another thread.
            call.has_died, call.thread = True, next(self._numbers)
        return int(lib.SIM_CLIENT_DIES) if is_fatal else 0

    def _read_image(self, offset: int, size: int) -> bytes:
        return bytes(self._image[offset : offset + size])

    def _advance_client(self, call: _Call) -> tuple[bool, bool]:
        """Counts a client's store or fence. Returns whether it dies there, and whether mid-way."""
        if call.operation.death_point is None or not is_in_client():
            return False, False
        event, is_late = divmod(call.operation.death_point, 2)
        is_fatal = call.client_events == event
        call.client_events += 1
        return is_fatal, is_fatal and not is_late

    def _tear_store(self, offset: int, size: int) -> int:
        """Reverts the second half of a store's words, and returns the size of the remainder."""
        stored_bytes = -(-size // 16) * 8
        self._image[offset + stored_bytes : offset + size] = self._shadow[
            offset + stored_bytes : offset + size
        ]
        return stored_bytes

    def _add_flushes(self, call: _Call, site: str) -> None:
        for offset, data in call.flushes:
            if (
                self._read_image(offset, len(data)) == data
            ):  # otherwise the flush preceded its store
                self._step_events.append(Flush(call.thread, site, offset, len(data)))
        call.flushes.clear()

    def _run_overtaker(self, call: _Call) -> None:
        if not call.operation.overtaker or not call.fence_site.startswith(_COMMIT_FENCES):
            return
        fence, operation = call.operation.overtaker
        call.commit_fences += 1
        if call.commit_fences == fence + 1:
            other = threading.Thread(target=self._run_operation, args=(operation,), daemon=True)
            other.start()
            other.join(DEADLOCK_TIMEOUT_SECONDS)
            if other.is_alive():
                self._errors.append(WorkloadError("the second writer waits for the first"))
            self._session.machine.context = call

    # The calls that make stores durable

    def record_flush(self, offset: int, size: int) -> None:
        self._call.flushes.append((offset, self._read_image(offset, size)))

    def record_fence(self) -> None:
        call = self._call
        self._add_flushes(call, call.fence_site)  # of a mapping, whose flush reports no site
        self._session.machine.switch()
        self._step_events.append(Fence(call.thread, call.fence_site))
        self._session.machine.switch()

    def record_msync(self, offset: int, size: int) -> None:
        """Records an msync, which need not write what other threads store while it runs."""
        self._step_events.append(Flush(self._call.thread, self._call.fence_site, offset, size))
        self.record_fence()
