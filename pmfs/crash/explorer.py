"""Explores the crashes of one workload."""

import mmap
import random
import stat
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pmfs.crash.model.arguments import CHUNK_BYTES
from pmfs.crash.model.operations import Model
from pmfs.crash.model.state import PoolState
from pmfs.crash.operation import Operation, Workload, create_step
from pmfs.crash.recording.images import CrashImage, ImageGenerator
from pmfs.crash.recording.recorder import STEP_NS, Recorder
from pmfs.crash.recording.trace import Event, WorkloadError
from pmfs.crash.simulation.machine import Machine
from pmfs.crash.simulation.session import Session
from pmfs.crash.validation.goals import Goals
from pmfs.crash.validation.mirror_validator import MirrorValidator
from pmfs.crash.validation.shutdowns import require_detection, simulate_record
from pmfs.crash.validation.validator import Validator, Violation
from pmfs.engine.media import PAGE_BYTES

# Further images at a failing crash point would mostly report the same problem.
_MAX_FAILURES = 3


class _RecoveredImage(NamedTuple):
    """A crash image that recovered correctly, on which a second crash is explored."""

    where: str
    image: bytes
    model: Model  # the state that `image` recovers to
    allowed: list[PoolState]


@dataclass(frozen=True)
class Failure:
    workload: str
    where: str
    problem: str


@dataclass
class WorkloadResult:
    digests: set[int] = field(default_factory=set)
    failures: list[Failure] = field(default_factory=list)


def record_workload(workload: Workload, seed: int = 0) -> tuple[bytes, list[Event]]:
    """Runs `workload`. Returns the image after its set-up, and the trace of its steps."""
    # The image is not zeroed, which exposes code that assumes a new page to be zero.
    size_bytes = (workload.pool_pages + workload.spare_pages) * PAGE_BYTES
    image = _map_copy(b"\xa5" * size_bytes + b"\x5a" * size_bytes * workload.is_mirrored)
    model = Model()
    pool_options = (workload.persistence, workload.pool_pages, workload.data_checksums)
    with (
        Machine(workload.cpus) as machine,
        Session(image, *pool_options, machine, workload.is_mirrored) as session,
    ):
        session.shutdown_record = simulate_record(workload)
        for operation in workload.setup:
            model.now_ns += STEP_NS
            session.set_clock(model.now_ns)
            session.run(operation)
            operation.perform(model)
        start, goals = bytes(image), Goals(workload, session)
        rng = random.Random(f"{seed} {workload.name} schedule")
        recorder = Recorder(session, model, rng, may_fail=workload.may_fail)
        recorder.record(workload.steps)
        goals.require(recorder)
    return start, recorder.events


def _map_copy(contents: bytes) -> mmap.mmap:
    """Returns a page-aligned copy of `contents`, as msync requires."""
    image = mmap.mmap(-1, len(contents), mmap.MAP_PRIVATE)
    image[:] = contents
    return image


class Explorer:
    """Validates the crash images of `workload`, treating the site `omitted` as absent."""

    def __init__(
        self, workload: Workload, seed: int, samples: int, omitted: str | None = None
    ) -> None:
        self._workload, self._samples, self._omitted = workload, samples, omitted
        self._seed = seed
        self._rng = random.Random(f"{seed} {workload.name}")
        self._result = WorkloadResult()
        self._max_failures = 1 if omitted else _MAX_FAILURES

    def run(self) -> WorkloadResult:
        workload = self._workload
        try:
            image, events = record_workload(workload, self._seed)
            for first_crash in self._explore_trace(image, events, workload.skipped_steps, None):
                self._explore_second_crash(first_crash)
        except (WorkloadError, OSError) as error:
            self._record_failure("without a crash", error)
        return self._result

    def _record_failure(self, where: str, error: Exception) -> None:
        problem = str(error) if isinstance(error, Violation | WorkloadError) else repr(error)
        self._result.failures.append(Failure(self._workload.name, where, problem))

    def _explore_trace(
        self,
        start: bytes,
        events: list[Event],
        first_step: int,
        first_crash: _RecoveredImage | None,
    ) -> list[_RecoveredImage]:
        """Validates the images of `events`, and returns those that get a second crash.

        `first_crash` is the image from which `events` were recorded, if this is a second crash.
        """
        workload = self._workload
        with (
            Machine(workload.cpus),
            ImageGenerator(
                start, workload.persistence, self._rng, self._samples, self._omitted
            ) as crashes,
        ):
            return self._validate_images(crashes.generate_images(events, first_step), first_crash)

    def _validate_images(
        self, crashes: Iterable[CrashImage], first_crash: _RecoveredImage | None
    ) -> list[_RecoveredImage]:
        result, validator = (
            self._result,
            MirrorValidator() if self._workload.is_mirrored else Validator(),
        )
        prefix = f"{first_crash.where}, then " if first_crash else ""
        retained_count = 0 if first_crash else self._workload.second_crashes
        sample: dict[str, list[_RecoveredImage]] = {}
        states_by_digest: dict[int, PoolState] = {}
        for crash in crashes:
            if len(result.failures) >= self._max_failures:
                return []
            allowed = [state.pool_state for state in crash.expectation.states]
            if crash.digest in states_by_digest and states_by_digest[crash.digest] in allowed:
                continue
            result.digests.add(crash.digest)
            if isinstance(validator, MirrorValidator):
                in_recovery = crash.expectation.step == 0 and not crash.expectation.is_return
                validator.replica_states = (
                    first_crash.allowed if first_crash and in_recovery else []
                )
            try:
                if self._workload.has_shutdown_count:
                    require_detection(crash.build(), is_mirrored=self._workload.is_mirrored)
                state_index = validator.validate_image(
                    crash.build(), allowed, may_skip_writes=crash.is_sampled
                )
            except Exception as error:
                self._record_failure(prefix + crash.where, error)
                continue
            states_by_digest[crash.digest] = allowed[state_index]
            if retained_count and crash.changed_pages and allowed[state_index] is not None:
                self._retain_image(sample.setdefault(crash.where, []), crash, state_index)
        return [image for point in sample.values() for image in point]

    def _retain_image(
        self, point: list[_RecoveredImage], crash: CrashImage, state_index: int
    ) -> None:
        """Appends `crash` to `point`, which retains only its last `second_crashes` images.

        The last images at a crash point are the torn ones, which need the most recovery.
        """
        states = crash.expectation.states
        allowed = [state.pool_state for state in states]
        point.append(
            _RecoveredImage(crash.where, bytes(crash.build()), states[state_index].model, allowed)
        )
        del point[: -self._workload.second_crashes]

    def _explore_second_crash(self, first_crash: _RecoveredImage) -> None:
        workload, start, model = self._workload, first_crash.image, first_crash.model.copy()
        model.now_ns += 10**12
        with (
            Machine(workload.cpus) as machine,
            Session(
                _map_copy(start),
                workload.persistence,
                machine=machine,
                is_mirrored=workload.is_mirrored,
            ) as session,
        ):
            session.shutdown_record = simulate_record(workload)
            recorder = Recorder(session, model, self._rng)
            recorder.record(_create_recovery_steps(model))
        self._explore_trace(start, recorder.events, 0, first_crash)


def _create_recovery_steps(model: Model) -> list[Operation]:
    """Returns recovery, followed by changes that expose what recovery has not made durable."""
    files = sorted(
        (entry.times[2], path, len(entry.content))
        for path, entry in (model.get_state() or {}).items()
        if stat.S_ISREG(entry.mode) and path.startswith("/")
    )
    growth = [create_step("truncate", path, size + 100) for _, path, size in files[-1:]]
    deletions = [
        create_step("delete_chunks", name, path, offset // CHUNK_BYTES)
        for path, entry in (model.get_state() or {}).items()
        for name, offset, _, _ in entry.ranges[:1]
        if path.startswith("/")
    ]
    return [create_step("mount"), *deletions[:1], *growth, create_step("unmount")]
