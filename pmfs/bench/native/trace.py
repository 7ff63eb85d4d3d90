"""Traces one read or write of a page. `native/bench/trace.h` describes the method."""

from typing import Any, NamedTuple

from pmfs.bench.native.loop import EngineFile
from pmfs.engine import ffi, lib
from pmfs.engine.media import PAGE_BYTES
from pmfs.engine.results import check_result

_MAX_LINES = 1 << 14


class Steps(NamedTuple):
    instructions: int
    atomics: int


def _create_io(file: EngineFile, page: int, writes: bool) -> Any:
    fields = (file.engine.pointer, file.handle, page * PAGE_BYTES, writes)
    return ffi.new("struct traced_io *", fields)


def count_steps(file: EngineFile, page: int, writes: bool) -> Steps:
    counts = ffi.new("struct step_counts *")
    check_result(lib.trace_steps(_create_io(file, page, writes), counts))
    return Steps(counts.instructions, counts.atomics)


def find_written_lines(file: EngineFile, page: int, writes: bool) -> set[int]:
    lines = ffi.new("uint64_t[]", _MAX_LINES)
    return set(
        lines[0 : check_result(lib.trace_lines(_create_io(file, page, writes), lines, _MAX_LINES))]
    )
