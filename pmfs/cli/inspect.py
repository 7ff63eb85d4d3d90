"""`pmfs inspect`"""

import json
import os
from collections.abc import Iterator
from datetime import UTC, datetime

import click

from pmfs.base.boxes import BOX_XATTR
from pmfs.check.extents import describe_ranges
from pmfs.check.inspect import Description, inspect_pool
from pmfs.check.passes.bad_pages import describe_pages
from pmfs.cli.command import FILE, Command, print_line
from pmfs.cli.progress import ProgressLine

EXAMPLES = """\b
Examples:
  pmfs inspect /dev/shm/pool                  the superblock and the root directory
  pmfs inspect /dev/shm/pool /logs/today      a file, and each entry of its log
  pmfs inspect /dev/shm/pool /.snapshots/a/b  a file as a snapshot has it
  pmfs inspect /dev/shm/pool --inode 17       an inode that has lost its name
"""


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("pool", type=FILE)
@click.argument("path", required=False)
@click.option("--inode", type=click.IntRange(min=1), help="Show this inode instead of a path.")
@click.option("--json", "as_json", is_flag=True, help="Print it as JSON.")
def command(pool: str, path: str | None, inode: int | None, as_json: bool) -> None:
    """Show how POOL is laid out, and the inode and log of PATH. Changes nothing."""
    if path is not None and inode is not None:
        raise click.UsageError("give either PATH or --inode")
    with ProgressLine() as progress:
        description = inspect_pool(pool, os.fsencode(path) if path else inode or 1, progress)
    if as_json:
        click.echo(json.dumps(description, indent=2))
    else:
        for line in _format_description(description):
            print_line(line)


def _format_description(description: Description) -> Iterator[str]:
    yield from _format_section("superblock", description["superblock"])
    if description["mirror"]:
        yield from _format_section("mirror", description["mirror"])
    if description["sharing"]["shared_pages"]:
        yield from _format_section("sharing", description["sharing"])
    if description["snapshots"]:
        yield "snapshots"
        yield from map(_format_snapshot, description["snapshots"])
    if runs := [(run["first_page"], run["page_count"]) for run in description["bad_pages"]]:
        yield f"bad {describe_pages(runs)}"
        for file in description["in_bad_pages"]:
            for path in file["path"] or f"inode {file['inode']}", *file["snapshot_paths"]:
                yield f"  {path}: {_format_ranges(file['ranges'])}"
    if description["indexes"]:
        yield "indexes"
        yield from map(_format_index, description["indexes"])
    if inode := description["inode"]:
        log, names, attributes = inode.pop("log"), inode.pop("names", {}), inode.pop("attributes")
        entries = log.pop("entries")
        if lost := inode.get("lost"):
            inode["lost"] = _format_ranges(lost)
        yield from _format_section("inode", inode)
        for title, values in ("names", names), ("extended attributes", attributes):
            if values:
                yield title
                yield from (f"  {name} = {value}" for name, value in values.items())
        yield from _format_section("log", log)
        yield from map(_format_entry, entries)
    if description["problems"]:
        yield "problems (run pmfs fsck)"
        yield from (f"  {problem}" for problem in description["problems"])


def _format_section(title: str, fields: Description) -> Iterator[str]:
    yield title
    for key, value in fields.items():
        yield f"  {key.removesuffix('_ns'):<15} {_format_value(key, value)}"


def _format_ranges(ranges: list[Description]) -> str:
    return describe_ranges((extent["offset"], extent["length"]) for extent in ranges)


def _format_snapshot(snapshot: Description) -> str:
    head = f"  {snapshot.pop('name'):<15}"
    fields = [f"{k.removesuffix('_ns')}={_format_value(k, v)}" for k, v in snapshot.items()]
    return " ".join([head, *fields])


def _format_index(index: Description) -> str:
    name = index.pop("name")
    title = f"'{name}'" if name else BOX_XATTR.decode()
    return " ".join([f"  {title:<15}", *(f"{k}={v}" for k, v in index.items() if v is not None)])


def _format_entry(entry: Description) -> str:
    head = f"  {entry.pop('position'):>8}  {entry.pop('kind'):<7}"
    if "bytes" in entry:
        entry["bytes"] = repr(bytes.fromhex(entry["bytes"]))[1:]
    fields = [f"{k.removesuffix('_ns')}={_format_value(k, v)}" for k, v in entry.items() if v != []]
    return " ".join([head, *fields])


def _format_value(key: str, value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if key.endswith("_ns") and isinstance(value, int):
        seconds, ns = divmod(value, 10**9)
        try:
            return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{ns:09}Z"
        except OverflowError, ValueError, OSError:
            return f"{value} ns"
    return "none" if value is None else str(value)
