"""`pmfs recover`"""

import click

from pmfs.cli.command import FILE, Command, print_line
from pmfs.cli.fsck import Status
lazy from pmfs.fs.volume import Volume

EPILOG = """\b
Example:
  pmfs recover /mnt/pmem/pool

Exits with 4 if it meets damage, which is for pmfs fsck.
"""


@click.command(cls=Command, epilog=EPILOG)
@click.argument("pool", type=FILE)
def command(pool: str) -> None:
    """Recover POOL after a crash, as a mount would, and leave it clean."""
    with Volume.open(pool) as volume:
        recovery = volume.recovery
    print_line(
        recovery.format_summary() if recovery else f"{pool} is clean; there is nothing to recover."
    )
    if recovery and recovery.found_damage:
        raise click.exceptions.Exit(Status.DAMAGED)
