"""Draws a chart for each table. Importing this module needs matplotlib."""

import itertools
import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Chart

from pmfs.base.sizes import parse_size
from pmfs.bench.report import format_number, parse_table
from pmfs.bench.results import Measurement, Table

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # text stays text, which keeps the files small
    "svg.hashsalt": "pmfs",  # the same results give the same bytes
    "text.parse_math": False,  # a variant's name may be a path with a dollar sign
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
}
_MARKERS = "osD^vPX*"
_WIDE_VALUES, _WIDE_AXIS = 50, 8  # the max/min ratios from which a scale is logarithmic


def _has_span(values: Sequence[float], factor: float) -> bool:
    return min(values) > 0 and max(values) >= factor * min(values)


def _parse_position(column: str) -> float:
    try:
        return float(column.replace(",", ""))
    except ValueError:
        return parse_size(column)


def _get_error_bars(measurements: Sequence[Measurement]) -> list[list[float]] | None:
    below, above = (
        [cell.median - cell.low for cell in measurements],
        [cell.high - cell.median for cell in measurements],
    )
    return [below, above] if any(below + above) else None


def _draw_lines(axes: Axes, table: Table) -> list[Any]:
    try:
        positions = {column: _parse_position(column) for column in table.columns}
        if _has_span(list(positions.values()), _WIDE_AXIS):
            axes.set_xscale("log")
    except ValueError:
        positions = {column: index for index, column in enumerate(table.columns)}
    axes.set_xticks(list(positions.values()), list(positions))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    drawn = []
    for row, marker in zip(table.rows.values(), itertools.cycle(_MARKERS)):
        columns = sorted(row, key=positions.__getitem__)
        measurements = [row[column] for column in columns]
        x, y = [positions[column] for column in columns], [cell.median for cell in measurements]
        drawn.append(
            axes.errorbar(x, y, _get_error_bars(measurements), marker=marker, ms=5, capsize=3)
        )
    return drawn


def _draw_bars(axes: Axes, table: Table) -> list[Any]:
    columns, width, drawn = table.columns, 0.8 / len(table.rows), []
    for index, row in enumerate(table.rows.values()):
        shift, measurements = (index + 0.5) * width - 0.4, list(row.values())
        x, y = (
            [columns.index(column) + shift for column in row],
            [cell.median for cell in measurements],
        )
        drawn.append(axes.bar(x, y, width, yerr=_get_error_bars(measurements), capsize=2))
        if len(columns) * len(table.rows) <= 16:
            axes.bar_label(drawn[-1], [format_number(value) for value in y], fontsize=7, padding=1)
    labels = [textwrap.fill(c, max(8, 70 // len(columns)), break_long_words=False) for c in columns]
    axes.set_xticks(range(len(columns)), labels)
    axes.set_xlim(-0.6, len(columns) - 0.4)
    axes.margins(y=0.08)
    return drawn


def draw_table(table: Table, caption: str) -> Chart:
    chart = Chart(figsize=(6.4, 4), layout="constrained")
    axes = chart.subplots()
    drawn = (
        _draw_lines(axes, table)
        if table.axis and len(table.columns) > 1
        else _draw_bars(axes, table)
    )
    medians = [cell.median for row in table.rows.values() for cell in row.values()]
    if _has_span(medians, _WIDE_VALUES):
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    elif min(medians) >= 0:
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: format_number(value)))
    axes.set_xlabel(table.axis or "")
    axes.set_ylabel(table.unit)
    axes.grid(axis="y", color="0.9")
    axes.set_title(textwrap.fill(caption, 105), fontsize=7, color="0.35")
    chart.suptitle(textwrap.fill(table.title, 70), fontsize=11)
    columns = max(1, min(4, 80 // (8 + max(map(len, table.rows)))))
    chart.legend(drawn, list(table.rows), loc="outside lower center", ncols=columns, frameon=False)
    return chart


def _format_caption(output: Mapping[str, Any]) -> str:
    machine = "{cpu}, {cores} cores, Linux {kernel}; persistence: {persistence}"
    return machine.format_map(output["machine"]) + ("; --quick" if output["quick"] else "")


def draw_results(output: Mapping[str, Any], directory: Path, suffix: str = "svg") -> list[Path]:
    """Draws each table of `output`, the object that `--json` prints. Returns the files' paths."""
    paths: list[Path] = []
    directory.mkdir(parents=True, exist_ok=True)
    for result in output["results"]:
        if result["kind"] != "table" or not any(result["rows"].values()):
            continue
        table = parse_table(result)
        words = re.findall("[a-z0-9]+", table.title.lower())
        stem = "-".join(words if words[:1] == [result["suite"]] else [result["suite"], *words])
        names = (
            f"{stem}-{n}.{suffix}" if n > 1 else f"{stem}.{suffix}" for n in itertools.count(1)
        )
        paths.append(next(directory / name for name in names if directory / name not in paths))
        with matplotlib.rc_context(_STYLE):
            draw_table(table, _format_caption(output)).savefig(paths[-1], metadata={"Date": None})
    return paths


def draw_saved(json_path: str | Path, directory: str | Path, suffix: str = "svg") -> list[Path]:
    """Draws from a file that holds the output of `pmfs bench --json`."""
    return draw_results(json.loads(Path(json_path).read_text()), Path(directory), suffix)
