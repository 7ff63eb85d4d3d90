"""The options that replace a suite's own values, CSV, and the empty FUSE server."""

import csv
import json
import os

import pytest

from pmfs.bench import report, round_trip
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Table, Target
from tests.support.mounts import assert_command_fails, needs_fuse, run_pmfs


def run_bench(scratch_dir, *arguments):
    result = run_pmfs("bench", "--quick", "--pool-dir", scratch_dir, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_threads_block_size_and_rounds_reach_the_csv(scratch_dir):
    options = ("--threads", "3, 1", "--threads=3", "--block-size", "64k", "--rounds", "1")
    records = list(csv.DictReader(run_bench(scratch_dir, "engine", "--csv", *options).splitlines()))
    assert {record["title"] for record in records} == {
        f"Engine, random 64 KiB {kind} in one file" for kind in ("writes", "reads")
    }
    own_records = [record for record in records if record["row"] == "pmfs"]
    assert [(r["axis"], r["column"]) for r in own_records] == 2 * [
        ("threads", "1"),
        ("threads", "3"),
    ]
    assert all(float(r["low"]) == float(r["median"]) == float(r["high"]) > 0 for r in records)


def test_a_target_is_omitted_if_its_thread_counts_are_not_measured(scratch_dir):
    output = json.loads(run_bench(scratch_dir, "engine", "--json", "--threads=2", "--rounds=1"))
    assert [result["goal"] for result in output["results"] if "goal" in result] == [1.7, 3]


@pytest.mark.parametrize(
    ("arguments", "named_value"),
    [
        (("--threads", "2,x"), "'x'"),
        (("--threads", "0"), "0"),
        (("--threads", ","), "--threads"),
        (("--block-size", "1000"), "1000"),
        (("--block-size", "0"), "--block-size"),
        (("--block-size", "1G"), str(1 << 30)),
        (("--block-size", "8K", "engine", "tx"), "tx"),
        (("--rounds", "0"), "--rounds"),
        (("--csv", "--json"), "--csv"),
    ],
)
def test_an_invalid_option_is_rejected(arguments, named_value):
    assert_command_fails(run_pmfs("bench", *arguments), named_value, status=2)


def test_csv_has_one_record_for_each_measurement():
    table = Table('a "title", quoted', "ms")
    table.add("case", {"/mnt/a,b": [1, 2, 4]})
    target = Target("ratio", Measurement(2, 1, 3), 1.5, is_ceiling=True)
    records = [*report.convert_to_records("s", table), *report.convert_to_records("s", target)]
    first, second = csv.DictReader(report.format_csv([report.CSV_HEADER, *records]).splitlines())
    assert (first["title"], first["row"], first["column"]) == (table.title, "/mnt/a,b", "case")
    assert (first["low"], first["median"], first["high"]) == ("1", "2", "4")
    assert (second["median"], second["target_min"], second["target_max"]) == ("2", "", "1.5")


@needs_fuse
@pytest.mark.parametrize("is_polling", [False, True])
def test_the_empty_server_accepts_writes_and_leaves_no_mount(scratch_dir, is_polling):
    bench = Bench(scratch_dir, scratch_dir, [], is_quick=True, progress=lambda *_: None)
    with (
        round_trip.mount_empty_server(bench, is_polling=is_polling) as directory,
        open(directory / "file", "r+b", buffering=0) as file,
    ):
        assert os.pwrite(file.fileno(), bytes(4096), 0) == 4096
        assert os.fstat(file.fileno()).st_dev != scratch_dir.stat().st_dev
    assert not list(scratch_dir.iterdir())


@needs_fuse
@pytest.mark.slow
def test_the_mount_and_run_suites_measure_every_case(scratch_dir):
    output = json.loads(run_bench(scratch_dir, "mount", "run", "--json", "--block-size=16K"))
    tables = {result["title"]: result["rows"] for result in output["results"] if "rows" in result}
    assert len(tables["One request through FUSE"]) == 3
    assert list(tables["fio psync, 2 jobs at random in one file"]["pmfs"]) == ["16 KiB writes"]
    rates = tables["fio, 2 jobs, 16 KiB at random in one file"]["pmfs run"]
    assert rates["libaio writes"]["median"] > 0 and rates["posixaio writes"]["median"] > 0
