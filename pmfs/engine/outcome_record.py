"""A block of the restart state that tells the next daemon how far one change has got."""

import contextlib
from collections.abc import Iterator
from typing import Any

from pmfs.engine import ffi, lib
from pmfs.engine.restart_state import RestartState

# The block has a witness, a `struct rtree_progress`, and the contents.
_PROGRESS_OFFSET: int = lib.OUTCOME_WITNESS_BYTES
_CONTENTS_OFFSET: int = _PROGRESS_OFFSET + ffi.sizeof("struct rtree_progress")


class OutcomeRecord:
    def __init__(self, state: RestartState, handle: int) -> None:
        self._state, self.handle = state, handle

    @classmethod
    def create(cls, state: RestartState, contents: bytes) -> OutcomeRecord:
        block = bytes(_CONTENTS_OFFSET) + contents
        return cls(state, lib.block_add_bytes(state.pointer, lib.BLOCK_OUTCOME, block, len(block)))

    @classmethod
    def list_all(cls, state: RestartState) -> list[OutcomeRecord]:
        return [cls(state, handle) for handle in state.list_blocks(lib.BLOCK_OUTCOME)]

    @property
    def contents(self) -> bytes:
        return self._state.read_block(self.handle)[_CONTENTS_OFFSET:]

    @property
    def progress(self) -> Any:
        """The `struct rtree_progress *`, which is valid until `remove`."""
        start = ffi.cast("char *", self._get_block())
        return ffi.cast("struct rtree_progress *", start + _PROGRESS_OFFSET)

    @property
    def exists(self) -> bool:
        return bool(lib.block_find(self._state.pointer, self.handle))

    @property
    def has_committed(self) -> bool:
        """Whether the commit in `watch_commit` has happened."""
        return bool(lib.outcome_has_committed(self._get_block()))

    @contextlib.contextmanager
    def watch_commit(self, ino: int) -> Iterator[None]:
        """Records whether the block commits. Only one commit in it may write inode `ino`."""
        lib.outcome_begin_commit(self._get_block(), ino)
        try:
            yield
        finally:
            lib.outcome_end_commit()

    def remove(self) -> None:
        self._state.remove_block(self.handle)

    def _get_block(self) -> Any:
        if not (block := lib.block_find(self._state.pointer, self.handle)):
            raise KeyError(self.handle)
        return block
