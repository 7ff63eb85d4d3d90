"""`pmfs upgrade`"""

import click

from pmfs.cli.command import FILE, Command, print_line
lazy from pmfs.fs.admin.upgrade import upgrade_volume
lazy from pmfs.fs.volume import Volume

EXAMPLES = """\b
Example:
  pmfs upgrade /mnt/pmem/pool
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("pool", type=FILE)
def command(pool: str) -> None:
    """Bring the unmounted POOL to format 2, which an older pmfs refuses to open.

    No file is rewritten. If this is interrupted, run it again.
    """
    with Volume.open(pool) as volume:
        has_changed = upgrade_volume(volume)
        if has_changed:
            volume.abandon()
    if has_changed:
        Volume.open(pool).close()  # recovery gives the nodes of its indexes their checksums
    print_line(f"{pool} now has format 2." if has_changed else f"{pool} already has format 2.")
