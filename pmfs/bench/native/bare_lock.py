"""A range lock without a file, for benchmarks. `native/bench/bare_lock.h` describes it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pmfs.base.tuning import LOCK_KINDS
from pmfs.engine import ffi, lib
from pmfs.engine.results import check_result


@dataclass(frozen=True)
class BareLock:
    pointer: Any

    @property
    def allocated_bytes(self) -> int:
        return int(lib.bare_lock_get_bytes(self.pointer))

    @property
    def resident_bytes(self) -> int:
        return int(lib.bare_lock_get_resident_bytes(self.pointer))


@contextlib.contextmanager
def open_bare_lock(kind: str, file_bytes: int) -> Iterator[BareLock]:
    opened = ffi.new("struct bare_lock **")
    check_result(lib.bare_lock_open(LOCK_KINDS.index(kind), file_bytes, opened))
    try:
        yield BareLock(opened[0])
    finally:
        lib.bare_lock_close(opened[0])
