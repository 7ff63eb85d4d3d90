"""`pmfs umount`"""

import contextlib

import click

from pmfs.cli.command import DIRECTORY, Command, print_line
from pmfs.client.unmount import UnconfirmedCloseError, UnmountResult, unmount
lazy from pmfs.check.checker import open_pool_image
lazy from pmfs.check.format.superblock import read_superblock
lazy from pmfs.mounts.closing import wait_while_closing

EXAMPLES = """\b
Example:
  pmfs umount ~/mnt
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
def command(directory: str) -> None:
    """Unmount DIR, and return once its pool is closed. Also clears the mount of a dead daemon."""
    try:
        outcome = unmount(directory)
    except UnconfirmedCloseError as error:
        if _wait_for_clean_pool(error.filename):
            return
        raise
    if outcome is UnmountResult.CLEARED:
        print_line(f"Cleared {directory}, which had lost its daemon.")
    elif outcome is UnmountResult.UNCONFIRMED:
        print_line(
            f"Unmounted {directory}. Its daemon is out of reach, and may still hold the pool."
        )
    elif outcome is UnmountResult.STILL_BOUND:
        print_line(f"Unmounted {directory}. The pool stays open, as it is also mounted elsewhere.")


def _wait_for_clean_pool(pool: str) -> bool:
    """Waits for any daemon that is closing `pool`, and returns whether the pool is marked clean."""
    wait_while_closing(pool)
    with contextlib.suppress(OSError), open_pool_image(pool) as (_, image):
        return read_superblock(image)[0].is_clean
    return False
