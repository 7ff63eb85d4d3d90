"""The data structures of `pmfs bench tx`. `native/bench/workload.h` describes them."""

import contextlib
import enum
import errno
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pmfs.engine import ffi, lib
from pmfs.engine.media import Media
from pmfs.engine.results import check_result
from pmfs.errors import PoolError

HASH_BUCKETS: int = lib.HASH_BUCKETS
_COUNTERS = "keys", "key_sum", "updates"


class Kind(enum.IntEnum):
    HASH = lib.WORKLOAD_HASH
    SKEWED = lib.WORKLOAD_SKEWED
    LATEST = lib.WORKLOAD_LATEST


class Mix(NamedTuple):
    kind: Kind
    update_percent: int
    max_operations: int = 2**64 - 1  # of one thread in one run


class ThreadResult(NamedTuple):
    """The counters of one thread's run."""

    operations: int
    seconds: float
    aborts: int
    flushed_bytes: int


class Store(NamedTuple):
    pointer: Any
    workers: int


@contextlib.contextmanager
def _open_store(
    workers: int, open_store: Callable[..., int], *arguments: object
) -> Iterator[Store]:
    opened = ffi.new("struct store **")
    check_result(open_store(*arguments, opened))
    try:
        yield Store(opened[0], workers)
    finally:
        lib.store_close(opened[0])


def open_cell_store(
    media: Media, workers: int, *, has_global_clock: bool = False
) -> contextlib.AbstractContextManager[Store]:
    return _open_store(workers, lib.cell_store_open, media.pointer, workers, has_global_clock)


def open_pmemobj_store(
    path: Path, size_bytes: int, workers: int
) -> contextlib.AbstractContextManager[Store]:
    """Fails with ENOPKG without the library."""
    return _open_store(workers, lib.pmemobj_store_open, os.fsencode(path), size_bytes)


class Structure:
    """A hash table or a B+ tree with its own store, and the counters that it must match."""

    def __init__(self, store: Store, kind: Kind, keys: int) -> None:
        self._next_record = ffi.new("uint32_t *")
        self._fields = {
            "store": store.pointer,
            "kind": kind,
            "loaded_keys": keys,
            "next_record": self._next_record,
        }
        self._changes: list[list[int]] = []
        workload = self._create_workload()
        check_result(lib.workload_load(workload, store.workers))
        self._changes.append(_get_counters(workload))

    def _create_workload(self, **fields: int) -> Any:
        return ffi.new("struct workload *", self._fields | fields)

    def run(self, mix: Mix, worker: int, start_ns: int, seconds: float) -> ThreadResult:
        """Runs for `seconds` without the GIL, after spinning until the monotonic time
        `start_ns`."""
        workload = self._create_workload(
            **mix._asdict(), worker=worker, start_ns=start_ns, duration_ns=int(seconds * 1e9)
        )
        check_result(lib.workload_run(workload))
        self._changes.append(_get_counters(workload))
        return ThreadResult(
            workload.operations, workload.elapsed_ns / 1e9, workload.aborts, workload.flushed_bytes
        )

    def audit(self) -> None:
        workload = self._create_workload()
        check_result(lib.workload_audit(workload))
        if _get_counters(workload) != [sum(column) for column in zip(*self._changes, strict=True)]:
            raise PoolError(errno.EIO, "a structure does not hold what its transactions committed")


def _get_counters(workload: Any) -> list[int]:
    return [getattr(workload.change, name) for name in _COUNTERS]
