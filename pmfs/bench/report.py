"""Results as text, JSON and CSV."""

import csv
import dataclasses
import io
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Note, Result, Table, Target
from pmfs.engine import lib
from pmfs.fs.volume import Volume

CSV_HEADER = (
    *("suite", "title", "unit", "row", "axis", "column"),
    *("median", "low", "high", "target_min", "target_max"),
)


def describe_machine(bench: Bench) -> dict[str, Any]:
    with fixtures.create_pool(bench, 2 << 20) as path, Volume.open(path) as volume:
        persistence = volume.members.durability.persistence.value
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "kernel": platform.release(),
        "persistence": persistence,
        "build": "debug" if lib.is_debug_build() else "release",
    }


def format_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _format_measurement(measurement: Measurement | None) -> str:
    if measurement is None:
        return "-"
    if measurement.low == measurement.high:
        return format_number(measurement.median)
    median, low, high = map(format_number, dataclasses.astuple(measurement))
    return f"{median} ({low}-{high})"


def _format_table(table: Table) -> str:
    cells = [[table.axis or "", *table.columns]]
    for variant, row in table.rows.items():
        cells.append([variant, *(_format_measurement(row.get(column)) for column in table.columns)])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths, strict=False)).rstrip() for row in cells]
    return "\n".join(["", f"{table.title} ({table.unit})", *lines])


def format_result(result: Result) -> str:
    if isinstance(result, Table):
        return _format_table(result)
    if isinstance(result, Note):
        return f"  note: {result.text}"
    bound = "at most" if result.is_ceiling else "at least"
    measured = _format_measurement(result.measurement)
    return f"  {result.title}: {measured}; target {bound} {result.goal:g}"


def format_csv(records: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(records)
    return text.getvalue()


def convert_to_records(suite: str, result: Table | Target) -> list[tuple[object, ...]]:
    """Returns the values of `CSV_HEADER` for each measurement in `result`."""
    if isinstance(result, Target):
        bounds = (None, result.goal) if result.is_ceiling else (result.goal, None)
        values = dataclasses.astuple(result.measurement)
        return [(suite, result.title, None, None, None, None, *values, *bounds)]
    return [
        (suite, result.title, result.unit, name, result.axis, column, *values, None, None)
        for name, row in result.rows.items()
        for column, values in zip(row, map(dataclasses.astuple, row.values()), strict=True)
    ]


def convert_to_json(suite: str, result: Result) -> dict[str, Any]:
    fields = dataclasses.asdict(result)
    if isinstance(result, Target):
        fields |= {"figure": fields.pop("measurement"), "is_met": result.is_met}
    kind = type(result).__name__.lower()
    return {"suite": suite, "kind": kind, **fields}


def parse_table(result: dict[str, Any]) -> Table:
    rows = {
        variant: {column: Measurement(**measurement) for column, measurement in row.items()}
        for variant, row in result["rows"].items()
    }
    return Table(result["title"], result["unit"], result["axis"], rows)
