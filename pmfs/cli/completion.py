"""`pmfs completion`"""

import click
from click import shell_completion

from pmfs.cli.command import Command

_SHELLS = {
    "bash": shell_completion.BashComplete,
    "zsh": shell_completion.ZshComplete,
    "fish": shell_completion.FishComplete,
}
EXAMPLES = """\b
Examples:
  eval "$(pmfs completion bash)"    in ~/.bashrc
  eval "$(pmfs completion zsh)"     in ~/.zshrc, after compinit
  pmfs completion fish | source     in ~/.config/fish/config.fish
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def command(ctx: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete the commands, options and paths of pmfs."""
    click.echo(_SHELLS[shell](ctx.find_root().command, {}, "pmfs", "_PMFS_COMPLETE").source())
