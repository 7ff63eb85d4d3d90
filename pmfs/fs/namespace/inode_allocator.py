"""Allocates inode numbers, and grows and shrinks the inode table to match."""

import errno
import itertools
import re
from array import array
from collections.abc import Callable, Iterator

from pmfs.engine import lib
from pmfs.engine.engine import Engine
from pmfs.errors import create_damage_error

_CELLS_PER_PAGE: int = lib.CELLS_PER_PAGE
# Marks a number whose cell is damaged. It is not saved, because the next use detects it again.
_UNUSABLE = 0xFF


class InodeAllocator:
    def __init__(self, engine: Engine, states: bytearray) -> None:
        """`states` has a byte for each inode number, which is 0 if the number is free."""
        self._engine = engine
        self._states = states
        self._states[:1] = b"\1"
        self._lowest_free = self._lowest_unclaimed = 1
        self.count = len(states) - states.count(0) - 1

    @classmethod
    def decode(cls, engine: Engine, record: bytes) -> InodeAllocator:
        """Restores an allocator from the result of `encode`. Raises EIO if `record` is invalid."""
        pairs, states = array("I", record), bytearray()
        for first_ino, count in zip(pairs[::2], pairs[1::2], strict=True):
            if first_ino < len(states) or first_ino + count > engine.page_count * _CELLS_PER_PAGE:
                raise create_damage_error()
            states += bytes(first_ino - len(states)) + b"\1" * count
        return cls(engine, states)

    def encode(self) -> bytes:
        """Returns the allocated numbers as pairs of a first number and a count."""
        pairs = array("I")
        for run in re.finditer(b"[^\0%b]+" % bytes([_UNUSABLE]), self._states):
            pairs.extend((run.start(), run.end() - run.start()))
        return pairs.tobytes()

    def allocate(self) -> int:
        """Allocates the lowest free number, and prepares its cell."""
        ino = self._allocate_from(self._lowest_free, None)
        self._lowest_free = ino + 1
        return ino

    def allocate_unclaimed(self, is_claimed: Callable[[int], bool]) -> int:
        """Allocates a free number for which `is_claimed` is false.

        A number that was skipped is not tested again until `reset_claims` is called.
        """
        ino = self._allocate_from(max(self._lowest_free, self._lowest_unclaimed), is_claimed)
        self._lowest_unclaimed = ino + 1
        return ino

    def reset_claims(self) -> None:
        self._lowest_unclaimed = 1

    def allocate_exact(self, ino: int) -> None:
        """Allocates the free number `ino`."""
        self._engine.prepare_cell(ino)
        self.reserve(ino)

    def reserve(self, ino: int) -> None:
        """Keeps the free number `ino` from being allocated, until `free`."""
        self._states += bytes(max(0, ino + 1 - len(self._states)))
        self._states[ino] = 1
        self.count += 1

    def list_allocated(self) -> Iterator[int]:
        is_allocated = self._states[1:].replace(bytes([_UNUSABLE]), b"\0")
        return itertools.compress(itertools.count(1), is_allocated)

    def _allocate_from(self, ino: int, is_claimed: Callable[[int], bool] | None) -> int:
        while True:
            is_free = ino < len(self._states) and not self._states[ino]
            if not is_free and (ino := self._states.find(0, ino)) < 0:
                ino = len(self._states)
                self._states.append(0)
            if is_claimed is None or not is_claimed(ino):
                if self._prepare_cell(ino):
                    break
                self._states[ino] = _UNUSABLE
            ino += 1
        self._states[ino] = 1
        self.count += 1
        return ino

    def free(self, ino: int) -> None:
        """Frees the number `ino`, and its table page if that becomes empty."""
        if ino >= len(self._states) or not self._states[ino]:
            raise create_damage_error()
        self._states[ino] = 0
        self._lowest_free = min(self._lowest_free, ino)
        self.count -= 1
        self._drop_page_if_empty(ino - ino % _CELLS_PER_PAGE)

    def drop_empty_pages(self) -> None:
        for first_ino in range(0, len(self._states), _CELLS_PER_PAGE):
            self._drop_page_if_empty(first_ino)

    def _prepare_cell(self, ino: int) -> bool:
        """Returns False if the cell of `ino` is damaged."""
        try:
            self._engine.prepare_cell(ino)
        except OSError as error:
            if error.errno != errno.EIO or not self._engine.is_writable:
                raise
            return False
        return True

    def _drop_page_if_empty(self, first_ino: int) -> None:
        for ino in range(first_ino, min(first_ino + _CELLS_PER_PAGE, len(self._states))):
            if self._states[ino]:
                return
        self._engine.drop_table_page(first_ino)
