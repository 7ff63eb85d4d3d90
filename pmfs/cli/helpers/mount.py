"""`mount.fuse.pmfs`"""

import os

import click

from pmfs.cli import mount
from pmfs.cli.command import DIRECTORY, FILE, Command, print_line, version_option
from pmfs.cli.helpers import util_linux
from pmfs.cli.helpers.fstab import FstabOptions, parse_fstab_options
from pmfs.client.control import ControlClient
from pmfs.daemon.options import ACCESS_TIMES, KERNEL_FLAGS, UNPRIVILEGED_FLAGS, MountOptions
from pmfs.mounts.closing import wait_while_closing
from pmfs.mounts.table import require_pmfs_mount_at

EPILOG = """\b
Besides the usual options, -o takes those of 'pmfs mount' as
lock=, segment_size=, free_queue=, workers=, cache=, parallel_writes, require_durable and
no_restart, and its --user as daemon_user=.

\b
Example:
  # in /etc/fstab
  /mnt/pmem/pool  /data  fuse.pmfs  allow_other,require_durable  0  0
"""
# A remount cannot change these. Each has its key in the daemon's status.
_STATUS_KEYS = {
    "lock": "lock",
    "segment_size": "segment_bytes",
    "free_queue": "free_queue",
    "workers": "workers",
    "cache": "cache",
}


@click.command(
    cls=Command, epilog=EPILOG, usage_exit_code=util_linux.USAGE, error_exit_code=util_linux.FAILURE
)
@click.argument("source", metavar="POOL", type=FILE)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
@click.option("-o", "lists", multiple=True, metavar="OPTION,...", help="Mount options.")
@click.option("-s", "sloppy", is_flag=True, help="Ignore unknown mount options.")
@click.option("-f", "fake", is_flag=True, help="Check the options, but do not mount.")
@click.option("-v", "verbose", is_flag=True, help="Say what was mounted, and how.")
@click.option("-N", "namespace", metavar="FILE", help="Mount in this mount namespace.")
@click.option("-n", is_flag=True, expose_value=False, help="Accepted; no mtab is written.")
@click.option("-t", metavar="TYPE", expose_value=False, help="Accepted; the type is fuse.pmfs.")
@version_option
def command(
    source: str,
    directory: str,
    lists: tuple[str, ...],
    sloppy: bool,
    fake: bool,
    verbose: bool,
    namespace: str | None,
) -> None:
    """Mount POOL on DIR. mount(8) runs this for the type fuse.pmfs."""
    try:
        fstab = parse_fstab_options(",".join(lists), sloppy=sloppy)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if os.getuid() == 0:
        fstab.flags[:0] = ["suid", "dev"]  # defaults of mount(8), which it does not pass
    start_in_background = mount.load_daemon()
    if namespace:
        util_linux.enter_mount_namespace(namespace)
    try:
        options = mount.parse_options([*fstab.to_mount_arguments(), "--", source, directory])
    except click.BadParameter as error:
        name = error.param.name if error.param else "-o"
        raise click.UsageError(f"bad {name}=: {error.message}") from None
    if fake:
        return
    if fstab.remount:
        raise click.exceptions.Exit(_remount(options, fstab))
    if fstab.nofail and not os.path.exists(options.pool):
        lines = [f"Skipped {source}, which does not exist."]
    else:
        wait_while_closing(options.pool)
        lines = start_in_background(options)
    if verbose:
        for line in lines:
            print_line(line)


def _remount(options: MountOptions, fstab: FstabOptions) -> int:
    """Changes the flags that the kernel enforces. Rejects a change of the daemon's settings."""
    entry = require_pmfs_mount_at(options.mount_point)
    with ControlClient(entry) as daemon:
        status = daemon.send_request("stat")
    changes = [
        name
        for name, key in _STATUS_KEYS.items()
        if name in fstab.settings and getattr(options, name) != status[key]
    ]
    requested_uid = options.user.uid if options.user else os.getuid()
    if "daemon_user" in fstab.settings and requested_uid != entry.owner_uid:
        changes.append("daemon_user")
    if status["read_only"] and not options.read_only:
        changes.append("ro to rw")
    if "allow_other" in options.flags and not entry.allows_others:
        changes.append("allow_other")
    if options.parallel_writes and not status["parallel_writes"]:
        changes.append("parallel_writes")
    if not options.restarts and status["supervisor_pid"]:
        changes.append("no_restart")
    if options.require_durable and status["persistence"] == "emulated":
        changes.append("require_durable")
    # The kernel's table, from which mount(8) may take the options, has strictatime as relatime.
    table_flag = "noatime" if status["access_times"] == "noatime" else "relatime"
    requested = [flag for flag in fstab.flags if flag in ACCESS_TIMES][-1:]
    if requested not in ([], [table_flag], [status["access_times"]]) and not status["read_only"]:
        changes += requested
    if changes:
        raise click.ClickException(
            f"a remount cannot change {', '.join(changes)}; unmount and mount again"
        )
    flags = [
        "remount",
        table_flag,
        *(f for f in fstab.flags if f in KERNEL_FLAGS and f != "allow_other"),
        *(UNPRIVILEGED_FLAGS if entry.owner_uid else ()),
    ]
    return util_linux.run_without_helper(
        "mount", "-o", ",".join(flags), "--", entry.source, entry.mount_point
    )
