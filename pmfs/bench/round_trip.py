"""The cost of one FUSE request, which no file system behind a mount can undercut."""

import contextlib
import os
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from pmfs.bench import fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.interpreter import create_python_command
from pmfs.bench.native import empty_server
from pmfs.bench.native.loop import Loop
from pmfs.bench.results import Table
from pmfs.mounts import fusermount

_POOL_BYTES = 16 << 20


@contextlib.contextmanager
def mount_empty_server(bench: Bench, *, is_polling: bool) -> Iterator[Path]:
    """Yields the mount point. The server is a child, since a process that is killed during a
    request to its own mount never exits."""
    with fixtures.create_directory(bench.tmpfs) as path, contextlib.ExitStack() as stack:
        device_fd = fusermount.mount("empty-server", str(path), [])
        stack.callback(fusermount.unmount, str(path), lazy=True)
        with open(device_fd, "rb", buffering=0):
            os.set_blocking(device_fd, not is_polling)
            call = f"serve_connection({device_fd}, {os.getpid()})"
            program = f"import {empty_server.__name__} as module; module.{call}"
            server = subprocess.Popen(
                create_python_command(program), pass_fds=[device_fd], stderr=subprocess.DEVNULL
            )
        stack.enter_context(server)
        stack.callback(server.kill)
        yield path


def _time_write(directory: Path, seconds: float) -> float:
    with (directory / "file").open("r+b", buffering=0) as file:
        return 1 / threads.measure_rate([Loop(file.fileno(), range(1))], seconds)


def _time_empty_write(bench: Bench, seconds: float, *, is_polling: bool) -> float:
    """Mounts the server for this sample alone, as its polling would slow the other variants."""
    with mount_empty_server(bench, is_polling=is_polling) as directory:
        return _time_write(directory, seconds)


def measure_round_trip(bench: Bench) -> Table:
    table, seconds = Table("One request through FUSE", "µs"), bench.choose(0.02, 0.25)
    with fixtures.mount_new_pool(bench, _POOL_BYTES) as mount:
        (mount.path / "file").touch()
        variants = {
            "pmfs": partial(_time_write, mount.path, seconds),
            "an empty server, polling": partial(_time_empty_write, bench, seconds, is_polling=True),
            "an empty server, blocking": partial(
                _time_empty_write, bench, seconds, is_polling=False
            ),
        }
        samples = bench.interleave(table.title, variants, bench.choose_rounds(1, 7))
    table.add("4 KiB write", samples, 1e6)
    return table
