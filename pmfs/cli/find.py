"""`pmfs find`"""

import json
import os
import sys

import click

from pmfs.base.boxes import Box, parse_box
from pmfs.cli.command import DIRECTORY, Command, print_line
from pmfs.errors import PoolError
lazy from pmfs.client.regions import RemoteRegions

EXAMPLES = """\b
Examples:
  setfattr -n user.pmfs.box -v "-10,40,5,52" ~/mnt/tile.h5
  pmfs find ~/mnt --box=-1,45,1,47
  pmfs find ~/mnt/tiles --box=-inf,45,inf,47 -0 | xargs -0 ls -l
"""


def _parse_box_option(ctx: click.Context, param: click.Parameter, text: str) -> Box | None:
    try:
        return None if ctx.resilient_parsing else parse_box(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
@click.option(
    "--box",
    required=True,
    callback=_parse_box_option,
    metavar="NUMBERS",
    help="All the minima, then all the maxima, in one to four dimensions.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON array of the paths.")
@click.option("-0", "with_nulls", is_flag=True, help="End each path with a null byte.")
def command(directory: str, box: Box, as_json: bool, with_nulls: bool) -> None:
    """Print the paths whose attribute user.pmfs.box touches a box.

    DIR is any directory on a mount. Only boxes with as many dimensions are compared.
    """
    if as_json and with_nulls:
        raise click.UsageError("Give either --json or -0.")
    paths = _find_paths(directory, box)
    if as_json:
        click.echo(json.dumps(list(map(os.fsdecode, paths))))
    elif sys.stdout and sys.stdout.isatty() and not with_nulls:
        for path in paths:
            print_line(os.fsdecode(path))
    else:
        end = b"\0" if with_nulls else b"\n"
        click.echo(b"".join(path + end for path in paths), nl=False)


def _find_paths(directory: str, box: Box) -> list[bytes]:
    """Returns the paths below `directory` whose box intersects `box`, each prefixed with it."""
    try:
        relative_paths = RemoteRegions(directory).find(box, b".")
    except PoolError:
        raise
    except OSError as error:
        error.filename = directory
        raise
    prefix = os.fsencode(directory)
    return [os.path.join(prefix, path) if path else prefix for path in relative_paths]
