"""The results that a suite yields. Every measurement has its range, since machines are noisy."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

Samples = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Measurement:
    median: float
    low: float
    high: float

    @classmethod
    def from_samples(cls, samples: Iterable[float]) -> Measurement:
        values = list(samples)
        return cls(statistics.median(values), min(values), max(values))


@dataclass
class Table:
    """Rows are usually variants, and columns cases. With `axis`, the columns are numbers on it."""

    title: str
    unit: str
    axis: str | None = None
    rows: dict[str, dict[str, Measurement]] = field(default_factory=dict)

    def add(self, column: object, samples: Samples, scale: float = 1) -> None:
        for variant, values in samples.items():
            self.rows.setdefault(variant, {})[str(column)] = Measurement.from_samples(
                value * scale for value in values
            )

    def add_gains(self, column: object, rates: Samples, own_variant: str) -> None:
        """Adds the ratio of the `rates` of `own_variant` to those of each other variant."""
        for peer in rates:
            if peer != own_variant:
                row = self.rows.setdefault(peer, {})
                row[str(column)] = compute_ratio(rates[own_variant], rates[peer])

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows.values() for column in row))


@dataclass(frozen=True)
class Target:
    title: str
    measurement: Measurement
    goal: float
    is_ceiling: bool = False

    @property
    def is_met(self) -> bool:
        return (
            self.measurement.median <= self.goal
            if self.is_ceiling
            else self.measurement.median >= self.goal
        )


@dataclass(frozen=True)
class Note:
    """A measurement that was omitted, and how to enable it."""

    text: str


Result = Table | Target | Note


def compute_ratio(top: Sequence[float], bottom: Sequence[float]) -> Measurement:
    """Divides `top` by `bottom` round by round, so that a slow period affects both alike."""
    return Measurement.from_samples(a / b for a, b in zip(top, bottom, strict=True))


def time_call(action: Callable[[], object]) -> float:
    """Calls `action`, and returns the elapsed seconds."""
    started = time.perf_counter()
    action()
    return time.perf_counter() - started
