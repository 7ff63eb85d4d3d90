"""`pmfs stat --watch`: a line for each interval, in the manner of vmstat."""

import errno
import itertools
import json
import shutil
import sys
import time
from collections.abc import Iterator

import click

from pmfs.base.sizes import format_size
from pmfs.client.connection import NoDaemonError
from pmfs.client.control import ControlClient
from pmfs.client.protocol import Message
from pmfs.mounts.table import MountEntry, list_mounts

_COUNTERS = (
    *("reads", "read_bytes", "writes", "written_bytes"),
    *("fast_cleanings", "thorough_cleanings", "cleaned_log_pages"),
)
_HEADINGS = (
    *("time", "read/s", "reads/s", "write/s", "writes/s"),
    *("used", "free", "cleans/s", "freed/s"),
)
_WIDTHS = (8, 8, 8, 8, 8, 8, 8, 8, 7)
_MAX_SLEEP_SECONDS = 1.0  # so that an unmount is noticed during a long interval


def watch_mount(mount: MountEntry, interval_seconds: float, as_json: bool) -> None:
    """Returns on Ctrl-C or once the file system is unmounted."""
    with ControlClient(mount) as daemon:
        try:
            samples = _read_samples(daemon, interval_seconds, daemon.send_request("stat"))
            for line in map(json.dumps, samples) if as_json else _format_table(samples):
                click.echo(line)
        except KeyboardInterrupt:
            pass
        except NoDaemonError:
            if mount in list_mounts(mount.device):
                line = f"the daemon of {mount.mount_point} is dead; run 'pmfs umount'"
                raise NoDaemonError(errno.ENOTCONN, line) from None


def add_rates(before: Message, now: Message, seconds: float) -> Message:
    """Returns the status `now`, with the rate of each counter since `before`."""
    if now.get("restart_count") != before.get("restart_count"):  # each daemon counts from 0
        before = dict.fromkeys(_COUNTERS, 0)
    rates = {name: round((now[name] - before[name]) / seconds, 1) for name in _COUNTERS}
    return now | {"time": time.time(), "interval_seconds": seconds, "per_second": rates}


def _read_samples(
    daemon: ControlClient, interval_seconds: float, before: Message
) -> Iterator[Message]:
    started = time.monotonic()
    while True:
        while (remaining := started + interval_seconds - time.monotonic()) > _MAX_SLEEP_SECONDS:
            time.sleep(_MAX_SLEEP_SECONDS)
            daemon.send_request("stat")
        time.sleep(max(remaining, 0))
        now, ended = daemon.send_request("stat"), time.monotonic()
        yield add_rates(before, now, ended - started)
        before, started = now, ended


def _format_table(samples: Iterator[Message]) -> Iterator[str]:
    """Yields the lines of `samples`. The heading repeats on a terminal, but not in a pipe."""
    while True:
        yield _format_line(_HEADINGS)
        rows = max(shutil.get_terminal_size().lines - 2, 1) if sys.stdout.isatty() else None
        yield from map(_format_row, itertools.islice(samples, rows))


def _format_row(sample: Message) -> str:
    rates = sample["per_second"]
    return _format_line(
        (
            time.strftime("%H:%M:%S", time.localtime(sample["time"])),
            _format_short_size(rates["read_bytes"]),
            f"{rates['reads']:.0f}",
            _format_short_size(rates["written_bytes"]),
            f"{rates['writes']:.0f}",
            _format_short_size(sample["used_bytes"]),
            _format_short_size(sample["available_bytes"]),
            f"{rates['fast_cleanings'] + rates['thorough_cleanings']:.0f}",
            f"{rates['cleaned_log_pages']:.0f}",
        )
    )


def _format_line(cells: tuple[str, ...]) -> str:
    return " ".join(map(str.rjust, cells, _WIDTHS, strict=False))


def _format_short_size(size_bytes: float) -> str:
    """Formats `size_bytes` as one word, such as 1.5G, so that columns split at spaces."""
    number, unit = format_size(round(size_bytes)).split()
    return number if unit.startswith("byte") else number + unit[0]
