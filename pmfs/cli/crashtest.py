"""`pmfs crashtest`"""

import dataclasses
import json
import shlex
import time

import click

from pmfs.cli.command import Command, print_line
from pmfs.cli.progress import ProgressLine
lazy from pmfs.crash import campaign
lazy from pmfs.crash.campaign import omit_each_site
lazy from pmfs.crash.workloads import catalog

EXAMPLES = """\b
Examples:
  pmfs crashtest --quick                 a sample, in under half a minute
  pmfs crashtest --seed 7                everything, a million states
  pmfs crashtest --workload rename-over  one workload
"""
_SHOWN_FAILURES = 10


@click.command(cls=Command, epilog=EXAMPLES)
@click.option("--seed", type=int, default=0, help="Chooses the samples and the random workloads.")
@click.option("--quick", is_flag=True, help="Fewer workloads, and fewer images of each.")
@click.option("--workload", metavar="NAME", help="Run only this one, as a failure's replay does.")
@click.option(
    "--omissions", is_flag=True, help="Omit each flush and fence; each must cause a failure."
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.pass_context
def command(
    ctx: click.Context, seed: int, quick: bool, workload: str | None, omissions: bool, as_json: bool
) -> None:
    """Check that the engine survives power loss at every fence. No pool or mount is needed."""
    if omissions and (quick or workload):
        raise click.UsageError("--omissions chooses its own workloads")
    passed = (
        _run_omissions(seed, as_json)
        if omissions
        else _run_workloads(seed, quick, workload, as_json)
    )
    ctx.exit(0 if passed else 1)


def _run_workloads(seed: int, quick: bool, name: str | None, as_json: bool) -> bool:
    if name is None:
        chosen = catalog.list_quick_workloads(seed) if quick else catalog.list_all_workloads(seed)
    elif not (
        chosen := [
            workload for workload in catalog.list_all_workloads(seed) if workload.name == name
        ]
    ):
        raise click.UsageError(f"there is no workload {name!r}")
    samples = campaign.QUICK_SAMPLES if quick else campaign.FULL_SAMPLES
    started = time.monotonic()
    with ProgressLine() as progress:
        summary = campaign.explore_workloads(chosen, seed, samples, progress)
    seconds = time.monotonic() - started

    def format_replay(failed: str) -> str:
        options = [f"--seed={seed}", *["--quick"] * quick, f"--workload={failed}"]
        return shlex.join(["pmfs", "crashtest", *options])

    if as_json:
        details = [
            {**dataclasses.asdict(failure), "replay": format_replay(failure.workload)}
            for failure in summary.failures
        ]
        counts = {
            "workloads": summary.workloads,
            "states": summary.states,
            "failures": len(details),
        }
        result = {"seed": seed, **counts, "seconds": round(seconds, 1), "details": details}
        click.echo(json.dumps(result, indent=2))
        return not details
    for failure in summary.failures[:_SHOWN_FAILURES]:
        print_line(f"FAILED {failure.workload}, {failure.where}: {failure.problem}")
        print_line(f"  replay: {format_replay(failure.workload)}")
    print_line(
        f"workloads: {summary.workloads}, states: {summary.states}, "
        f"failures: {len(summary.failures)} (seed {seed}, {seconds:.0f} s)"
    )
    return not summary.failures


def _run_omissions(seed: int, as_json: bool) -> bool:
    with ProgressLine() as progress:
        failures = omit_each_site(seed, progress)
    undetected = [site for site, failure in failures.items() if failure is None]
    if as_json:
        click.echo(json.dumps({"seed": seed, "sites": len(failures), "unnoticed": undetected}))
        return not undetected
    for site, failure in failures.items():
        print_line(
            f"{site}: " + (f"{failure.workload}: {failure.problem}" if failure else "NOT NOTICED")
        )
    print_line(f"sites: {len(failures)}, unnoticed: {len(undetected)}")
    return not undetected
