"""`pmfs mount`"""

import os
from collections.abc import Callable
from typing import Any

import click

from pmfs.base.tuning import FREE_QUEUES, LOCK_KINDS, Tuning
from pmfs.cli.command import DIRECTORY, FILE, Command, Size, print_line
from pmfs.daemon.options import CACHE_MODES, DEGRADED, MAX_WORKERS, MountOptions, parse_flags
from pmfs.daemon.readiness import connect_service_manager
from pmfs.daemon.user import resolve_user
lazy from pmfs.daemon.launch import run_mount

EXAMPLES = """\b
Examples:
  pmfs mount /dev/shm/pool ~/mnt
  pmfs mount /mnt/pmem/pool /data --require-durable -o allow_other
  pmfs mount /mnt/pmem/pool /data --user postgres -o allow_other
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("pool", type=FILE)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
@click.option(
    "--lock",
    type=click.Choice(LOCK_KINDS),
    default=LOCK_KINDS[0],
    show_default=True,
    help="The range lock of each file.",
)
@click.option(
    "--segment-size",
    type=Size(),
    default="4K",
    show_default=True,
    help="How much of a file one segment lock covers.",
)
@click.option(
    "--free-queue",
    type=click.Choice(FREE_QUEUES),
    default=FREE_QUEUES[0],
    show_default=True,
    help="Where freed pages wait to be taken again.",
)
@click.option(
    "--workers",
    type=click.IntRange(0, MAX_WORKERS),
    metavar="N",
    help="Native threads for reads and writes; 0 leaves all to one thread. Default: one a core, "
    "and on a disk at least 16.",
)
@click.option(
    "--cache",
    type=click.Choice(CACHE_MODES),
    help="direct (the default) lets writers run in parallel; page makes repeated reads faster.",
)
@click.option(
    "--parallel-writes",
    is_flag=True,
    help="Before Linux 6.9: give up shared mmap, so that writers to one file run in parallel.",
)
@click.option("--require-durable", is_flag=True, help="Refuse a pool that power loss would erase.")
@click.option(
    "--user",
    "daemon_user",
    metavar="NAME",
    help="As root: run the daemon as this user name or uid, whose programs then get the fast path "
    "of 'pmfs run'.",
)
@click.option(
    "--no-restart",
    is_flag=True,
    help="Start no supervisor, so that calls fail if the daemon dies.",
)
@click.option("--foreground", is_flag=True, help="Stay attached, and log to standard error.")
@click.option(
    "-o",
    "flag_lists",
    multiple=True,
    metavar="OPTION,...",
    help="Mount options, such as allow_other, ro, relatime, or degraded for one replica.",
)
def command(foreground: bool, **choices: Any) -> None:
    """Mount POOL on the directory DIR, and return once it serves requests."""
    start_in_background = load_daemon()
    options = _validate_options(**choices)
    if foreground:
        _run_in_foreground(options)
    else:
        _print_lines(start_in_background(options))


def load_daemon() -> Callable[[MountOptions], list[str]]:
    """Imports every module that a daemon needs, and returns the function that starts one."""
    try:
        from pmfs.daemon.background import start_in_background
    except ImportError as error:
        raise click.ClickException(f"cannot load the daemon: {error}") from None
    return start_in_background


def parse_options(arguments: list[str]) -> MountOptions:
    """Parses `arguments` as `pmfs mount` does. Raises click.UsageError if they are invalid."""
    ctx = click.Context(command)
    click.Command.parse_args(command, ctx, arguments)
    del ctx.params["foreground"]
    return _validate_options(**ctx.params)


def _validate_options(
    pool: str, directory: str, flag_lists: tuple[str, ...], daemon_user: str | None, **settings: Any
) -> MountOptions:
    if not pool or not directory:
        raise click.UsageError("POOL and DIR cannot be empty")
    try:
        flags = parse_flags(flag_lists)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="'-o'") from None
    try:
        user = None if daemon_user is None else resolve_user(daemon_user)
    except ValueError as error:
        raise click.UsageError(f"cannot run the daemon as that user: {error}") from None
    settings["user"] = user if user and user.uid != os.getuid() else None
    settings["restarts"] = not settings.pop("no_restart")
    settings["degraded"] = DEGRADED in ",".join(flag_lists).split(",")
    options = MountOptions(
        os.path.realpath(pool), os.path.realpath(directory), flags=flags, **settings
    )
    if options.parallel_writes and (options.cache == "page" or options.workers in (0, 1)):
        raise click.UsageError("--parallel-writes needs the direct cache and two or more workers")
    try:
        Tuning(options.lock, options.segment_size)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    return options


def _run_in_foreground(options: MountOptions) -> None:
    with connect_service_manager() as notify_ready:

        def announce_mount(lines: list[str]) -> None:
            _print_lines(lines)
            notify_ready()

        run_mount(options, announce_mount, keeps_log=False)


def _print_lines(lines: list[str]) -> None:
    for line in lines:
        print_line(line)
