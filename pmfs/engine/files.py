"""The engine's calls on regular files. `native/file/api.h` documents them."""

import contextlib
import errno
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pmfs.engine import ffi, lib
from pmfs.engine.calls import pack_record, unpack_record
from pmfs.engine.core import EngineCore, allocate_uncleared
from pmfs.engine.inode import Inode
from pmfs.engine.results import check_result
from pmfs.errors import create_os_error

_RUN = struct.Struct("<3I")
_NEEDS_PRESERVING: int = lib.RESULT_NEEDS_PRESERVING


class FileOperations(EngineCore):
    """A `handle` is a result of `acquire_handle` that has not been released."""

    def get_size(self, handle: int) -> int:
        return int(lib.file_get_size(self.pointer, handle))

    def get_version(self, handle: int) -> int:
        return check_result(lib.file_get_version(self.pointer, handle))

    def read_into(self, handle: int, buffer: Any, offset: int) -> int:
        with ffi.from_buffer(buffer, require_writable=True) as target:
            return check_result(lib.file_read(self.pointer, handle, target, len(target), offset))

    def append(self, handle: int, data: Any) -> int:
        """Appends `data`, and returns the offset at which it was written."""
        with ffi.from_buffer(data) as source:
            return self._call_mutator(lib.file_append, handle, source, len(source))

    def truncate(self, handle: int, size_bytes: int) -> None:
        self._call_mutator(lib.file_truncate, handle, size_bytes)

    def allocate(self, handle: int, mode: int, offset: int, size_bytes: int) -> None:
        """Allocates, zeroes or punches a range, according to the fallocate(2) flags in `mode`."""
        self._call_mutator(lib.file_allocate, handle, mode, offset, size_bytes)

    def clone(
        self, handle: int, offset: int, source: int, source_offset: int, size_bytes: int
    ) -> int:
        return self._call_mutator(lib.file_clone, handle, offset, source, source_offset, size_bytes)

    def _call_mutator(self, function: Callable[..., int], handle: int, *arguments: Any) -> int:
        """Calls `function`, and repeats the call after each copy that a snapshot requires."""
        if self.before_change:
            self.before_change()
        while (result := function(self.pointer, handle, *arguments)) == _NEEDS_PRESERVING:
            self.preserve(handle)
        return check_result(result)

    def seek(self, handle: int, offset: int, whence: int) -> int:
        if offset < 0:
            raise create_os_error(errno.ENXIO)
        return check_result(lib.file_seek(self.pointer, handle, offset, whence))

    def mark_lost(self, handle: int, offset: int, size_bytes: int) -> None:
        check_result(lib.file_mark_lost(self.pointer, handle, offset, size_bytes))

    def has_lost_pages(self, handle: int) -> bool:
        return bool(lib.file_has_lost_pages(self.pointer, handle))

    def get_ino(self, handle: int) -> int:
        return int(lib.file_get_ino(self.pointer, handle))

    # Pinned pages

    def pin(self, handle: int, pages: range, flags: int) -> None:
        self._call_mutator(lib.file_pin, handle, pages.start, pages.stop, flags)

    def unpin(self, handle: int, pages: range) -> None:
        check_result(lib.file_unpin(self.pointer, handle, pages.start, pages.stop))

    def flush_pinned(self, handle: int, pages: range) -> None:
        check_result(lib.file_flush_pinned(self.pointer, handle, pages.start, pages.stop))

    def track_stores(self, handle: int, pages: range, granule_pages: int) -> None:
        check_result(
            lib.file_track_stores(self.pointer, handle, pages.start, pages.stop, granule_pages)
        )

    def resume_tracking(self, handle: int, pages: range, granule_pages: int) -> None:
        check_result(
            lib.file_resume_tracking(self.pointer, handle, pages.start, pages.stop, granule_pages)
        )

    def untrack_stores(self, handle: int, pages: range) -> None:
        check_result(lib.file_untrack_stores(self.pointer, handle, pages.start, pages.stop))

    def list_runs(
        self, handle: int, pages: range, max_count: int
    ) -> list[tuple[int, int, int]] | None:
        """Returns the file page, pool page and page count of each run of written `pages`.

        Returns None if there are more than `max_count` runs.
        """
        runs = allocate_uncleared("struct page_run[]", max_count)
        count = check_result(
            lib.file_list_runs(self.pointer, handle, pages.start, pages.stop, runs, max_count)
        )
        packed_runs = ffi.buffer(runs, min(count, max_count) * _RUN.size)
        return list(_RUN.iter_unpack(packed_runs)) if count <= max_count else None

    def set_checksum_file(self, handle: int) -> None:
        lib.engine_set_checksum_file(self.pointer, handle)

    def store_checksums(self, handle: int) -> None:
        check_result(lib.file_store_checksums(self.pointer, handle))

    # Copies for snapshots

    def set_snapshot_epoch(self, epoch: int) -> None:
        lib.engine_set_snapshot_epoch(self.pointer, epoch)

    def freeze(self, handle: int) -> int:
        """Returns a new handle for a read-only copy of the file's current contents."""
        return check_result(lib.file_freeze(self.pointer, handle))

    def stage_copy(self, handle: int) -> Inode:
        """Returns an uncommitted copy of the file `handle`, which has no inode number yet."""
        record = ffi.new("struct inode_record *")
        check_result(lib.file_stage_copy(self.pointer, handle, record))
        return unpack_record(0, bytes(ffi.buffer(record)))

    def free_staged_copy(self, copy: Inode) -> None:
        """Frees a result of `stage_copy` that will not be committed."""
        record = ffi.new("struct inode_record *")
        ffi.buffer(record)[:] = pack_record(copy)
        check_result(lib.file_unstage(self.pointer, record))

    def count_own_pages(self, inos: Sequence[int]) -> int:
        return check_result(lib.files_count_exclusive_pages(self.pointer, inos, len(inos)))

    def wait_for_writes(self, ino: int) -> None:
        check_result(lib.inode_wait_for_writes(self.pointer, ino))

    @contextlib.contextmanager
    def use_reserve(self) -> Iterator[None]:
        """Lets the calling thread allocate up to half of the reserve inside the block."""
        try:
            lib.space_open_reserve(True)
            yield
        finally:
            lib.space_open_reserve(False)
