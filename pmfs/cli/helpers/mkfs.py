"""`mkfs.pmfs`"""

import click

from pmfs.cli.command import FILE, Command, Size, print_line, version_option
from pmfs.cli.mkfs import data_checksums_option, format_pool

EXAMPLES = """\b
Examples:
  mkfs.pmfs /mnt/pmem/pool 100G
  mkfs -t pmfs /dev/dax0.0
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("pool", type=FILE)
@click.argument("size", type=Size(bare_unit="K"), required=False)
@click.option("-f", "-F", "--force", is_flag=True, help="Overwrite a file that holds data.")
@click.option("-q", "--quiet", is_flag=True, help="Print nothing but errors.")
@data_checksums_option
@click.option("--mirror", type=FILE, metavar="SECOND", help="Keep a second copy there.")
@click.option("-v", is_flag=True, expose_value=False, help="Accepted.")
@version_option
def command(
    pool: str, size: int | None, force: bool, quiet: bool, data_checksums: bool, mirror: str | None
) -> None:
    """Make an empty pool in the file or DAX device POOL. mkfs(8) runs this for the type pmfs.

    SIZE is such as 1G, or a count of 1 KiB blocks. By default the pool fills POOL.
    """
    line = format_pool(
        pool, size, "SIZE", force=force, data_checksums=data_checksums, mirror=mirror
    )
    if not quiet:
        print_line(line)
