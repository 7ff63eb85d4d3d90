"""The state that a daemon leaves to the next one of its mount; see `native/restart/api.h`."""

import enum
import errno
import os
from collections.abc import Iterator
from typing import Any

from pmfs.base.linux import memfd_create
from pmfs.engine import ffi, lib
from pmfs.engine.engine import Engine
from pmfs.errors import PoolError

RESTART_STATE_VERSION: int = lib.RESTART_STATE_VERSION


class BlockKind(enum.IntEnum):
    """The kinds of block that Python owns. A number is never reused."""

    EVENT_HELPER = lib.FIRST_PYTHON_BLOCK  # pmfs.fuse.helpers.retired
    SNAPSHOT_LISTING = enum.auto()  # pmfs.fuse.snapshot_operations
    PIN = enum.auto()  # pmfs.fs.pin_records
    INVALIDATIONS = enum.auto()  # pmfs.fuse.invalidations
    RETAINED_FILE = enum.auto()  # pmfs.fuse.retained_files
    UNWRITTEN_PATH = enum.auto()  # pmfs.daemon.write_errors


def create_state_file() -> int:
    """Returns the descriptor of a new, empty restart state."""
    return memfd_create("pmfs-restart-state")


class RestartState:
    """Maps the state in `fd`, which it borrows. `close` must follow the end of the workers."""

    def __init__(self, fd: int) -> None:
        opened = ffi.new("struct restart_state **")
        if result := lib.restart_state_open(fd, opened):
            reason = "it has another version" if result == -errno.EPROTO else os.strerror(-result)
            raise PoolError(-result, f"cannot map the state of the mount: {reason}")
        self.pointer: Any = opened[0]
        self.fd = fd

    def close(self) -> None:
        lib.restart_state_close(self.pointer)

    def add_block(self, kind: BlockKind, contents: bytes) -> int:
        """Returns the handle of a new block, which appears whole or not at all."""
        return int(lib.block_add_bytes(self.pointer, kind, contents, len(contents)))

    def read_block(self, handle: int) -> bytes:
        block = lib.block_find(self.pointer, handle)
        if not block:
            raise KeyError(handle)
        return bytes(ffi.buffer(block, lib.block_get_size(block)))

    def store_first_word(self, handle: int, value: int) -> None:
        """Replaces the first 8 bytes of the existing block `handle`, with one store."""
        ffi.cast("uint64_t *", lib.block_find(self.pointer, handle))[0] = value

    def remove_block(self, handle: int) -> None:
        """Does nothing if the block has been removed."""
        lib.block_free(lib.block_find(self.pointer, handle))

    def list_blocks(self, kind: BlockKind) -> Iterator[int]:
        """Yields the handle of each block of `kind`. The caller may remove it."""
        block = ffi.NULL
        while block := lib.block_find_next(self.pointer, kind, block):
            yield lib.block_get_handle(block)

    def resolve_witnesses(self, engine: Engine) -> None:
        lib.restart_resolve_witnesses(self.pointer, engine.pointer)
