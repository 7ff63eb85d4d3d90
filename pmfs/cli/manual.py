"""Generates man pages from the commands' help, for setup.py. It must not import the engine."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import click

from pmfs import __version__
from pmfs.cli import COMMANDS, fsck, group
from pmfs.cli.helpers import mkfs, mount, umount

_HELPERS = {
    "fsck.fuse.pmfs": fsck.command,
    "fsck.pmfs": fsck.command,
    "mkfs.pmfs": mkfs.command,
    "mount.fuse.pmfs": mount.command,
    "umount.fuse.pmfs": umount.command,
}
_ESCAPES = str.maketrans({"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq", "~": r"\(ti"})
_VERBATIM = "\b\n"  # click's mark on a paragraph that must not be wrapped


def write_pages(directory: Path) -> list[Path]:
    """Writes each page to its section's subdirectory of `directory`, and returns the paths."""
    root = _create_context(group, "pmfs")
    pages = [(1, root), *((1, child) for child in _list_subcommands(root))]
    pages += [(8, _create_context(command, name)) for name, command in _HELPERS.items()]
    paths = []
    for section, ctx in pages:
        path = directory / f"man{section}" / f"{_get_title(ctx)}.{section}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            "".join(f"{line}\n" for line in _format_page(ctx, section)), encoding="ascii"
        )
        paths.append(path)
    return paths


def _create_context(
    command: click.Command, name: str, parent: click.Context | None = None
) -> click.Context:
    return click.Context(command, parent, name, help_option_names=["-h", "--help"])


def _list_subcommands(ctx: click.Context) -> Iterator[click.Context]:
    if isinstance(ctx.command, click.Group):
        for name in ctx.command.list_commands(ctx):
            if command := ctx.command.get_command(ctx, name):
                yield _create_context(command, name, ctx)


def _get_title(ctx: click.Context) -> str:
    return ctx.command_path.replace(" ", "-")


def _format_page(ctx: click.Context, section: int) -> Iterator[str]:
    command = ctx.command
    summary = COMMANDS.get(ctx.info_name or "") or str(command.help).split(". ")[0]
    yield f'.TH {_escape(_get_title(ctx).upper())} {section} "" "pmfs {__version__}"'
    yield from (".nh", ".ad l")  # no option is hyphenated
    yield ".SH NAME"
    yield _escape(f"{_get_title(ctx)} - {summary[0].lower()}{summary[1:].rstrip('.')}")
    yield from (".SH SYNOPSIS", _format_usage(ctx), ".SH DESCRIPTION")
    yield from _format_paragraphs(command.help)
    yield ".SH OPTIONS"
    yield from _format_options(ctx)
    if isinstance(command, click.Group):
        yield ".SH COMMANDS"
    for child in _list_subcommands(ctx):
        if command is group:
            yield from (".TP", f".BR {_escape(_get_title(child))} (1)")
            yield _escape(COMMANDS[str(child.info_name)])
        else:
            yield from (".TP", _format_usage(child), ".RS")
            yield from _format_paragraphs(child.command.help)
            yield from _format_options(child, with_help=False)
            yield ".RE"
    yield from _format_epilog(command.epilog)
    if command is not group:
        yield from (".SH SEE ALSO", ".BR pmfs (1)")


def _format_usage(ctx: click.Context) -> str:
    usage = " ".join(ctx.command.collect_usage_pieces(ctx))
    return rf"\fB{_escape(ctx.command_path)}\fR {_escape(usage)}"


def _format_options(ctx: click.Context, *, with_help: bool = True) -> Iterator[str]:
    for parameter in ctx.command.get_params(ctx) if with_help else ctx.command.params:
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
            yield from (".TP", rf"\fB{_escape(record[0])}\fR", _escape(record[1]))


def _format_epilog(text: str | None) -> Iterator[str]:
    """A paragraph whose first line ends in a colon is a section, named by that line."""
    for paragraph in _split_paragraphs(text):
        heading, _, rest = paragraph.removeprefix(_VERBATIM).partition("\n")
        if heading.endswith(":"):
            yield f".SH {_escape(heading[:-1].upper())}"
            yield from _format_paragraphs(_VERBATIM + inspect.cleandoc(f"\n{rest}"))
        else:
            yield ".SH NOTES"
            yield from _format_paragraphs(paragraph.removeprefix(_VERBATIM))


def _format_paragraphs(text: str | None) -> Iterator[str]:
    for number, paragraph in enumerate(_split_paragraphs(text)):
        yield from [".PP"] * bool(number)
        lines = map(_escape, paragraph.removeprefix(_VERBATIM).splitlines())
        yield from (".nf", *lines, ".fi") if paragraph.startswith(_VERBATIM) else lines


def _split_paragraphs(text: str | None) -> list[str]:
    return inspect.cleandoc(text).split("\n\n") if text else []


def _escape(line: str) -> str:
    line = re.sub(r"[^\0-\x7f]", lambda c: rf"\[u{ord(c[0]):04X}]", line.translate(_ESCAPES))
    return rf"\&{line}" if line.startswith(".") else line
