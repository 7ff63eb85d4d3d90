"""`umount.fuse.pmfs`"""

import contextlib

import click

from pmfs.cli.command import DIRECTORY, Command, version_option
from pmfs.cli.helpers import util_linux
from pmfs.client.unmount import wait_for_pool_close
from pmfs.mounts.table import require_pmfs_mount_at


@click.command(cls=Command, usage_exit_code=util_linux.USAGE, error_exit_code=util_linux.FAILURE)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
@click.option("-l", "lazy", is_flag=True, help="Detach now, and close once nothing is open.")
@click.option("-f", "force", is_flag=True, help="Cut off a daemon that does not answer.")
@click.option("-r", "or_read_only", is_flag=True, help="If it is in use, remount it read-only.")
@click.option("-N", "namespace", metavar="FILE", help="Unmount in this mount namespace.")
@click.option("-n", "-v", is_flag=True, expose_value=False, help="Accepted.")
@click.option("-t", metavar="TYPE", expose_value=False, help="Accepted; the type is fuse.pmfs.")
@version_option
def command(
    directory: str, lazy: bool, force: bool, or_read_only: bool, namespace: str | None
) -> None:
    """Unmount DIR, and wait until its pool is closed. umount(8) runs this for fuse.pmfs."""
    if namespace:
        util_linux.enter_mount_namespace(namespace)
    entry = require_pmfs_mount_at(directory)
    flags = ["-l"] * lazy + ["-f"] * force + ["-r"] * or_read_only
    with contextlib.nullcontext() if lazy or force else wait_for_pool_close(entry):
        status = util_linux.run_without_helper("umount", *flags, "--", entry.mount_point)
    raise click.exceptions.Exit(status)
