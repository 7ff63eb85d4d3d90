"""The engine's calls that load, save, grow and recover the free space of a pool."""

import enum
import struct
from collections.abc import Callable

from pmfs.engine import ffi, lib
from pmfs.engine.core import EngineCore, read_fields
from pmfs.engine.results import check_result

_EXTENT = struct.Struct("<2I")


class InodeState(enum.IntEnum):
    FREE = lib.INODE_FREE
    LINKED = lib.INODE_LINKED
    ORPHAN = lib.INODE_ORPHAN
    DAMAGED = lib.INODE_DAMAGED
    PINNED = lib.INODE_PINNED
    PINNED_ORPHAN = lib.INODE_PINNED_ORPHAN


class SpaceOperations(EngineCore):
    def load_space(self, extents: bytes, deep_record_pages: int) -> None:
        pairs = ffi.from_buffer("uint32_t[]", extents)
        check_result(lib.space_load(self.pointer, pairs, len(pairs) // 2, deep_record_pages))

    def save_space(self) -> bytes:
        """Returns the free extents as packed pairs, including bad pages that nothing owns."""
        free, retired = self._list_extents(lib.space_save), self.list_retired_extents()
        if not retired:
            return free
        return b"".join(_EXTENT.pack(*run) for run in sorted(_EXTENT.iter_unpack(free + retired)))

    def list_retired_extents(self) -> bytes:
        """Returns the extents of the bad pages that nothing owns, as packed pairs."""
        return self._list_extents(lib.space_list_retired)

    def _list_extents(self, function: Callable[..., int]) -> bytes:
        count = function(self.pointer, ffi.NULL, 0)
        pairs = ffi.new("uint32_t[]", 2 * count)
        function(self.pointer, pairs, count)
        return bytes(ffi.buffer(pairs))

    def load_shares(self, runs: bytes) -> None:
        triples = ffi.from_buffer("uint32_t[]", runs)
        check_result(lib.shares_load(self.pointer, triples, len(triples) // 3))

    def recount_shares(self) -> None:
        lib.shares_recount(self.pointer)

    def save_shares(self) -> bytes:
        count = lib.shares_save(self.pointer, ffi.NULL, 0)
        triples = ffi.new("uint32_t[]", 3 * count)
        lib.shares_save(self.pointer, triples, count)
        return bytes(ffi.buffer(triples))

    def grow(self, page_count: int) -> None:
        check_result(lib.engine_grow(self.pointer, page_count))
        self.page_count = page_count

    def recover_transactions(self) -> int:
        return check_result(lib.recover_transactions(self.pointer))

    def recover_inodes(self, other_pages: bytes = b"") -> tuple[bytearray, dict[str, int]]:
        """Rebuilds the free space from the inode table and the logs.

        `other_pages` holds the packed numbers of further allocated pages. Returns an `InodeState`
        for each inode number, and the fields of `struct recovery_counts`.
        """
        states = bytearray(lib.table_get_end(self.pointer))
        counts = ffi.new("struct recovery_counts *")
        other_page_array = ffi.from_buffer("uint32_t[]", other_pages)
        with ffi.from_buffer("uint8_t[]", states) as target:
            check_result(
                lib.recover_inodes(
                    self.pointer, other_page_array, len(other_page_array), target, counts
                )
            )
        return states, read_fields(counts)
