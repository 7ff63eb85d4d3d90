"""The engine of one open pool, and its calls on inodes and directories.

The `api.h` of each directory in `native/` documents the calls.
"""

import contextlib
import struct
from collections.abc import Iterator
from typing import Any

from pmfs.engine import ffi, lib
from pmfs.engine.calls import unpack_record
from pmfs.engine.core import allocate_uncleared
from pmfs.engine.files import FileOperations
from pmfs.engine.inode import Inode
from pmfs.engine.record_logs import RecordLogOperations
from pmfs.engine.results import check_result
from pmfs.engine.space import SpaceOperations

NAME_MAX: int = lib.NAME_MAX_BYTES
SYMLINK_MAX: int = lib.SYMLINK_MAX_BYTES

_LISTED = struct.Struct("<Q4I")
_LISTING_BYTES = 64 << 10


class Engine(FileOperations, RecordLogOperations, SpaceOperations):
    """Each call that can block releases the GIL. No call may be running on a handle that is being
    released."""

    # Inodes

    def peek_inode(self, ino: int) -> Inode:
        """Reads as `read_inode` does, but the mtime and ctime may miss direct stores."""
        record = ffi.new("struct inode_record *")
        check_result(lib.inode_peek(self.pointer, ino, record))
        return unpack_record(ino, bytes(ffi.buffer(record)))

    def set_inode_count(self, count: int) -> None:
        lib.engine_set_inode_count(self.pointer, count)

    def read_first_anchor(self) -> int:
        record = ffi.new("struct inode_record *")
        check_result(lib.inode_read(self.pointer, lib.ROOT_INODE, record))
        return int(record.first_anchor)

    def set_first_anchor(self, page: int) -> None:
        check_result(lib.root_set_first_anchor(self.pointer, page))

    def format_table(self) -> None:
        lib.table_format(self.pointer)

    def drop_table_page(self, ino: int) -> None:
        check_result(lib.table_drop_page(self.pointer, ino))

    # Directories and symbolic links

    def find_ino(self, directory: int, name: bytes) -> int:
        """Returns the inode number of `name` in `directory`, or 0 if there is no such entry."""
        return check_result(lib.dir_find(self.pointer, directory, name, len(name)))

    def list_entries(self, directory: int) -> list[tuple[int, bytes, int, int]]:
        """Returns the cookie, name, inode number and type bits of each entry of `directory`."""
        end = check_result(lib.dir_open(self.pointer, directory))
        try:
            return list(self._read_entries(directory, end))
        finally:
            lib.dir_close(self.pointer, directory)

    def _read_entries(self, directory: int, end: int) -> Iterator[tuple[int, bytes, int, int]]:
        buffer, cookie = allocate_uncleared("char[]", _LISTING_BYTES), 0
        while size := check_result(
            lib.dir_list(self.pointer, directory, cookie, end, buffer, len(buffer))
        ):
            listing, start = ffi.unpack(buffer, size), 0
            while start < size:
                cookie, ino, _, type_bits, length = _LISTED.unpack_from(listing, start)
                start += _LISTED.size
                yield cookie, listing[start : start + length], ino, type_bits
                start += length + -length % 8

    @contextlib.contextmanager
    def keep_cookies(self, restart_state: Any) -> Iterator[None]:
        """Within the block, each name has the same cookie as in the previous daemons of
        `restart_state`, which is a `RestartState.pointer`."""
        try:
            check_result(lib.dir_attach_restart_state(self.pointer, restart_state))
            yield
        finally:
            lib.dir_detach_restart_state(self.pointer)

    def readlink(self, ino: int) -> bytes:
        target = allocate_uncleared("char[]", SYMLINK_MAX)
        return bytes(ffi.unpack(target, check_result(lib.symlink_read(self.pointer, ino, target))))
