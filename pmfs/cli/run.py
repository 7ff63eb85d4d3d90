"""`pmfs run`"""

import contextlib
import os
from typing import NoReturn

import click

from pmfs.cli.command import Command, print_error
from pmfs.run.environment import build_preload_environment, enable_warning, execute_command
from pmfs.run.saved_state import Environment
lazy from pmfs.run.counters import Counters
lazy from pmfs.run.supervisor import exit_with_status, supervise_child

EXAMPLES = """\b
Examples:
  pmfs run -- fio shared-file.fio
  pmfs run --stats -- sqlite3 ~/mnt/app.db
  pmfs run --direct-mmap -- python train.py
"""
# The exit statuses of env(1).
_FAILED, _CANNOT_RUN, _NOT_FOUND = 125, 126, 127


@click.command(
    cls=Command,
    epilog=EXAMPLES,
    error_exit_code=_FAILED,
    context_settings={"allow_interspersed_args": False},
)
@click.option(
    "--stats", is_flag=True, help="Report at exit which calls went to the kernel, and why."
)
@click.option(
    "--direct-mmap",
    is_flag=True,
    help="Map the pool's own pages for every shared mapping, and not only for MAP_SYNC. "
    "Stores then reach the pool one by one.",
)
@click.argument("program", nargs=-1, required=True, metavar="[--] PROGRAM [ARGUMENT]...")
def command(stats: bool, direct_mmap: bool, program: tuple[str, ...]) -> None:
    """Run PROGRAM so that its reads and writes on pmfs mounts need no trip through FUSE."""
    if not program[0]:
        raise click.UsageError("PROGRAM cannot be empty")
    environment = build_preload_environment(direct_mmap=direct_mmap)
    if not stats:
        enable_warning(environment)
        _exec_program(program, environment)

    try:
        counters = Counters()
    except OSError as error:  # EFBIG under a low RLIMIT_FSIZE
        with contextlib.suppress(OSError):
            print_error("pmfs run", f"cannot create the counters for --stats: {error.strerror}")
        _exec_program(program, environment)
    environment[b"PMFS_RUN_COUNTERS"] = counters.path.encode()
    status = supervise_child(lambda: _exec_program(program, environment))
    could_not_start = os.waitstatus_to_exitcode(status) in (_CANNOT_RUN, _NOT_FOUND)
    with contextlib.suppress(OSError):  # a closed pipe must not change the status
        has_report = not could_not_start or counters.count_programs()
        for line in counters.format_report() if has_report else ():
            click.echo(f"pmfs run: {line}", err=True)
    exit_with_status(status)


def _exec_program(program: tuple[str, ...], environment: Environment) -> NoReturn:
    try:
        execute_command(program, environment)
    except OSError as error:
        print_error("pmfs run", f"cannot run {program[0]}: {error.strerror}")
        os._exit(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN)
