"""`pmfs snapshot`"""

import contextlib
import datetime
import json
import os

import click

from pmfs.cli.command import FILE, Command, find_mount_directory, print_line
lazy from pmfs.base.sizes import format_size
lazy from pmfs.cli import fsck
lazy from pmfs.client.pool import PoolClient
lazy from pmfs.fs.volume import Volume
lazy from pmfs.library.pool import Pool

EXAMPLES = """\b
Examples:
  pmfs snapshot create ~/mnt monday
  rsync -a ~/mnt/.snapshots/monday/ /backup/
  pmfs snapshot list ~/mnt
  pmfs snapshot delete ~/mnt monday
"""

target_argument = click.argument("target", type=click.Path(readable=False))


@click.group(epilog=EXAMPLES, no_args_is_help=False)
def command() -> None:
    """Make, list and delete snapshots, or take a pool back to one.

    TARGET is a directory on a mount, or a pool. A mount shows each snapshot, read-only, at
    .snapshots/NAME below its root.
    """


def _open_target(target: str, *, read_only: bool = False) -> contextlib.closing[Pool | PoolClient]:
    if directory := find_mount_directory(target):
        return contextlib.closing(PoolClient(directory))
    # A DAX device cannot be opened read-only.
    return contextlib.closing(Pool.open(target, read_only=read_only and os.path.isfile(target)))


@command.command(cls=Command)
@target_argument
@click.argument("name")
def create(target: str, name: str) -> None:
    """Keep the whole pool as it is at this instant."""
    with _open_target(target) as pool:
        pool.create_snapshot(name)
    print_line(f"Made the snapshot {name}.")


@command.command(cls=Command)
@target_argument
@click.argument("name")
def delete(target: str, name: str) -> None:
    """Delete a snapshot, and free what only it holds."""
    with _open_target(target) as pool:
        pool.delete_snapshot(name)
    print_line(f"Deleted the snapshot {name}.")


@command.command("list", cls=Command)
@target_argument
@click.option("--json", "as_json", is_flag=True, help="Print a JSON array.")
def list_(target: str, as_json: bool) -> None:
    """Show each snapshot with its time, and the space that deleting it would free."""
    with _open_target(target, read_only=True) as pool:
        snapshots = pool.snapshots()
    if as_json:
        keys = ("name", "created_ns", "exclusive_bytes")
        click.echo(
            json.dumps([dict(zip(keys, snapshot, strict=True)) for snapshot in snapshots], indent=2)
        )
        return
    print_line(f"{'made':19}  {'frees':>10}  name" if snapshots else "There are no snapshots.")
    for name, created_ns, exclusive_bytes in snapshots:
        created = datetime.datetime.fromtimestamp(created_ns // 10**9)
        print_line(f"{created}  {format_size(exclusive_bytes):>10}  {name}")


@command.command(cls=Command)
@click.argument("pool", type=FILE)
@click.argument("name")
@click.pass_context
def rollback(ctx: click.Context, pool: str, name: str) -> None:
    """Take the unmounted POOL back to a snapshot, atomically.

    Every snapshot stays, the later ones too. Changes since the last are lost.
    """
    with Volume.open(pool) as volume:
        is_complete = volume.snapshots.roll_back(os.fsencode(name))
    print_line(f"{pool} is now as it was at the snapshot {name}.")
    if not is_complete:
        print_line("A repair has taken names from that snapshot, so pmfs fsck -p follows.")
        status = fsck.command.main(["-p", "--", pool], "pmfs fsck", standalone_mode=False)
        if status not in (fsck.Status.CLEAN, fsck.Status.REPAIRED):
            ctx.exit(1)
