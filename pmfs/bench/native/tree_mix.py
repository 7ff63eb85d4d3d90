"""The timed loop of the R-tree's benchmark. `native/bench/tree_mix.h` describes it."""

from typing import NamedTuple

from pmfs.engine import ffi, lib
from pmfs.engine.results import check_result
from pmfs.engine.rtree import RTree


class MixResult(NamedTuple):
    operations: int
    hits: int
    seconds: float


class TreeMix(NamedTuple):
    """The inserts and the queries are both packed entries."""

    tree: RTree
    inserts: bytes = b""
    queries: bytes = b""

    def run(self, start_ns: int = 0, _seconds: float = 0) -> MixResult:
        """Does every insert and query without the GIL, after spinning until `start_ns`."""
        mix = ffi.new("struct tree_mix *")
        mix.inserts = inserts = ffi.from_buffer("struct rtree_entry[]", self.inserts)
        mix.queries = queries = ffi.from_buffer("struct rtree_entry[]", self.queries)
        mix.insert_count, mix.query_count, mix.start_ns = len(inserts), len(queries), start_ns
        check_result(lib.tree_mix_run(self.tree.pointer, mix))
        return MixResult(len(inserts) + len(queries), mix.hits, mix.elapsed_ns / 1e9)
