"""Races, clients and shards: that they repeat, reach their goals, and can fail."""

import os
import random
from dataclasses import replace

import pytest

from pmfs.crash.explorer import Explorer, record_workload
from pmfs.crash.model.operations import Model
from pmfs.crash.operation import Workload, create_race, create_step
from pmfs.crash.recording.history import History
from pmfs.crash.recording.trace import Expectation, WorkloadError
from pmfs.crash.simulation import machine
from pmfs.crash.simulation.session import Session
from pmfs.crash.workloads import catalog, clients, races, space
from pmfs.crash.workloads.setups import ONE_FILE, SMALL_POOL_PAGES

WORKLOADS = {workload.name: workload for workload in catalog.list_all_workloads(0)}
OPENED = (*ONE_FILE, create_step("write", "/a", 0, 8192), create_step("open_as", "/a", "a"))


def record_trace(workload, seed):
    image, events = record_workload(workload, seed)
    return image, [event for event in events if not isinstance(event, Expectation)]


def list_problems(workload):
    return [failure.problem for failure in Explorer(workload, 0, 1).run().failures]


def test_each_workload_reaches_its_goals():
    groups = (space.create_extended(), clients.create_extended(), races.create_races(0, 1))
    for group in groups:
        for workload in group:
            record_workload(workload)


@pytest.mark.parametrize(
    ("name", "change", "goal"),
    [
        ("reuse-overwritten", {"pool_pages": SMALL_POOL_PAGES}, "queued_writes"),
        ("shards-crossed", {"pool_pages": 1024}, "every_shard"),
        ("client-page-dies-7", {"steps": WORKLOADS["client-page"].steps}, "mended_deaths"),
        (
            "race-same-pages-0",
            {"steps": (create_race([create_step("append", "a", 1)]),)},
            "overlaps or waits",
        ),
    ],
)
def test_a_workload_that_misses_its_goal_fails(name, change, goal):
    assert list_problems(replace(WORKLOADS[name], **change)) == [
        f"the workload did not reach {goal}"
    ]


@pytest.mark.parametrize("name", ["same-pages", "names", "deaths"])
def test_a_race_repeats_from_its_seed_on_any_cpu(name):
    candidates = (
        candidate for candidate in WORKLOADS.values() if candidate.name.startswith(f"race-{name}-")
    )
    workload = next(candidate for candidate in candidates if candidate.cpus > 1)
    cpus = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(cpus)})
        first = record_trace(workload, 1)
        os.sched_setaffinity(0, {max(cpus)})
        assert record_trace(workload, 1) == first
    finally:
        os.sched_setaffinity(0, cpus)
    assert any(record_trace(workload, seed) != first for seed in (2, 3, 4))


def test_an_append_in_two_steps_loses_a_race(monkeypatch):
    def write_at_old_end(session, path, size, salt):
        end = session.volume.engine.get_size(session.open(path))
        session.write(path, end, size, salt - end)

    monkeypatch.setattr(Session, "append", write_at_old_end)
    appends = create_race([create_step("append", "a", 10, 1)], [create_step("append", "a", 10, 2)])
    (problem,) = list_problems(Workload("appends", OPENED, (appends,)))
    assert problem.startswith("no order of the calls")


def test_a_deadlock_is_a_failure(monkeypatch):
    monkeypatch.setattr(machine, "_MAX_IDLE_WAITS", 50)
    simulator = machine.Machine(1)
    locks = [machine.ScheduledLock(simulator) for _ in range(2)]

    def acquire_both(first, second):
        with first:
            simulator.switch()
            with second:
                pass

    with pytest.raises(WorkloadError, match="deadlock of 2"):
        simulator.race(
            [lambda: acquire_both(*locks), lambda: acquire_both(*locks[::-1])], random.Random(0)
        )


def test_a_call_may_count_while_it_runs_and_must_once_it_has_returned():
    def get_sizes():
        return sorted(len(state.pool_state["/a"].content) for state in history.states)

    model = Model()
    for operation in ONE_FILE:
        operation.perform(model)
    history = History(model)
    history.begin(0, create_step("append", "/a", 1))
    history.begin(1, create_step("truncate", "/a", 10))
    assert get_sizes() == [0, 1, 10, 10, 11]
    history.end(1, has_returned=True)
    assert get_sizes() == [10, 10, 11]
    history.end(0, has_returned=False)
    assert set(get_sizes()) == {10, 11}
    history.restrict_to(
        next(candidate for candidate in history.states if candidate.pool_state["/a"].content[10:])[
            1
        ]
    )
    assert get_sizes() == [11]
