"""`pmfs grow`"""

import contextlib

import click

from pmfs.cli.command import Command, Size, find_mount_directory, print_line
lazy from pmfs.base.sizes import format_size
lazy from pmfs.client.pool import PoolClient
lazy from pmfs.fs.admin.grow import grow_pool

EXAMPLES = """\b
Examples:
  pmfs grow ~/mnt --size 2G
  pmfs grow /mnt/pmem/pool --size 200G
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("pool", metavar="TARGET", type=click.Path(readable=False))
@click.option("--size", type=Size(), required=True, help="The new size, such as 2G.")
def command(pool: str, size: int) -> None:
    """Make a pool larger. TARGET is a directory on its mount, or the pool.

    Programs can go on using it. If this is interrupted, run it again.
    """
    if directory := find_mount_directory(pool):
        with contextlib.closing(PoolClient(directory)) as client:
            old_size = client.grow(size)
    else:
        old_size = grow_pool(pool, size)
    print_line(f"{pool} had {format_size(old_size)} and now has {format_size(size)}.")
