"""`pmfs doctor`"""

import dataclasses
import json

import click

from pmfs.cli.command import FILE, Command, print_line
lazy from pmfs.doctor.machine import examine_machine
lazy from pmfs.doctor.pool import examine_pool

EPILOG = """\b
Examples:
  pmfs doctor
  pmfs doctor /mnt/pmem/pool --json

With a 'lack' pmfs works, but is slower or promises less. A 'fault' makes the exit status 1.
"""


@click.command(cls=Command, epilog=EPILOG)
@click.argument("path", metavar="[POOL]", type=FILE, required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@click.pass_context
def command(ctx: click.Context, path: str | None, as_json: bool) -> None:
    """Check this kernel, this CPU and POOL, and print a remedy for each missing feature.

    It changes nothing, and POOL may be mounted.
    """
    findings = examine_machine()
    if path is not None:
        findings += examine_pool(path)
    if as_json:
        by_name = {finding.name: dataclasses.asdict(finding) for finding in findings}
        for fields in by_name.values():
            del fields["name"]
        click.echo(json.dumps(by_name, indent=2))
    else:
        for finding in findings:
            print_line(f"{finding.status:<6}{finding.name.replace('_', ' '):<17}{finding.detail}")
            if finding.remedy:
                print_line(f"{'':<23}remedy: {finding.remedy}")
    ctx.exit(1 if any(finding.status == "fault" for finding in findings) else 0)
