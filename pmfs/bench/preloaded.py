"""Native loops in a child process that has the library of `pmfs run`."""

import contextlib
import dataclasses
import errno
import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pmfs.base.messages import format_error
from pmfs.bench import threads
from pmfs.bench.interpreter import create_python_command
from pmfs.bench.native.loop import Loop
from pmfs.errors import PoolError
from pmfs.run.environment import build_preload_environment

IO_COUNTS = Path("/proc/self/io")


class Sample(NamedTuple):
    operations_per_second: float
    share_in_process: float


Runner = Callable[[Path, Sequence[Loop], float], Sample]


@contextlib.contextmanager
def start_caller() -> Iterator[Callable[..., Any]]:
    """Yields `call(function, *arguments)`, which runs `function` in the child and returns its
    result."""
    command = create_python_command(f"import {__name__} as module; module.serve()")
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, env=build_preload_environment(), bufsize=0, stdin=pipe, stdout=pipe, stderr=pipe
    ) as process:

        def call(function: Callable[..., Any], *arguments: object) -> Any:
            assert process.stdin and process.stdout and process.stderr
            try:
                pickle.dump((function, arguments), process.stdin)
                result = pickle.load(process.stdout)
            except EOFError, BrokenPipeError:
                lines = process.stderr.read().decode(errors="replace").splitlines()
                cause = lines[-1] if lines else "no message"
                raise PoolError(errno.EIO, f"a loop under pmfs run failed: {cause}") from None
            if isinstance(result, OSError):
                raise PoolError(
                    result.errno, f"a loop under pmfs run failed: {format_error(result)}"
                )
            return result

        yield call


@contextlib.contextmanager
def start_loop_runner() -> Iterator[Runner]:
    """Yields a function that runs loops in the child, on a path instead of their own targets."""
    with start_caller() as call:
        yield functools.partial(call, _measure)


def _count_system_calls() -> int:
    """Returns the kernel's count of this process's read and write calls."""
    counts = dict(line.split(": ") for line in IO_COUNTS.read_text().splitlines())
    return int(counts["syscr"]) + int(counts["syscw"])


@functools.cache
def _open_cached(path: Path) -> int:
    """Opens `path` once. It stays open, as in a long-running program."""
    return os.open(path, os.O_RDWR)


def _measure(path: Path, loops: Sequence[Loop], seconds: float) -> Sample:
    fd = _open_cached(path)
    before = _count_system_calls()
    outcomes = threads.run_together(
        [dataclasses.replace(loop, target=fd) for loop in loops], seconds
    )
    calls, operations = (
        _count_system_calls() - before,
        sum(outcome.operations for outcome in outcomes),
    )
    return Sample(
        operations / max(outcome.seconds for outcome in outcomes), max(0, 1 - calls / operations)
    )


def serve() -> None:
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            result = function(*arguments)
        except OSError as error:
            result = error
        pickle.dump(result, sys.stdout.buffer)
        sys.stdout.buffer.flush()
