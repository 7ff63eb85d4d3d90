"""The lifetime, statistics and clock of an engine. `native/core/api.h` documents the calls."""

from collections.abc import Callable
from typing import Any

from pmfs.base.tuning import FREE_QUEUES, LOCK_KINDS, Tuning
from pmfs.engine import ffi, lib
from pmfs.engine.calls import EngineCalls
from pmfs.engine.media import Media
from pmfs.engine.results import check_result

# In the order of `enum lock_class`.
LOCK_CLASSES = (
    *("inode_cache", "gate", "seats", "range", "growth", "reserve", "log_tail", "cells"),
    *("recount", "free_queue", "free_tree"),
)


allocate_uncleared = ffi.new_allocator(should_clear_after_alloc=False)


def read_fields(structure: Any) -> dict[str, int]:
    """Returns the fields of the cffi struct pointer `structure` by name."""
    return {name: getattr(structure, name) for name, _ in ffi.typeof(structure).item.fields}


class EngineCore(EngineCalls):
    """The base class of `Engine`, which owns the native engine."""

    def __init__(
        self,
        media: Media,
        *,
        page_count: int,
        data_checksums: bool,
        first_id: int,
        is_format_2: bool = True,
        has_checksum_file: bool = False,
        tuning: Tuning | None = None,
    ) -> None:
        tuning = tuning or Tuning()
        options = {
            "page_count": page_count,
            "lock_kind": LOCK_KINDS.index(tuning.lock),
            "segment_shift": tuning.segment_size.bit_length() - 1,
            "first_id": first_id,
            "free_queues": FREE_QUEUES.index(tuning.free_queue),
            "data_checksums": data_checksums,
            "has_checksum_file": has_checksum_file,
            "is_format_2": is_format_2,
        }
        engine_pointer = ffi.new("struct engine **")
        check_result(lib.engine_open(media.pointer, [options], engine_pointer))
        self.media = media
        self.page_count, self.is_format_2 = page_count, is_format_2
        # Called with a file's handle before a change that the newest snapshot must not see.
        self.preserve: Callable[[int], None] = self.mark_preserved
        # If set, called before each change that Python begins.
        self.before_change = None
        # Describes the removal of the pool's file, once that makes changes fail.
        self.create_removal_error: Callable[[], OSError] | None = None
        self.pointer = engine_pointer[0]

    def close(self) -> None:
        if pointer := self.detach_pointer():
            lib.engine_close(pointer)

    def get_stats(self) -> dict[str, int]:
        stats = ffi.new("struct engine_stats *")
        lib.engine_get_stats(self.pointer, stats)
        return read_fields(stats)

    def get_lock_stats(self) -> dict[str, dict[str, int]]:
        entries = ffi.new("struct lock_stats[]", lib.LOCK_CLASS_COUNT)
        lib.engine_get_lock_stats(self.pointer, entries)
        classes = zip(LOCK_CLASSES, range(len(entries)), strict=True)
        return {name: read_fields(entries + index) for name, index in classes}

    def refuse_changes(self, code: int) -> None:
        """Makes every later change fail with the errno `code`."""
        lib.engine_refuse_changes(self.pointer, code)

    def _raise_change_error(self, result: int) -> None:
        """Raises the error for the negative `result`, on behalf of `require_writable`."""
        try:
            check_result(result)
        except OSError as error:
            if self.media.pointer.is_removed and self.create_removal_error:
                error.strerror = self.create_removal_error().strerror
            raise

    def mark_preserved(self, handle: int) -> None:
        """Records that the file `handle` needs no further copy for the newest snapshot."""
        lib.file_mark_preserved(self.pointer, handle)

    def set_clock(self, time_ns: int) -> None:
        lib.engine_set_clock(self.pointer, time_ns)
