"""An operation, and a workload made of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from pmfs.engine.media import Persistence


class Operation(NamedTuple):
    """A method that both Session and Model have, and its arguments."""

    name: str
    arguments: tuple[Any, ...]
    # A fence index and a second operation. This write stops before that fence of its commit, while
    # another thread runs the second operation.
    overtaker: tuple[int, Operation] | None = None
    # The errno with which the operation must fail, changing nothing.
    expected_errno: int | None = None
    cpu: int = 0
    # When the client dies: 2n is during its nth store or fence, and 2n + 1 is just after it.
    death_point: int | None = None
    # In a race, the operations of each thread.
    threads: tuple[tuple[Operation, ...], ...] = ()

    def on_cpu(self, cpu: int) -> Operation:
        return self._replace(cpu=cpu)

    def with_client_death(self, point: int) -> Operation:
        return self._replace(death_point=point)

    def with_expected_errno(self, error_number: int) -> Operation:
        return self._replace(expected_errno=error_number)

    def perform(self, target: object) -> None:
        getattr(target, self.name)(*self.arguments)

    def with_overtaker(self, fence: int, other: Operation) -> Operation:
        return self._replace(overtaker=(fence, other))

    def __str__(self) -> str:
        arguments = ", ".join(ascii(argument)[:24] for argument in self.arguments)
        return f"{self.name}({arguments})"


def create_step(name: str, *arguments: Any) -> Operation:
    """Returns the operation that calls the method `name` with `arguments`."""
    return Operation(name, arguments)


def create_race(*threads: Iterable[Operation]) -> Operation:
    """Returns a step that runs `threads`. The seed chooses the switches around each fence."""
    return Operation("race", (), threads=tuple(map(tuple, threads)))


class TreeChanges(NamedTuple):
    """The effect of a workload's steps on the nodes of the R-trees."""

    # The change in the node count of each level, from the leaves to the last level that changed.
    growth: tuple[int, ...]
    copies: bool = False  # whether a node was replaced by a new one
    logs: bool = False  # whether a bitmap changed through its log


@dataclass(frozen=True)
class Workload:
    name: str
    setup: tuple[Operation, ...]  # run without crashes
    steps: tuple[Operation, ...]
    # The number of leading steps whose crashes another workload explores. Their stores may still be
    # lost.
    skipped_steps: int = 0
    # The counters that the steps must increase. validation/goals.py lists them.
    goals: tuple[str, ...] = ()
    # The splits and merges that the steps must cause.
    tree_changes: TreeChanges | None = None
    # Whether a step may fail with OSError, as when an earlier step has removed its file.
    may_fail: bool = False
    # How many images of each crash point get a second crash, during and after recovery.
    second_crashes: int = 0
    persistence: Persistence = Persistence.DAX
    data_checksums: bool = True
    is_mirrored: bool = False  # the image is then both replicas, concatenated
    # Whether the media has a count of unsafe shutdowns, which a pool in use must have recorded.
    has_shutdown_count: bool = False
    pool_pages: int = 256
    spare_pages: int = 0
    cpus: int = 1
    # Multiplies the samples at each point of the full run.
    sample_multiplier: int = 1
