import errno
import json
import os
import random
import select
import shlex
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from pmfs.crash.explorer import Explorer, record_workload
from pmfs.crash.model.operations import Model
from pmfs.crash.operation import Workload, create_step
from pmfs.crash.recording.images import ImageGenerator
from pmfs.crash.recording.trace import Expectation, Fence, Flush, Store
from pmfs.crash.simulation.session import Session
from pmfs.crash.validation import validator
from pmfs.crash.workloads import catalog, regions
from pmfs.crash.workloads.setups import ONE_FILE
from pmfs.engine.media import Persistence
from tests.support.mounts import create_environment, create_pmfs_command
from tests.support.polling import wait_until

START = Expectation(0, "in test", [], False)
RETURN = Expectation(0, "after test", [], True)


def run_crashtest(*arguments, patch=None):
    command = create_pmfs_command("crashtest", *arguments, patch=patch)
    return subprocess.run(
        command, env=create_environment(), capture_output=True, text=True, check=False
    )


def collect_images(*events, persistence=Persistence.DAX, omitted=None):
    images_by_point = {}
    with ImageGenerator(bytes(3 * 4096), persistence, random.Random(0), 50, omitted) as crashes:
        for crash in crashes.generate_images([START, *events]):
            images_by_point.setdefault(crash.where, set()).add(bytes(crash.build()))
    return images_by_point


def test_quick_run_passes():
    result = run_crashtest("--quick", "--json")
    report = json.loads(result.stdout)
    assert (report["failures"], report["details"], result.returncode) == (0, [], 0)
    assert report["states"] > 2000


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_full_run_passes():
    report = json.loads(run_crashtest("--json").stdout)
    assert report["details"] == []
    assert report["states"] >= 1_000_000


def test_omitting_any_flush_or_fence_causes_a_failure():
    report = json.loads(run_crashtest("--omissions", "--json").stdout)
    assert report["unnoticed"] == []
    assert report["sites"] > 40


def test_a_failure_prints_a_command_that_replays_it():
    omit_fences = "from pmfs.engine.media import Media; Media.fence = lambda *arguments: None"
    first = run_crashtest("--quick", "--seed=5", "--workload=remount", patch=omit_fences)
    failure, replay = first.stdout.splitlines()[:2]
    assert first.returncode == 1
    assert failure.startswith("FAILED remount")
    arguments = shlex.split(replay.removeprefix("  replay: pmfs crashtest"))
    assert run_crashtest(*arguments, patch=omit_fences).stdout.splitlines()[0] == failure


def test_an_unknown_workload_is_a_usage_error():
    result = run_crashtest("--workload", "nonesuch")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "nonesuch" in result.stderr


def test_a_store_that_bypasses_the_recorder_fails(monkeypatch):
    def store_unrecorded(session, path):
        session.media.pointer.base[200 * 4096] = b"!"

    monkeypatch.setattr(Session, "open", store_unrecorded)
    workload = Workload("bypass", ONE_FILE, (create_step("open", "/a"),))
    (failure,) = Explorer(workload, 0, 1).run().failures
    assert "bypassed the recorder" in failure.problem


def test_an_operation_in_two_commits_is_not_atomic(monkeypatch):
    def rename_in_two_steps(session, old, new, flags):
        session.link(old, new)
        session.unlink(old)

    monkeypatch.setattr(Session, "rename", rename_in_two_steps)
    workload = Workload("ritual", ONE_FILE, (create_step("rename", "/a", "/b", 0),))
    assert Explorer(workload, 0, 1).run().failures[0].where.startswith("in rename")


@pytest.mark.parametrize(
    ("path", "problem"), [("/a", f"errno {errno.ENOSPC}"), ("/b", "FileNotFoundError")]
)
def test_a_step_with_an_expected_errno_fails_on_any_other_result(path, problem):
    workload = Workload(
        "refusal",
        ONE_FILE,
        (create_step("unlink", path).with_expected_errno(errno.ENOSPC),),
    )
    (failure,) = Explorer(workload, 0, 1).run().failures
    assert problem in failure.problem


def test_a_workload_that_misses_its_split_fails():
    split = next(
        workload for workload in regions.create_extended() if workload.name == "tree-leaf-split"
    )
    (failure,) = Explorer(replace(split, setup=split.setup[:-1]), 0, 1).run().failures
    assert "growth=()" in failure.problem


def test_the_tree_workloads_reach_their_splits_and_merges():
    for workload in regions.create_extended():
        record_workload(workload)


def test_a_box_that_is_indexed_after_its_commit_fails(monkeypatch):
    def index_after_commit(session, path, text):
        delayed_entries = []
        with monkeypatch.context() as patch:
            patch.setattr(session.indexes.attribute, "add", delayed_entries.append)
            set_box(session, path, text)
        session.indexes.attribute.add(*delayed_entries)

    set_box = Session.set_box
    monkeypatch.setattr(Session, "set_box", index_after_commit)
    monkeypatch.setattr(validator, "_require_fsck_clean", lambda *_: None)
    workload = Workload("late", ONE_FILE, (create_step("set_box", "/a", b"1,2"),))
    assert Explorer(workload, 0, 1).run().failures[0].problem == "/a has the wrong boxes"


def test_recovery_removes_a_duplicate_index_entry():
    image = bytearray(256 * 4096)
    with Session(image, Persistence.DAX, 256) as session:
        for operation in (*ONE_FILE, create_step("set_box", "/a", b"1,2")):
            operation.perform(session)
        (tree,) = session.indexes.catalog.trees
        tree.insert(tree.search(tree.infinite_box))
    with Session(image, Persistence.DAX) as session:
        session.mount()
        assert [tree.walk().entries for tree in session.indexes.catalog.trees] == [1]


def test_every_operation_of_the_model_is_in_some_workload():
    used = {
        step.name
        for workload in catalog.list_all_workloads(0)
        for step in workload.setup + workload.steps
    }
    model_operations = {name for name in vars(Model) if name[0] != "_"} - {
        "copy",
        "get_page_layout",
        "get_state",
    }
    assert used - {"race"} == model_operations


def test_pending_lines_persist_in_every_subset_and_tear_at_eight_bytes():
    images_by_point = collect_images(
        Store("", 48, b"x" * 32), Flush(0, "flush", 48, 32), Fence(0, "fence"), RETURN
    )
    words = {tuple(image[48:80:8]) for image in images_by_point["in test, at fence"]}
    x = ord("x")
    assert {(0, 0, 0, 0), (x, x, 0, 0), (0, 0, x, x), (x, x, x, x), (x, 0, x, x)} <= words
    assert {image[48:80] for image in images_by_point["after test"]} == {b"x" * 32}


@pytest.mark.parametrize(
    ("thread", "size", "omitted"), [(1, 1, None), (0, 0, None), (0, 1, "flush"), (0, 1, "fence")]
)
def test_a_store_is_not_durable_without_its_own_flush_and_fence(thread, size, omitted):
    events = (Store("", 0, b"x"), Flush(0, "flush", 0, size), Fence(thread, "fence"), RETURN)
    assert {image[0] for image in collect_images(*events, omitted=omitted)["after test"]} == {
        0,
        ord("x"),
    }


def test_msync_persists_only_the_pages_in_its_range():
    stores = (Store("", 10, b"x"), Store("", 8192, b"y"))
    sync = (Flush(0, "f", 0, 4096), Fence(0, "f"))
    images_by_point = collect_images(*stores, *sync, RETURN, persistence=Persistence.MSYNC)[
        "after test"
    ]
    assert {(image[10], image[8192]) for image in images_by_point} == {(120, 0), (120, 121)}


def test_the_workers_end_with_a_killed_run():
    command = create_pmfs_command("crashtest")
    with subprocess.Popen(command, env=create_environment(), stdout=subprocess.DEVNULL) as run:
        children = Path(f"/proc/{run.pid}/task/{run.pid}/children")
        try:
            wait_until(
                lambda: len(children.read_text().split()) >= min(2, len(os.sched_getaffinity(0)))
            )
            workers = [os.pidfd_open(int(pid)) for pid in children.read_text().split()]
        finally:
            run.kill()
    running_workers = [worker for worker in workers if not select.select([worker], [], [], 10)[0]]
    for worker in running_workers:
        signal.pidfd_send_signal(worker, signal.SIGKILL)
    for worker in workers:
        os.close(worker)
    assert not running_workers
