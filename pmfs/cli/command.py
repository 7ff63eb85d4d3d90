"""What the commands share: parameter types, exit codes and error reporting."""

import errno
import os
from typing import Any

import click
from click.shell_completion import CompletionItem

from pmfs import __version__
from pmfs.base.messages import escape_unprintable, format_error
from pmfs.errors import PoolError
from pmfs.mounts.closing import wait_while_closing
from pmfs.mounts.pools import find_mount_of_pool
from pmfs.mounts.table import find_mount_at
lazy from pmfs.base.sizes import parse_size
lazy from pmfs.pool.members import list_pool_paths


class Command(click.Command):
    """Reports each failure in one line. Use as `@click.command(cls=Command, ...)`."""

    def __init__(
        self, *args: Any, usage_exit_code: int = 2, error_exit_code: int = 1, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.usage_exit_code = usage_exit_code
        self.error_exit_code = error_exit_code

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            print_usage_error(ctx.command_path, error)
            ctx.exit(self.usage_exit_code)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            if pool := ctx.params.get("pool"):
                wait_while_closing(pool)  # so that any command may follow a plain unmount at once
            return super().invoke(ctx)
        except click.exceptions.Exit, click.Abort, BrokenPipeError:
            raise
        except click.UsageError as error:
            print_usage_error(ctx.command_path, error)
            ctx.exit(self.usage_exit_code)
        except click.ClickException as error:
            print_error(ctx.command_path, error.format_message())
        except Exception as error:
            print_error(ctx.command_path, format_error(error))
        raise click.exceptions.Exit(self.error_exit_code)


class Size(click.ParamType):  # type: ignore[type-arg]
    """A size such as 2G. A number without a unit is in `bare_unit`, or else in bytes."""

    name = "size"

    def __init__(self, bare_unit: str = "") -> None:
        self._bare_unit = bare_unit

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return parse_size(f"{value}{self._bare_unit if str(value).isdigit() else ''}")
        except ValueError as error:
            self.fail(str(error), param, ctx)


class HostPath(click.types.StringParamType):
    """A path with shell completion. Unlike click.Path it is never accessed, as a mount may hang."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type=self._kind)]


FILE = HostPath("file")
DIRECTORY = HostPath("dir")

version_option = click.version_option(__version__, "-V", "--version", message="pmfs %(version)s")


def find_mount_directory(target: str) -> str | None:
    """Returns `target` if it is a directory, or else the mount point of that pool, or None.
    Raises EACCES if the mount admits only another user."""
    if os.path.isdir(target):
        return target
    mount = find_mount_at(os.path.realpath(target))
    if not (mount and mount.is_pmfs):
        mount = find_mount_of_pool(*list_pool_paths(target))
    if mount and not (
        mount.allows_others or mount.owner_uid == os.getuid() or os.path.isdir(mount.mount_point)
    ):
        raise PoolError(
            errno.EACCES,
            f"the mount on {mount.mount_point} admits only uid {mount.owner_uid}; "
            "run this as that user, or mount with -o allow_other",
        )
    return mount.mount_point if mount else None


def print_line(line: str) -> None:
    click.echo(escape_unprintable(line))


def print_error(command_path: str, message: str) -> None:
    click.echo(escape_unprintable(f"{command_path}: {message}"), err=True)


def print_usage_error(command_path: str, error: click.UsageError) -> None:
    message = error.format_message().rstrip(".")
    print_error(command_path, f"{message} (see '{command_path} --help')")
