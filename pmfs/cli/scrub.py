"""`pmfs scrub`"""

import contextlib
import json
import time

import click

from pmfs.base.findings import ScrubFindings
from pmfs.base.sizes import format_size
from pmfs.check.checker import detect_mirror
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.json_output import format_file_json, format_pages_json, format_problem_json
from pmfs.check.passes.bad_pages import describe_pages
from pmfs.check.problems import FileRanges, Kind, Problem
from pmfs.check.scrub import ScrubReport, scrub_pool
from pmfs.cli.command import Command, Size, find_mount_directory, print_line
from pmfs.cli.fsck import Status, describe_lost, format_count, print_finding
from pmfs.cli.progress import ProgressLine
from pmfs.client.pool import PoolClient
lazy from pmfs.check.mirror import read_mirror_members
lazy from pmfs.fs.admin.scrub import Scrub
lazy from pmfs.fs.volume import Volume

EPILOG = """\b
Examples:
  pmfs scrub ~/mnt --rate 200M
  pmfs scrub /mnt/pmem/pool

Exits with 0 if all is intact or healed, 4 if not, and 8 if it could not check.
"""
_RANGES_SHOWN = 4
_STEPS_PER_SECOND = 10
_ALL_BYTES = 2**63 - 1


class _RateLimiter:
    """A progress callback that also sleeps, so that at most `rate` bytes are read a second."""

    def __init__(self, progress: ProgressLine, rate: int | None) -> None:
        self._progress, self._rate, self._start_time = progress, rate, time.monotonic()

    def __call__(self, step: str, done: int, total: int) -> None:
        self._progress(step, done, total)
        unit = {"scrubbing": 1, "data": PAGE_BYTES}.get(step, 0)
        if (
            self._rate
            and (ahead := self._start_time + done * unit / self._rate - time.monotonic()) > 0
        ):
            time.sleep(ahead)

    def get_next_limit(self, done: int, total: int) -> int:
        if not total:  # the scrub starts, perhaps again in a new daemon
            self._start_time = time.monotonic()
        self("scrubbing", done, total)
        return (
            min(done + self._rate // _STEPS_PER_SECOND + 1, _ALL_BYTES)
            if self._rate
            else _ALL_BYTES
        )


@click.command(
    cls=Command, epilog=EPILOG, usage_exit_code=Status.USAGE, error_exit_code=Status.ERROR
)
@click.argument("pool", metavar="TARGET", type=click.Path(readable=False))
@click.option("--rate", type=Size(), help="Read at most so much a second, such as 200M.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.pass_context
def command(ctx: click.Context, pool: str, rate: int | None, as_json: bool) -> None:
    """Verify all data and metadata, and heal from the mirror what one replica has lost.

    TARGET is a directory on a mount, which stays in use, or a pool with data checksums.
    """
    if rate is not None and rate < PAGE_BYTES:
        raise click.UsageError(f"--rate must be at least {format_size(PAGE_BYTES)}")
    with ProgressLine() as progress:
        result = _scrub(pool, _RateLimiter(progress, rate))
    if as_json:
        damaged, lost = (
            list(map(format_file_json, files)) for files in (result.damaged, result.lost)
        )
        summary = {"pool": pool, "checked_bytes": result.checked_bytes, "damaged": damaged}
        problems = [format_problem_json(problem) for problem in result.problems]
        summary |= {"bad_pages": format_pages_json(result.bad_pages), "repairs": result.repairs}
        click.echo(json.dumps(summary | {"problems": problems, "lost": lost}, indent=2))
    else:
        _print_report(pool, result)
    if result.busy:
        inodes = ", ".join(map(str, result.busy))
        raise click.ClickException(f"a stopped program has locked inode {inodes}; run it again")
    ctx.exit(Status.DAMAGED if result.damaged or result.problems else Status.CLEAN)


def _scrub(target: str, limiter: _RateLimiter) -> ScrubReport:
    if directory := find_mount_directory(target):
        with contextlib.closing(PoolClient(directory)) as client:
            return _create_report(client.scrub(limiter.get_next_limit))
    if not detect_mirror(target):
        return scrub_pool(target, limiter)
    if (members := read_mirror_members(target)).absent_path:
        click.echo(f"{target}: the mirror is degraded, as {members.absence}", err=True)
        return scrub_pool(members.used[0].path, limiter)
    with Volume.open(target) as volume:
        return _create_report(Scrub(volume).run(limiter))


def _create_report(findings: ScrubFindings) -> ScrubReport:
    damaged, lost = (
        [
            FileRanges(file.ino, file.path, file.ranges, file.snapshot_paths)
            for file in files
            if file.ranges
        ]
        for files in (findings.damage, findings.lost)
    )
    problems = [
        Problem(
            Kind.METADATA,
            finding.what,
            finding.ino,
            path=finding.path,
            snapshot_paths=finding.snapshot_paths,
        )
        for finding in findings.damage
        if finding.what
    ]
    if findings.unrepaired:
        problems.append(
            Problem(Kind.REPLICA_DAMAGED, f"{format_count(findings.unrepaired, 'page')} to repair")
        )
    return ScrubReport(
        findings.checked_bytes,
        damaged,
        problems,
        lost,
        findings.bad_pages,
        findings.repairs,
        findings.busy,
    )


def _print_report(pool: str, result: ScrubReport) -> None:
    for file in result.damaged:
        print_finding(file, _describe_damage(file))
    for problem in result.problems:
        print_finding(problem, str(problem))
    if result.bad_pages:
        print_line(f"{pool}: bad {describe_pages(result.bad_pages)}")
    for file in result.lost:
        print_finding(file, describe_lost(file))
    summary = f"{format_count(len(result.damaged), 'file')} damaged" if result.damaged else "intact"
    if result.repairs:
        summary = f"{format_count(result.repairs, 'page')} repaired, {summary}"
    if any(problem.kind is Kind.REPLICA_DAMAGED for problem in result.problems):
        summary += "; a read-only mount repairs nothing, so unmount it and scrub the pool"
    elif result.problems:
        summary += "; the metadata is damaged, so run pmfs fsck"
    print_line(f"{pool}: {format_size(result.checked_bytes)} of data checked, {summary}")


def _describe_damage(file: FileRanges) -> str:
    ranges = [f"{start} to {start + length - 1}" for start, length in file.ranges[:_RANGES_SHOWN]]
    if len(file.ranges) > _RANGES_SHOWN:
        ranges.append(f"and {format_count(len(file.ranges) - _RANGES_SHOWN, 'more range')}")
    return f"{file.path or f'inode {file.ino}'}: damaged in bytes {', '.join(ranges)}"
