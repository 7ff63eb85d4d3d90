"""The timed inner loops of benchmarks. `native/bench/loop.h` describes them."""

import array
from dataclasses import dataclass
from typing import NamedTuple

from pmfs.base.tuning import LOCK_KINDS
from pmfs.bench.native.bare_lock import BareLock
from pmfs.engine import ffi, lib
from pmfs.engine.engine import Engine
from pmfs.engine.media import PAGE_BYTES, Media
from pmfs.engine.results import check_result

_UNBOUNDED = 2**64 - 1


class EngineFile(NamedTuple):
    engine: Engine
    handle: int

    def swap_lock(self, kind: str) -> None:
        check_result(lib.file_swap_lock(self.engine.pointer, self.handle, LOCK_KINDS.index(kind)))


class LoopResult(NamedTuple):
    operations: int
    seconds: float
    latencies_ns: array.array[int]


@dataclass(frozen=True)
class Loop:
    """A timed loop. `target` is an engine's file, a descriptor, scratch media or a range lock."""

    target: EngineFile | int | Media | BareLock
    blocks: range
    block_bytes: int = PAGE_BYTES
    is_random: bool = True
    writes_in_four: int = 4
    max_operations: int = _UNBOUNDED
    records_latencies: bool = False  # requires a bound in `max_operations`

    def run(self, start_ns: int, seconds: float) -> LoopResult:
        """Runs for `seconds` without the GIL, after spinning until the monotonic time
        `start_ns`."""
        loop = ffi.new("struct loop *")
        if isinstance(self.target, EngineFile):
            loop.kind, loop.engine = lib.LOOP_ENGINE, self.target.engine.pointer
            loop.handle = self.target.handle
        elif isinstance(self.target, Media):
            loop.kind, loop.media = lib.LOOP_LIMIT, self.target.pointer
        elif isinstance(self.target, BareLock):
            loop.kind, loop.lock = lib.LOOP_LOCK, self.target.pointer
        else:
            loop.kind, loop.handle = lib.LOOP_DESCRIPTOR, self.target
        loop.first_block, loop.block_count = self.blocks.start, len(self.blocks)
        loop.block_bytes, loop.is_random = self.block_bytes, self.is_random
        loop.writes_in_four, loop.max_operations = self.writes_in_four, self.max_operations
        loop.start_ns, loop.duration_ns = start_ns, int(seconds * 1e9)
        latencies = array.array("I", [0]) * (self.max_operations if self.records_latencies else 0)
        with ffi.from_buffer("uint32_t[]", latencies) as latency_buffer:
            loop.latencies_ns = latency_buffer if latencies else ffi.NULL
            check_result(lib.loop_run(loop))
        return LoopResult(loop.operations, loop.elapsed_ns / 1e9, latencies[: loop.operations])
