"""`pmfs bench --plot`"""

import json
from xml.etree import ElementTree

import pytest

from pmfs.bench import plot, report
from pmfs.bench.results import Note, Table
from tests.support.mounts import assert_command_fails, run_pmfs

MACHINE = {"cpu": "Some CPU", "cores": 2, "kernel": "6.1", "persistence": "emulated"}


def create_table(axis, values):
    table = Table("Writes: 4/8", "MB/s", axis)
    for column, value in values.items():
        table.add(column, {"pmfs": [value, 2 * value, 3 * value], "/mnt/$a$<b>": [value]})
    return table


def read_svg_text(path):
    return " ".join(ElementTree.parse(path).getroot().itertext())


def test_saved_results_give_small_labelled_files_that_never_change(tmp_path):
    results = [
        create_table("threads", {1: 1, 2: 2}),
        create_table(None, {"a": 0}),
        Table("Empty", ""),
        Note(""),
    ]
    output = {"machine": MACHINE, "quick": False}
    saved = tmp_path / "saved.json"
    saved.write_text(
        json.dumps(output | {"results": [report.convert_to_json("s", r) for r in results]})
    )
    paths = plot.draw_saved(saved, tmp_path / "first")
    assert [path.name for path in paths] == ["s-writes-4-8.svg", "s-writes-4-8-2.svg"]
    for path, again in zip(paths, plot.draw_saved(saved, tmp_path / "second"), strict=True):
        assert path.read_bytes() == again.read_bytes()
        assert path.stat().st_size < 30_000
        assert all(
            word in read_svg_text(path) for word in ("MB/s", "Some CPU", "emulated", "/mnt/$a$<b>")
        )


@pytest.mark.parametrize(
    ("values", "scales"),
    [
        ({1: 1, 2: 2}, ("linear", "linear")),
        ({"4 KiB": 1, "256 KiB": 1000}, ("log", "log")),
        ({"few": 0, "many": 1000}, ("linear", "linear")),
    ],
)
def test_a_scale_is_logarithmic_where_the_values_need_it(values, scales):
    (axes,) = plot.draw_table(create_table("size", values), "").axes
    assert (axes.get_xscale(), axes.get_yscale()) == scales


def test_the_command_draws_its_tables(scratch_dir, tmp_path):
    pictures = tmp_path / "new" / "pictures"
    patch = """from pmfs.bench.results import Measurement, Table
from pmfs.bench.suites import checksums
rows = {"a": {"b": Measurement(2, 1, 3)}}
checksums.run = lambda bench: iter([Table("Small", "ms", rows=rows)])"""
    options = ("--quick", "--pool-dir", scratch_dir, "--plot", pictures)
    result = run_pmfs("bench", "checksums", *options, patch=patch)
    assert result.returncode == 0, result.stderr
    assert "emulated" in read_svg_text(pictures / "checksums-small.svg")


def test_a_bad_directory_is_refused_before_the_run(tmp_path):
    (tmp_path / "file").touch()
    assert_command_fails(run_pmfs("bench", "--plot", tmp_path / "file"), "is a file", status=2)
    assert_command_fails(
        run_pmfs("bench", "--plot", tmp_path / "file" / "below"), "Not a directory"
    )


def test_a_missing_matplotlib_is_refused_before_the_run(tmp_path):
    patch = "import sys; sys.modules['matplotlib'] = None"
    assert_command_fails(run_pmfs("bench", "--plot", tmp_path / "new", patch=patch), "pmfs[plot]")
    assert not list(tmp_path.iterdir())
