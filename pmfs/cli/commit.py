"""`pmfs commit`"""

import contextlib

import click

from pmfs.cli.command import DIRECTORY, FILE, Command
from pmfs.client.transaction import transaction
from pmfs.errors import ConflictError, PoolError

EXAMPLES = """\b
Examples:
  pmfs commit ~/mnt --rename data.new data --rename index.new index --remove journal
  pmfs commit ~/mnt/site --rename live old --rename next live
"""
_ORDER = "pmfs.commit.order"
_ATTEMPTS = 10


class _OrderedCommand(Command):
    """Records the order of the options, which click's values do not preserve."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with contextlib.suppress(click.UsageError):  # the real parse reports it
            ctx.meta[_ORDER] = [
                option.name for option in self.make_parser(ctx).parse_args([*args])[2]
            ]
        return super().parse_args(ctx, args)


@click.command(cls=_OrderedCommand, epilog=EXAMPLES)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
@click.option(
    "--rename",
    type=FILE,
    nargs=2,
    multiple=True,
    metavar="OLD NEW",
    help="Rename OLD, replacing any NEW.",
)
@click.option(
    "--remove", type=FILE, multiple=True, metavar="PATH", help="Remove a file or empty directory."
)
@click.pass_context
def command(
    ctx: click.Context, directory: str, rename: tuple[tuple[str, str], ...], remove: tuple[str, ...]
) -> None:
    """Rename and remove in one atomic, durable transaction.

    DIR is any directory on a mount. Paths start there, and the steps happen in the order given.
    """
    operands = {"rename": iter(rename), "remove": iter([(path,) for path in remove])}
    steps = [(name, next(operands[name])) for name in ctx.meta[_ORDER] if name in operands]
    if not steps:
        raise click.UsageError("Give at least one --rename or --remove.")
    for _ in range(_ATTEMPTS):
        with contextlib.suppress(ConflictError):
            return _commit(directory, steps)
    raise click.ClickException("other processes keep changing these names; nothing was changed")


def _commit(directory: str, steps: list[tuple[str, tuple[str, ...]]]) -> None:
    with transaction(directory) as tx:
        for name, paths in steps:
            try:
                if name == "rename":
                    tx.rename(*paths)
                    continue
                try:
                    tx.unlink(*paths)
                except IsADirectoryError:
                    tx.rmdir(*paths)
            except ConflictError:
                raise
            except OSError as error:
                line = f"cannot {name} {' to '.join(paths)}: {error.strerror}; nothing was changed"
                raise PoolError(error.errno, line) from None
