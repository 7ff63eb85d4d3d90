"""The file systems and launchers on which whole applications are compared."""

import contextlib
import errno
import re
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from pmfs.bench import capacity, fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Table
from pmfs.errors import PoolError

PRELOADED = "pmfs run"
_SPARE_BYTES = 32 << 20
_TOTALS = re.compile(r"^pmfs run: (\d+) calls .* in the process, .*", re.M)
_REASON = re.compile(r"^pmfs run: +(\d+)  (.*)", re.M)


class Variant(NamedTuple):
    directory: Path
    prefix: Sequence[str] = ()


@contextlib.contextmanager
def open_variants(bench: Bench, data_bytes: int) -> Iterator[dict[str, Variant]]:
    """Yields the variants by name. Each can store `data_bytes`, if only one has data at a time."""
    pool_bytes = data_bytes + data_bytes // 4 + _SPARE_BYTES
    # Including a peer's files and the program's memory.
    capacity.require_memory(2 * pool_bytes + 3 * data_bytes)
    with contextlib.ExitStack() as stack:
        tree, file = (
            stack.enter_context(fixtures.mount_new_pool(bench, pool_bytes, "--lock", lock)).path
            for lock in ("srl-tree", "file")
        )
        peers = stack.enter_context(fixtures.create_peer_directories(bench))
        for directory in peers.values():
            capacity.require_space(directory, data_bytes)
        yield {
            "pmfs": Variant(tree),
            "pmfs --lock file": Variant(file),
            PRELOADED: Variant(tree, fixtures.RUN),
            **{name: Variant(directory) for name, directory in peers.items()},
        }


def get_worker_counts(bench: Bench) -> list[int]:
    """Returns the rank or thread counts. A quick run uses only the largest, as programs start
    slowly."""
    return bench.choose_thread_counts(*bench.choose(bench.thread_counts[-1:], bench.thread_counts))


def _count_calls(command: list[str]) -> dict[str, list[int]]:
    counted = [*fixtures.PMFS, "run", "--stats", "--", *command]
    result = subprocess.run(counted, capture_output=True, text=True, check=False)
    totals = _TOTALS.search(result.stderr)
    if result.returncode or not totals:
        lines = _REASON.sub("", _TOTALS.sub("", result.stderr)).strip().splitlines()
        cause = lines[-1] if lines else f"exit status {result.returncode}"
        raise PoolError(errno.EIO, f"{command[0]} failed under pmfs run: {cause}")
    reasons = {
        f"kernel: {reason}": [int(count)] for count, reason in _REASON.findall(result.stderr)
    }
    return {"in the process": [int(totals[1])], **reasons}


def count_routes(
    program: str,
    variants: Mapping[str, Variant],
    commands: Mapping[str, Callable[[Path], list[str]]],
) -> Table:
    """Counts the calls that `pmfs run` serves or passes to the kernel, in untimed runs."""
    table = Table(f"{program} under pmfs run, the way of its calls", "calls")
    for column, command in commands.items():
        with fixtures.create_directory(variants[PRELOADED].directory) as directory:
            table.add(column, _count_calls(command(directory)))
    return table
