"""Logs of variable-length records, such as extended attributes and saved free space."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from pmfs.engine import ffi, lib
from pmfs.engine.core import EngineCore, allocate_uncleared
from pmfs.engine.inode import EMPTY_LOG, LogRoot
from pmfs.engine.results import check_result
from pmfs.errors import create_damage_error

_LENGTH = struct.Struct("<I")


class RecordLog(NamedTuple):
    root: LogRoot = EMPTY_LOG
    tail_page: int = 0


class RecordLogOperations(EngineCore):
    def read_records(self, root: LogRoot) -> tuple[list[bytes], RecordLog]:
        """Returns the records of the log at `root`, and the log for further appends."""
        slots = root[2]
        if slots > self.page_count * lib.SLOTS_PER_PAGE:
            raise create_damage_error()
        log = ffi.new("struct record_log *", (root, 0))
        buffer = allocate_uncleared("char[]", slots * (lib.RECORD_SLOT_BYTES + _LENGTH.size))
        packed = ffi.unpack(buffer, check_result(lib.records_read(self.pointer, log, buffer)))
        records, end = [], 0
        while end < len(packed):
            start = end + _LENGTH.size
            end = start + _LENGTH.unpack_from(packed, end)[0]
            records.append(packed[start:end])
        return records, RecordLog(root, log.tail_page)

    def append_records(
        self, log: RecordLog, records: Iterable[bytes], *, may_use_reserve: bool
    ) -> RecordLog:
        """Stages `records` after the end of `log`. They take effect when the new root is stored."""
        packed = b"".join([_LENGTH.pack(len(record)) + record for record in records])
        native_log = ffi.new("struct record_log *", log)
        check_result(
            lib.records_append(self.pointer, native_log, packed, len(packed), may_use_reserve)
        )
        root = native_log.root
        return RecordLog((root.head_page, root.id, root.position), native_log.tail_page)

    def copy_records(self, root: LogRoot) -> LogRoot:
        copy = ffi.new("struct record_log *")
        check_result(lib.records_copy(self.pointer, [root], copy))
        return copy.root.head_page, copy.root.id, copy.root.position

    def free_records(self, root: LogRoot, kept_slots: int = 0) -> None:
        """Frees the pages of the log at `root`, except those of its first `kept_slots` slots."""
        check_result(lib.records_free(self.pointer, [root], kept_slots))
