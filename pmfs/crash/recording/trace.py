"""The events of a trace: stores, flushes, fences, and the states that a crash may recover to."""

from typing import NamedTuple

from pmfs.crash.model.operations import Model
from pmfs.crash.model.state import PoolState


class Store(NamedTuple):
    site: str
    offset: int
    data: bytes


class Flush(NamedTuple):
    """`thread` has started to write back the current contents of this range."""

    thread: int
    site: str
    offset: int
    size: int


class Fence(NamedTuple):
    """A thread has waited for all its flushes."""

    thread: int
    site: str


class State(NamedTuple):
    model: Model
    pool_state: PoolState

    @classmethod
    def from_model(cls, model: Model) -> State:
        return cls(model, model.get_state())


class Expectation(NamedTuple):
    """Until the next expectation, a crash must recover to one of `states`."""

    step: int
    label: str
    states: list[State]
    is_return: bool


Event = Store | Flush | Fence | Expectation


class WorkloadError(Exception):
    """The workload failed without a crash."""


def get_persistence_sites(events: list[Event]) -> set[str]:
    """Returns the flush and fence sites of `events`. A program's store to a mapping has none."""
    sites = {event.site for event in events if not isinstance(event, Expectation)}
    return {site for site in sites if site.startswith(("flush", "fence"))}
