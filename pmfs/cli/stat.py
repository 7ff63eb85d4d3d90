"""`pmfs stat`"""

import json

import click

from pmfs.base.sizes import format_size
from pmfs.cli.command import DIRECTORY, Command, print_line
from pmfs.cli.watch import watch_mount
from pmfs.client.control import ControlClient
from pmfs.client.protocol import Message
from pmfs.mounts.table import require_pmfs_mount_containing

EXAMPLES = """\b
Examples:
  pmfs stat ~/mnt
  pmfs stat ~/mnt --locks
  pmfs stat ~/mnt --watch --interval 5
  pmfs stat ~/mnt --json | jq .max_parallel_writes
"""
_MIN_SECONDS, _MAX_SECONDS = 0.01, 86400


@click.command(cls=Command, epilog=EXAMPLES)
@click.argument("directory", metavar="DIR", type=DIRECTORY)
@click.option(
    "--json", "as_json", is_flag=True, help="Print a JSON object; with --watch, one a line."
)
@click.option("--locks", is_flag=True, help="Show how contended each class of lock has been.")
@click.option("--watch", "watches", is_flag=True, help="Print rates until Ctrl-C or an unmount.")
@click.option("--interval", type=float, metavar="SECONDS", help="Between two lines. Default: 1.")
def command(
    directory: str, as_json: bool, locks: bool, watches: bool, interval: float | None
) -> None:
    """Show the settings, space and activity of the mount that holds DIR."""
    if interval is not None and not watches:
        raise click.UsageError("--interval needs --watch")
    if interval is not None and not _MIN_SECONDS <= interval <= _MAX_SECONDS:
        raise click.UsageError(f"--interval must be from {_MIN_SECONDS} to {_MAX_SECONDS}")
    if watches and locks:
        raise click.UsageError("--locks cannot be combined with --watch")
    if watches:
        watch_mount(require_pmfs_mount_containing(directory), interval or 1, as_json)
        return
    with ControlClient(require_pmfs_mount_containing(directory)) as daemon:
        status = daemon.send_request("stat")
    if as_json:
        click.echo(json.dumps(status, indent=2))
        return
    rows = _format_lock_rows(status) if locks else _format_rows(status)
    width = max(map(len, rows))
    for label, text in rows.items():
        print_line(f"{label:<{width}}  {text}")


def _format_lock_rows(status: Message) -> dict[str, str]:
    rows = {"lock": f"{'acquisitions':>14}  {'contended':>9}  {'waiting ms':>10}"}
    for name, stats in status["locks"].items():
        count, waited_ms = stats["acquisitions"], stats["waited_ns"] / 1e6
        share = stats["contended"] / count if count else 0
        rows[name.replace("_", " ")] = f"{count:>14,}  {share:>9.3%}  {waited_ms:>10,.1f}"
    return rows


def _format_rows(status: Message) -> dict[str, str]:
    sizes = {key: format_size(value) for key, value in status.items() if key.endswith("_bytes")}
    templates = {
        "pool": "{pool}" + (" (read-only)" if status["read_only"] else ""),
        "mounted on": "{mount_point}",
        "daemon": "pid {pid}, {workers} workers, {cache} cache",
        "supervisor": "pid {supervisor_pid}, restart count {restart_count:,}"
        if status["supervisor_pid"]
        else "none",
        "kernel": ("parallel writes" if status["parallel_writes"] else "writers take turns")
        + (", shared mmap" if status["shared_mmap"] else ", no shared mmap"),
        "log": "{log}" if status["log"] else "standard error",
        "persistence": "{persistence}: a returned write survives {survives}",
        "atomic write": "up to {atomic_write_bytes}",
        "lock": "{lock}" + (", segments of {segment_bytes}" if "srl" in status["lock"] else ""),
        "space": "{used_bytes} used, {available_bytes} available, {size_bytes} in all",
        "inodes": "{inodes:,} used, {loaded_files:,} loaded",
        "snapshots": "{snapshots:,}",
        "direct mappings": "{direct_mappings:,}",
        "reads": "{reads:,} ({read_bytes})",
        "writes": "{writes:,} ({written_bytes}), at most {max_parallel_writes} at once on one file",
        "log cleaning": "{fast_cleanings:,} fast, {thorough_cleanings:,} thorough, "
        "{cleaned_log_pages:,} pages freed",
        "pmfs run": "{clients:,} threads, {mended_deaths:,} deaths inside an operation recovered",
        "engine memory": "{arena_bytes}, of which directories take {directory_bytes}",
        "errors": "{media_errors:,} of the media, {checksum_errors:,} of checksums; "
        "{bad_pages:,} bad pages, {repairs:,} repaired",
    }
    if mirror := status.get("mirror"):
        is_whole = mirror["state"] == "whole"
        templates["mirror"] = (
            "whole: {mirror[halves][0]} and {mirror[halves][1]}"
            if is_whole
            else "degraded: {mirror[reason]}"
        )
    return {label: template.format_map(status | sizes) for label, template in templates.items()}
