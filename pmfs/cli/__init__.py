"""The `pmfs` command. Each subcommand is a module here that exposes `command`.

A module is imported only when its command runs, so `--help` and `--version` start fast.

command   the parameter types, exit codes and error reporting that the commands share
progress  prints the progress of a long pass
manual    generates the man pages
helpers/  the programs that mount(8), umount(8), fsck(8) and mkfs(8) run
"""

import importlib
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from pmfs.base.messages import format_error
from pmfs.cli.command import print_error, print_usage_error, version_option

# The name of each command and of its module, with its line in `pmfs --help`.
COMMANDS = {
    "mkfs": "Make a pool.",
    "mount": "Mount a pool.",
    "stat": "Show the state of a mount.",
    "restart": "Hand a mount over to the installed release, under open files.",
    "umount": "Unmount a pool and wait until it is closed.",
    "run": "Run a program with the kernel off its data path.",
    "commit": "Rename and remove many files in one atomic transaction.",
    "find": "Find the files whose box touches a region.",
    "snapshot": "Make, list and delete snapshots, or go back to one.",
    "grow": "Make a pool larger, mounted or not.",
    "mirror": "Give a pool a mirror, replace one replica, or remove it.",
    "upgrade": "Bring an unmounted pool to the current format.",
    "doctor": "Check the features of this machine and of a pool.",
    "bench": "Measure pmfs on this machine.",
    "crashtest": "Check that the engine survives power loss.",
    "fsck": "Check a pool, and repair it if asked.",
    "recover": "Recover a pool after a crash, without mounting it.",
    "scrub": "Verify a pool, mounted or not, and heal it from its mirror.",
    "inspect": "Show the superblock, an inode and its log.",
    "completion": "Print the completion script for bash, zsh or fish.",
}

EXAMPLES = """\b
Examples:
  pmfs mkfs /dev/shm/pool --size 1G
  pmfs mount /dev/shm/pool ~/mnt
  pmfs stat ~/mnt --watch
  pmfs umount ~/mnt
"""


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=LazyGroup,
    epilog=EXAMPLES,
    invoke_without_command=True,
    subcommand_metavar="COMMAND [ARGS]...",
)
@version_option
@click.pass_context
def group(ctx: click.Context) -> None:
    """A log-structured file system for persistent memory, in user space."""
    if ctx.invoked_subcommand is None:
        click.echo(ctx.get_help())


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    invoke(group, "pmfs", arguments)


def invoke(command: click.Command, name: str, arguments: Sequence[str] | None = None) -> NoReturn:
    try:
        status = command.main(
            arguments, prog_name=name, standalone_mode=False, help_option_names=["-h", "--help"]
        )
    except click.UsageError as error:
        print_usage_error(error.ctx.command_path if error.ctx else name, error)
        status = error.exit_code
    except click.Abort:
        status = 128 + signal.SIGINT
    except Exception as error:
        print_error(name, format_error(error))
        status = 1
    sys.exit(status)
