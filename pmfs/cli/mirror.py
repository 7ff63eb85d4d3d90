"""`pmfs mirror`"""

import contextlib
import signal
from collections.abc import Iterator

import click

from pmfs.cli.command import FILE, Command, print_line
from pmfs.cli.progress import ProgressLine
lazy from pmfs.fs.admin.mirror import attach_mirror, detach_mirror

EXAMPLES = """\b
Examples:
  pmfs mirror attach /mnt/pmem0/pool /mnt/pmem1/pool
  pmfs mirror detach /mnt/pmem0/pool
"""


@click.group(epilog=EXAMPLES, no_args_is_help=False)
def command() -> None:
    """Give an unmounted pool a mirror, replace one replica, or remove it.

    If one of these is interrupted, the pool is unharmed. Run it again.
    """


@contextlib.contextmanager
def _allow_interrupt() -> Iterator[ProgressLine]:
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ProgressLine() as progress:
            yield progress
    finally:
        signal.signal(signal.SIGTERM, previous)


@command.command(cls=Command)
@click.argument("pool", type=FILE)
@click.argument("second", type=FILE)
@click.option("--force", is_flag=True, help="Overwrite SECOND even if it has data that POOL lacks.")
def attach(pool: str, second: str, force: bool) -> None:
    """Copy POOL to SECOND, which becomes its mirror in place of any other."""
    if not pool or not second:
        raise click.UsageError("POOL and SECOND cannot be empty")
    with _allow_interrupt() as progress:
        is_new = attach_mirror(pool, second, progress, force=force)
    print_line(f"{pool} is {'now' if is_new else 'already'} mirrored in {second}.")


@command.command(cls=Command)
@click.argument("pool", type=FILE)
@click.option("--force", is_flag=True, help="Keep POOL even if the replicas have diverged.")
def detach(pool: str, force: bool) -> None:
    """Make the replica POOL a pool without a mirror. The other replica is unchanged."""
    with _allow_interrupt() as progress:
        other = detach_mirror(pool, progress, force=force)
    print_line(f"{pool} has no mirror now, and does not need {other}.")
