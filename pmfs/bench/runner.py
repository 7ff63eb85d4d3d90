"""Runs a suite. One that does not fit is skipped, and the others still run."""

import contextlib
import importlib
from collections.abc import Generator, Iterator

from pmfs.base.messages import escape_unprintable, format_error
from pmfs.bench import capacity
from pmfs.bench.bench import Bench
from pmfs.bench.results import Note, Result


class ShortageError(OSError):
    """Space or memory is insufficient. The message has the cause and the remedy."""


@contextlib.contextmanager
def explain_shortage() -> Iterator[None]:
    try:
        yield
    except (OSError, MemoryError) as error:
        if not capacity.is_shortage(error):
            raise
        cause = format_error(error) if isinstance(error, OSError) else "too little memory"
        raise ShortageError(f"{cause}; {capacity.REMEDY}") from None


def run_suite(bench: Bench, suite: str, shortages: list[str]) -> Generator[Result]:
    """Yields the results of `suite`. A shortage is appended to `shortages` and yields a note."""
    try:
        with explain_shortage():
            yield from importlib.import_module(f"pmfs.bench.suites.{suite}").run(bench)
    except ShortageError as shortage:
        shortages.append(str(shortage))
        yield Note(escape_unprintable(f"suite {suite} did not fit: {shortage}"))
