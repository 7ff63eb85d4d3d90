"""`pmfs restart`"""

import click

from pmfs import __version__
from pmfs.base.messages import format_error
from pmfs.cli.command import DIRECTORY, Command, print_line
from pmfs.cli.mount import load_daemon
from pmfs.mounts.table import require_pmfs_mount_at
lazy from pmfs.daemon.restart_request import request_restart

EXAMPLES = """\b
Example:
  pip install --upgrade pmfs && pmfs restart /data
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
def command(directory: str) -> None:
    """Hand the mount on DIR over to a new daemon of this release. Open files stay valid."""
    mount = require_pmfs_mount_at(directory)
    load_daemon()  # the new daemon imports each module from where this process has found it
    try:
        result = request_restart(mount)
    except OSError as error:
        raise click.ClickException(f"cannot restart {directory}: {format_error(error)}") from None
    print_line(
        f"Restarted {directory} with pmfs {__version__} as process {result['pid']}, "
        f"after a pause of {result['pause_seconds'] * 1000:.0f} ms."
    )
