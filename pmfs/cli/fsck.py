"""`pmfs fsck`"""

import json
import signal
from enum import IntEnum
from typing import Any

import click

from pmfs.base.sizes import format_size
from pmfs.check.checker import check_pool, detect_mirror
from pmfs.check.extents import describe_ranges
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.format.superblock import TRUNCATION_REMEDY
from pmfs.check.json_output import format_bad_pages_json, format_file_json, format_problem_json
from pmfs.check.passes.bad_pages import describe_pages
from pmfs.check.problems import FileRanges, Kind, Problem, Report
from pmfs.check.shutdown import find_unsafe_shutdown
from pmfs.cli.command import FILE, Command, print_error, print_line, version_option
from pmfs.cli.progress import ProgressLine

# Only a repair and a mirror need the compiled engine.
lazy from pmfs.check.mirror import check_mirror, repair_mirror
lazy from pmfs.check.repair.accept_data import accept_data
lazy from pmfs.check.repair.driver import repair_pool
lazy from pmfs.check.repair.shutdown import erase_shutdown_counts

EPILOG = """\b
Examples:
  pmfs fsck /mnt/pmem/pool       check it
  pmfs fsck -p /mnt/pmem/pool    and repair what is safe to

\b
Exit status:
  0  valid, or only awaiting recovery     8   could not check
  1  repaired                             16  wrong usage
  4  damage is left                       32  interrupted
"""


class Status(IntEnum):
    CLEAN = 0
    REPAIRED = 1
    DAMAGED = 4
    ERROR = 8
    USAGE = 16
    INTERRUPTED = 32


@click.command(
    cls=Command, epilog=EPILOG, usage_exit_code=Status.USAGE, error_exit_code=Status.ERROR
)
@click.argument("pool", type=FILE)
@click.option("-n", "check_only", is_flag=True, help="Change nothing. This is the default.")
@click.option("-p", "-a", "preen", is_flag=True, help="Make the repairs that lose nothing.")
@click.option("-y", "yes", is_flag=True, help="Make every repair, even if data is given up.")
@click.option(
    "--accept-data",
    "accepts_data",
    is_flag=True,
    help="With -y: make data that fails its checksum readable, as it is.",
)
@click.option("-f", is_flag=True, expose_value=False, help="Accepted; the check is always full.")
@click.option("-v", is_flag=True, expose_value=False, help="Accepted; every problem is listed.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@version_option
@click.pass_context
def command(
    ctx: click.Context,
    pool: str,
    check_only: bool,
    preen: bool,
    yes: bool,
    accepts_data: bool,
    as_json: bool,
) -> None:
    """Check POOL, which must not be in use, and repair it if asked."""
    if check_only + preen + yes > 1:
        raise click.UsageError("give only one of -n, -p and -y")
    if accepts_data and not yes:
        raise click.UsageError("--accept-data requires -y")
    announced: list[Problem] = []

    def announce(problem: Problem) -> None:
        announced.append(problem)
        if not as_json:
            print_finding(problem, f"{problem}. Repairing: {problem.kind.remedy}.")

    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ProgressLine() as progress:
            shutdown = find_unsafe_shutdown(pool)
            if yes or (preen and not shutdown):
                if shutdown:
                    announce(shutdown)
                    erase_shutdown_counts(pool)
                repair = repair_mirror if detect_mirror(pool) else repair_pool
                outcome = repair(pool, allow_loss=yes, progress=progress, announce=announce)
                repaired, result, is_out_of_space = (
                    outcome.repaired,
                    outcome.report,
                    outcome.is_out_of_space,
                )
                if accepts_data and not result.problems:
                    repaired += accept_data(pool, progress, announce)
            elif detect_mirror(pool):
                repaired, result, is_out_of_space = [], check_mirror(pool, progress), False
            else:
                repaired, result, is_out_of_space = [], check_pool(pool, progress), False
    except KeyboardInterrupt:
        for problem in announced if as_json else ():
            print_error(ctx.command_path, str(problem))
        print_error(ctx.command_path, "interrupted; it is safe to run it again")
        ctx.exit(Status.INTERRUPTED)
    finally:
        signal.signal(signal.SIGTERM, previous)

    if shutdown:
        (repaired if yes else result.problems).insert(0, shutdown)
    status = Status.DAMAGED if result.problems else Status.REPAIRED if repaired else Status.CLEAN
    if as_json:
        click.echo(json.dumps(_convert_to_json(pool, status, repaired, result), indent=2))
    else:
        printed = set(map(str, announced))
        for problem in repaired:
            if str(problem) not in printed:
                print_finding(problem, f"{problem}. Repaired: {problem.kind.remedy}.")
        for problem in result.problems:
            print_finding(
                problem, f"{problem}. With {_choose_repair_flag([problem])}: {problem.kind.remedy}."
            )
        for file in result.lost:
            print_finding(file, describe_lost(file))
        if result.bad_pages:
            print_line(f"{pool}: bad {describe_pages(result.bad_pages)}")
        for file in result.in_bad_pages:
            name, ranges = file.path or f"inode {file.ino}", describe_ranges(file.ranges)
            print_finding(file, f"{name}: {ranges} are lost in bad pages; overwrite them")
        if result.absence:
            print_line(f"{pool}: the mirror is degraded, as {result.absence}")
        print_line(f"{pool}: {_summarize(repaired, result, is_out_of_space)}")
    ctx.exit(status)


def print_finding(finding: Problem | FileRanges, line: str) -> None:
    print_line(line)
    for path in finding.snapshot_paths:
        print_line(f"  also {path}")


def _choose_repair_flag(problems: list[Problem]) -> str:
    return "-p" if all(problem.kind.is_safe for problem in problems) else "-y"


def format_count(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _summarize(repaired: list[Problem], result: Report, is_out_of_space: bool) -> str:
    parts = [f"{format_count(len(repaired), 'problem')} repaired"] if repaired else []
    if result.problems:
        parts.append(f"damaged, with {format_count(len(result.problems), 'problem')}")
        if is_out_of_space:
            parts.append("no page is free for the repair, so remove a file and run it again")
        elif result.problems[0].kind is Kind.TRUNCATED:
            parts.append(TRUNCATION_REMEDY)
        else:
            parts.append(f"run pmfs fsck {_choose_repair_flag(result.problems)} to repair it")
    else:
        used, size = (format_size(n * PAGE_BYTES) for n in (result.used_pages, result.page_count))
        state = "valid, and awaits recovery" if result.needs_recovery else "clean"
        parts.append(f"{state}, {format_count(result.inodes, 'inode')}, {used} of {size} in use")
    return "; ".join(parts)


def _convert_to_json(
    pool: str, status: Status, repaired: list[Problem], result: Report
) -> dict[str, Any]:
    return {
        "pool": pool,
        "status": status.name.lower(),
        "needs_recovery": result.needs_recovery,
        "inodes": result.inodes,
        "used_bytes": result.used_pages * PAGE_BYTES,
        "size_bytes": result.page_count * PAGE_BYTES,
        "problems": [format_problem_json(problem) for problem in result.problems],
        "repaired": [format_problem_json(problem) for problem in repaired],
        "degraded": result.absence,
        "lost": [format_file_json(file) for file in result.lost],
        **format_bad_pages_json(result.bad_pages, result.in_bad_pages),
    }


def describe_lost(file: FileRanges) -> str:
    name = file.path or f"inode {file.ino}"
    return f"{name}: {describe_ranges(file.ranges)} are lost and give EIO; overwrite them"
