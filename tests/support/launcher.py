"""Runs programs under `pmfs run --stats`, and counts the routes that their calls took.

A route is the name of an `enum fallback` in lower case, or `served` for a call that stayed in the
process.
"""

import ast
import contextlib
import re
import subprocess
import sys
from collections import Counter

from pmfs.engine import lib
from pmfs.run.counters import REASONS
from tests.support.mounts import COMMAND_SECONDS, create_environment, create_pmfs_command, run_pmfs

FALLBACKS = {
    getattr(lib, name): name.removeprefix("FALLBACK_").lower()
    for name in dir(lib)
    if name.startswith("FALLBACK_") and name not in ("FALLBACK_NONE", "FALLBACK_COUNT")
}

_EVALUATOR = """
import errno, fcntl, mmap, os, resource, sys
for line in sys.stdin:
    try:
        reply = eval(line)
    except OSError as error:
        reply = errno.errorcode[error.errno]
    print(repr(reply), flush=True)
"""


def parse_routes(reports):
    """Sums the routes of any number of --stats `reports`, which must contain nothing else."""
    names = {reason: FALLBACKS[fallback] for fallback, reason in REASONS.items()}
    routes = Counter()
    for line in reports.splitlines():
        if line.startswith("pmfs run: of these, "):  # the asynchronous requests, counted above too
            continue
        match = re.fullmatch(r"pmfs run: +(\d+) +(.*)", line)
        assert match, reports
        count, reason = match.groups()
        routes["served" if reason.startswith("calls of") else names[reason]] += int(count)
    return +routes


def run_counted(command, directory, status=0):
    """Runs `command`, asserts its exit `status`, and returns its output and its route counts."""
    result = run_pmfs("run", "--stats", "--", *command, cwd=directory)
    assert result.returncode == status, result.stderr
    return result.stdout, parse_routes(result.stderr)


class Client:
    """Evaluates Python under `pmfs run`. An OSError returns its errno's name."""

    def __init__(self, process):
        self._process = process
        self.routes = None

    def __call__(self, expression):
        print(expression, file=self._process.stdin, flush=True)
        reply = self._process.stdout.readline()
        assert reply, self._process.stderr.read()
        return ast.literal_eval(reply)

    def open(self, path, flags="os.O_RDWR"):
        return self(f"os.open({str(path)!r}, {flags})")

    def pread(self, fd, size, offset=0):
        return self(f"os.pread({fd}, {size}, {offset})")

    def pwrite(self, fd, data, offset=0):
        return self(f"os.pwrite({fd}, {data!r}, {offset})")


@contextlib.contextmanager
def launch_client():
    """Yields a Client, whose `routes` are set when the block ends."""
    command = create_pmfs_command("run", "--stats", sys.executable, "-S", "-c", _EVALUATOR)
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, env=create_environment(), text=True, **pipes) as process:
        try:
            yield (client := Client(process))
            _, report = process.communicate(timeout=COMMAND_SECONDS)
        finally:
            process.kill()
    assert process.returncode == 0, report
    client.routes = parse_routes(report)
