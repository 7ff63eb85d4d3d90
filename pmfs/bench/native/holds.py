"""What the benchmark of the inode cache needs from C. `native/bench/holds.h` describes it."""

import array

from pmfs.bench.native.loop import EngineFile, Loop, LoopResult
from pmfs.engine import ffi, lib
from pmfs.engine.engine import Engine
from pmfs.engine.results import check_result


class HoldLoop(Loop):
    """Holds and releases files of the target's engine. The blocks are their inode numbers."""

    def run(self, start_ns: int, seconds: float) -> LoopResult:
        if not isinstance(self.target, EngineFile):
            raise TypeError("only an engine has files to hold")
        loop = ffi.new("struct loop *")
        loop.engine = self.target.engine.pointer
        loop.first_block, loop.block_count = self.blocks.start, len(self.blocks)
        loop.start_ns, loop.duration_ns = start_ns, int(seconds * 1e9)
        check_result(lib.holds_run(loop))
        return LoopResult(loop.operations, loop.elapsed_ns / 1e9, array.array("I"))


def use_one_lock(engine: Engine) -> None:
    lib.holds_use_one_lock(engine.pointer)
