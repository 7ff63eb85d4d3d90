"""`pmfs bench`"""

import contextlib
import importlib
import json
import signal
import tempfile
from pathlib import Path

import click

from pmfs.bench.jobs import JOBS
from pmfs.bench.suites import BLOCK_SUITES, SUITES
from pmfs.cli.command import Command, Size, print_error
from pmfs.cli.progress import ProgressLine
lazy from pmfs.bench import capacity, fixtures, plot, report, runner
lazy from pmfs.bench.bench import Bench
lazy from pmfs.bench.results import Note, Result

_TMPFS = Path("/dev/shm")
_QUICK_MEMORY_BYTES, _FULL_MEMORY_BYTES = 512 << 20, 2 << 30
_MAX_THREADS, _MAX_ROUNDS = 256, 1000
_MIN_BLOCK_BYTES, _MAX_BLOCK_BYTES = 512, 8 << 20
_DIRECTORY = click.Path(exists=True, file_okay=False, writable=True, path_type=Path)
_SUITE_LINES = "\n".join(f"  {name:<12}{text}" for name, text in SUITES.items())
EXAMPLES = f"""\b
Suites (by default, all):
{_SUITE_LINES}

\b
Examples:
  pmfs bench --quick
  pmfs bench everyday --job untar --job sqlite
  pmfs bench run engine --threads 1,2,4 --block-size 64K --rounds 5 --csv > results.csv
  pmfs bench checkpoint rocksdb --plot pictures
  pmfs bench mount --against /mnt/ext4-dax --pool-dir /mnt/pmem
"""


def _parse_thread_counts(
    ctx: click.Context, param: click.Parameter, lists: tuple[str, ...]
) -> tuple[int, ...]:
    count_type = click.IntRange(1, _MAX_THREADS)
    words = " ".join(lists).replace(",", " ").split()
    if lists and not words:
        raise click.BadParameter("the list is empty")
    return tuple(count_type(word, param, ctx) for word in words)


def _check_block_size(
    _ctx: click.Context, _param: click.Parameter, size_bytes: int | None
) -> int | None:
    if size_bytes is not None and (
        size_bytes % _MIN_BLOCK_BYTES or not 0 < size_bytes <= _MAX_BLOCK_BYTES
    ):
        raise click.BadParameter(
            f"{size_bytes} bytes is not a multiple of {_MIN_BLOCK_BYTES} from there to 8M"
        )
    return size_bytes


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)), metavar="[SUITE]...")
@click.option("--quick", is_flag=True, help="Small and short: under a minute in all.")
@click.option(
    "--against", multiple=True, type=_DIRECTORY, help="Also measure this mounted file system."
)
@click.option(
    "--pool-dir", type=_DIRECTORY, default=_TMPFS, show_default=True, help="Where pools are made."
)
@click.option(
    "--job",
    "jobs",
    multiple=True,
    type=click.Choice(list(JOBS)),
    metavar="NAME",
    help=f"Of the suite everyday, run only this job: {', '.join(JOBS)}.",
)
@click.option(
    "--threads",
    "thread_counts",
    multiple=True,
    callback=_parse_thread_counts,
    metavar="N[,N...]",
    help="The numbers of threads, fio jobs or ranks, where a suite varies them.",
)
@click.option(
    "--block-size",
    "block_bytes",
    type=Size(),
    callback=_check_block_size,
    help=f"The size of each read and write, in the suites {', '.join(BLOCK_SUITES)}.",
)
@click.option(
    "--rounds",
    type=click.IntRange(1, _MAX_ROUNDS),
    metavar="N",
    help="How often each variant is timed.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the results as CSV.")
@click.option(
    "--plot",
    "plot_dir",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Draw each table as an SVG file in DIR.",
)
def command(
    suites: tuple[str, ...],
    quick: bool,
    against: tuple[Path, ...],
    pool_dir: Path,
    jobs: tuple[str, ...],
    thread_counts: tuple[int, ...],
    block_bytes: int | None,
    rounds: int | None,
    as_json: bool,
    as_csv: bool,
    plot_dir: Path | None,
) -> None:
    """Measure pmfs, on pools of its own. Each figure is a median with its range."""
    if as_json and as_csv:
        raise click.UsageError("--json and --csv exclude each other")
    suites = _select_suites(suites, has_jobs=bool(jobs), has_block_size=bool(block_bytes))
    if plot_dir:
        _prepare_plots(plot_dir)
    # So that mounts and pools are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    results = []
    shortages: list[str] = []
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(ProgressLine(in_logs=False))
        with runner.explain_shortage():
            capacity.require_memory(_QUICK_MEMORY_BYTES if quick else _FULL_MEMORY_BYTES)
            directory = stack.enter_context(fixtures.create_directory(pool_dir))
            tmpfs = stack.enter_context(fixtures.create_directory(_TMPFS))
            bench = Bench(
                directory,
                tmpfs,
                list(against),
                quick,
                progress,
                tuple(dict.fromkeys(jobs)),
                thread_counts,
                block_bytes,
                rounds,
            )
            machine = report.describe_machine(bench)
        if as_csv:
            click.echo(report.format_csv([report.CSV_HEADER]), nl=False)
        elif not as_json:
            click.echo(", ".join(f"{key}: {value}" for key, value in machine.items()))
        for suite in suites:
            outcomes = contextlib.closing(runner.run_suite(bench, suite, shortages))
            for result in stack.enter_context(outcomes):
                results.append(report.convert_to_json(suite, result))
                if not as_json:
                    progress.erase()
                    _print_result(suite, result, as_csv=as_csv)
    output = {"machine": machine, "quick": quick, "results": results}
    if as_json:
        click.echo(json.dumps(output, indent=2))
    if shortages and all(result["kind"] == "note" for result in results):
        raise click.ClickException(f"nothing was measured: {shortages[0]}")
    if plot_dir:
        plot.draw_results(output, plot_dir)


def _select_suites(
    names: tuple[str, ...], *, has_jobs: bool, has_block_size: bool
) -> tuple[str, ...]:
    """Returns the suites `names`, or without any, the suites to which the options apply."""
    if has_jobs:
        names = names or ("everyday",)
        if "everyday" not in names:
            raise click.UsageError("--job belongs to the suite everyday")
    if has_block_size:
        names = names or BLOCK_SUITES
        if others := [name for name in names if name not in BLOCK_SUITES]:
            raise click.UsageError(
                f"--block-size belongs to the suites {', '.join(BLOCK_SUITES)}, not to {others[0]}"
            )
    return tuple(dict.fromkeys(names or SUITES))


def _print_result(suite: str, result: Result, *, as_csv: bool) -> None:
    if not as_csv:
        click.echo(report.format_result(result))
    elif isinstance(result, Note):
        print_error("pmfs bench", result.text)
    else:
        click.echo(report.format_csv(report.convert_to_records(suite, result)), nl=False)


def _prepare_plots(directory: Path) -> None:
    """Checks for matplotlib and a writable `directory`, before a long run starts."""
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise click.ClickException(
            f"--plot needs matplotlib: pip install 'pmfs[plot]' ({error})"
        ) from None
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise click.ClickException(
            f"cannot write pictures in {directory}: {error.strerror}"
        ) from None
