"""`pmfs mkfs`"""

import os

import click

from pmfs.cli.command import FILE, Command, Size, print_line
lazy from pmfs.base.sizes import format_size
lazy from pmfs.fs.admin.mkfs import make_pool
lazy from pmfs.pool.file import open_pool_file

EXAMPLES = """\b
Examples:
  pmfs mkfs /dev/shm/pool --size 1G       emulated, in memory
  pmfs mkfs /mnt/pmem/pool --size 100G    on a DAX file system
  pmfs mkfs /dev/dax0.0                   on a DAX device
  pmfs mkfs /dev/dax0.0 --mirror /dev/dax1.0
"""

data_checksums_option = click.option(
    "--data-checksums/--no-data-checksums",
    default=True,
    help="Checksum file data, as is the default, or only metadata.",
)


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("pool", type=FILE)
@click.option("--size", type=Size(), help="Such as 1G, '512 MB' or bytes. Default: all of POOL.")
@click.option("--force", is_flag=True, help="Overwrite a file that holds data.")
@data_checksums_option
@click.option(
    "--mirror", type=FILE, metavar="SECOND", help="Keep a second copy of everything there."
)
def command(
    pool: str, size: int | None, force: bool, data_checksums: bool, mirror: str | None
) -> None:
    """Make an empty pool in the file or DAX device POOL."""
    print_line(
        format_pool(pool, size, "--size", force=force, data_checksums=data_checksums, mirror=mirror)
    )


def format_pool(
    pool: str,
    size: int | None,
    size_hint: str,
    *,
    force: bool,
    data_checksums: bool,
    mirror: str | None = None,
) -> str:
    """Formats `pool`, and returns the line to print. `size_hint` names the size parameter in
    errors."""
    if size is None and os.path.exists(pool):
        fd, present_bytes = open_pool_file(pool, writable=False)
        os.close(fd)
        size = present_bytes or None
    if size is None:
        raise click.UsageError(f"give {size_hint}, since {pool} is new or empty")
    if mirror == "":
        raise click.UsageError("SECOND cannot be empty")
    make_pool(pool, size, force=force, data_checksums=data_checksums, mirror=mirror)
    location = f"{pool}, mirrored in {mirror}" if mirror else pool
    return f"Made a pool of {format_size(size)} in {location}."
