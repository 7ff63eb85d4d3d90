"""The variants, checks and clean-up of the suite of everyday jobs. No test asserts a speed."""

import contextlib
import json
import os
import signal
from pathlib import Path

import pytest

from pmfs.bench import fixtures, peers, shell
from pmfs.bench.applications import Variant
from pmfs.bench.bench import Bench
from pmfs.bench.jobs import JOBS
from pmfs.bench.suites import everyday
from pmfs.errors import PoolError
from tests.support import machine
from tests.support.mounts import assert_command_fails, run_pmfs
from tests.support.polling import wait_until

needs_fuse = pytest.mark.skipif(not machine.has_fuse(), reason="FUSE is not available")


@pytest.fixture
def bench(scratch_dir):
    return Bench(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)


def list_mounts_below(directory):
    return [
        line for line in Path("/proc/mounts").read_text().splitlines() if str(directory) in line
    ]


@needs_fuse
def test_every_job_runs_on_every_variant_and_leaves_no_file(bench, scratch_dir):
    results = list(everyday.run(bench))
    left_out = " ".join(result.text for result in results if hasattr(result, "text"))
    optional = [peer for peer in ("passthrough_hp", "ext4") if f"out {peer}:" not in left_out]
    programs, creates = (result for result in results if hasattr(result, "rows"))
    assert list(programs.rows) == [job.title for job in JOBS.values()]
    for row in programs.rows.values():
        assert list(row) == ["pmfs", "pmfs run", *optional, "tmpfs"]
    assert list(creates.rows) == ["pmfs, in the library", "tmpfs"]
    assert creates.columns == ["create and close", "stat", "rename", "unlink"]
    assert not list(scratch_dir.iterdir()) and not list_mounts_below(scratch_dir)


@needs_fuse
def test_one_job_can_be_chosen(scratch_dir):
    result = run_pmfs("bench", "--job", "append", "--quick", "--json", "--pool-dir", scratch_dir)
    assert result.returncode == 0, result.stderr
    table, _, target = (r for r in json.loads(result.stdout)["results"] if r["kind"] != "note")
    assert list(table["rows"]) == [JOBS["append"].title]
    assert (target["suite"], target["goal"]) == ("everyday", 1.5)
    assert_command_fails(run_pmfs("bench", "mount", "--job", "append"), "everyday", status=2)


def test_the_targets_compare_pmfs_run_with_the_mount_and_with_tmpfs():
    seconds = {"pmfs run": [1.0], "pmfs": [0.5], "tmpfs": [4.0]}
    targets = everyday.create_targets(JOBS["append"], seconds)
    assert [(t.measurement.median, t.is_met) for t in targets] == [(0.5, False), (4, True)]


@pytest.mark.parametrize("name", ["untar", "maildir", "sqlite", "append", "lines"])
def test_a_job_whose_check_fails_raises(name, scratch_dir):
    idle = JOBS[name]._replace(command="true")
    with pytest.raises(PoolError, match=f"{idle.title}, on here"):
        everyday.time_job(idle, "here", Variant(scratch_dir), {"COUNT": "3"})
    assert not list(scratch_dir.iterdir())


def test_an_interrupted_job_leaves_no_program_running(scratch_dir):
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            shell.time_command(
                f"sleep 60 & echo $! >pid; kill -USR1 {os.getpid()}; wait", scratch_dir, {}
            )
    finally:
        signal.signal(signal.SIGUSR1, previous)
    program = Path("/proc", (scratch_dir / "pid").read_text().strip(), "cwd")
    wait_until(lambda: not program.exists())


def test_ext4_is_left_out_where_loop_devices_are_refused(bench, scratch_dir, monkeypatch):
    def run(command, real=fixtures.run_command):
        return real(
            ["sh", "-c", "echo not permitted; exit 32"] if command[0] == "mount" else command
        )

    monkeypatch.setattr(fixtures, "run_command", run)
    variants = {}
    with contextlib.ExitStack() as stack:
        (note,) = peers.mount_peers(stack, bench, variants, peers.create_ext4_peer(32 << 20))
    assert note.text.startswith("left out ext4: ") and "loop device" in note.text
    assert list(variants) == ["tmpfs"] and not list(scratch_dir.iterdir())
