"""The benchmark's arithmetic and output. No test here asserts a speed."""

import json
from pathlib import Path

import pytest

from pmfs.bench import fixtures, preloaded
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Target, compute_ratio
from tests.support.mounts import assert_command_fails, needs_fuse, run_pmfs


def test_ratios_are_taken_round_by_round():
    assert compute_ratio([2, 30, 400], [1, 10, 400]) == Measurement(2, 1, 3)


def test_a_target_is_a_floor_or_a_ceiling():
    measurement = Measurement(2, 1, 9)
    assert [Target("", measurement, goal).is_met for goal in (1.5, 3)] == [True, False]
    assert [Target("", measurement, goal, is_ceiling=True).is_met for goal in (1.5, 3)] == [
        False,
        True,
    ]


def test_the_order_of_variants_rotates(tmp_path):
    order = []
    bench = Bench(tmp_path, tmp_path, [], is_quick=True, progress=lambda *_: None)
    bench.interleave("", {name: lambda name=name: order.append(name) for name in "abc"})
    assert "".join(order) == "abcbcacab"


def test_a_run_records_the_machine_and_removes_its_pools(scratch_dir):
    result = run_pmfs("bench", "checksums", "--quick", "--json", "--pool-dir", scratch_dir)
    assert result.returncode == 0, result.stderr
    output = json.loads(result.stdout)
    assert output["machine"]["persistence"] == "emulated"
    assert output["results"][0]["rows"]["write, mirror"]["4 KiB"]["median"] > 0
    assert not list(scratch_dir.iterdir())


def test_the_disk_suite_finds_a_disk_and_counts_what_is_sent_there(scratch_dir):
    result = run_pmfs("bench", "disk", "--quick", "--json", "--pool-dir", scratch_dir)
    assert result.returncode == 0, result.stderr
    results = {entry.get("title"): entry for entry in json.loads(result.stdout)["results"]}
    assert results["library, KiB to the disk for 4 KiB"]["figure"]["median"] >= 8


@needs_fuse
def test_the_mmap_suite_has_its_three_targets(scratch_dir):
    result = run_pmfs("bench", "mmap", "--quick", "--json", "--pool-dir", scratch_dir)
    assert result.returncode == 0, result.stderr
    targets = [entry for entry in json.loads(result.stdout)["results"] if "goal" in entry]
    assert [entry["goal"] for entry in targets if entry["figure"]["low"] > 0] == [0.9, 2, 0.9]


@needs_fuse
@pytest.mark.slow
def test_the_restart_suite_has_its_targets(scratch_dir):
    result = run_pmfs("bench", "restart", "--quick", "--json", "--pool-dir", scratch_dir)
    assert result.returncode == 0, result.stderr
    targets = [entry for entry in json.loads(result.stdout)["results"] if entry["figure"]["low"]]
    assert [entry["goal"] for entry in targets] == [1000, 100, 0.97, 0.97, 0.93, 0.93]


@needs_fuse
def test_a_mount_is_measured_by_its_daemon_and_not_its_supervisor(scratch_dir):
    bench = Bench(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)
    with fixtures.mount_new_pool(bench, 16 << 20) as mount:
        assert f"{scratch_dir}/" in Path(f"/proc/{mount.pid}/maps").read_text()


def test_an_unknown_suite_is_refused():
    assert_command_fails(run_pmfs("bench", "speed"), "speed", status=2)


def test_the_snapshots_suite_measures_every_target(scratch_dir):
    result = run_pmfs("bench", "snapshots", "--quick", "--json", "--pool-dir", scratch_dir)
    assert result.returncode == 0, result.stderr
    results = {entry.get("title"): entry for entry in json.loads(result.stdout)["results"]}
    assert results["making a snapshot of 2,000 files, against 100"]["figure"]["median"] > 0
    assert 0 < results["pool.clone, space in percent of the file"]["figure"]["median"] < 1


def test_no_child_imports_from_the_working_directory(tmp_path, monkeypatch):
    for name in "pmfs", "click", "pickle":
        (tmp_path / f"{name}.py").write_text("raise SystemExit('imported')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")
    assert "pmfs" in fixtures.run_command([*fixtures.PMFS, "--version"])
    with preloaded.start_loop_runner() as run, pytest.raises(OSError, match="No such file"):
        run(tmp_path / "missing", [], 0)
