"""The engine's reads for a scrub. A read also repairs the data from a mirror."""

from typing import NamedTuple

from pmfs.engine import ffi, lib
from pmfs.engine.engine import Engine
from pmfs.engine.results import check_result


class DataStep(NamedTuple):
    next_page: int  # 0 at the end of the file
    checked_pages: int
    damaged: list[int]  # file page numbers


class Scrubber:
    """Remembers the pages that it has verified, so that it reads a shared page only once."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._verified_pages = ffi.new("uint8_t[]", engine.page_count // 8 + 1)
        self._scrub = ffi.new("struct data_scrub *", (self._verified_pages, engine.page_count))

    def read_tables(self) -> None:
        """Reads the transaction logs and the pointers of the inode table."""
        lib.scrub_transaction_logs(self._engine.pointer)
        lib.table_get_end(self._engine.pointer)

    def read_log(self, handle: int) -> bool:
        """Verifies the log of the file `handle`. Returns True if it was damaged and rewritten."""
        return bool(check_result(lib.file_scrub_log(self._engine.pointer, handle)))

    def find_lost_ranges(self, handle: int) -> list[tuple[int, int]]:
        """Returns the offset and length of each lost range, in bytes."""
        ranges, page, pointer = [], 0, self._engine.pointer
        while (
            page >= 0 and (first := lib.file_find_lost_boundary(pointer, handle, page, True)) >= 0
        ):
            page = lib.file_find_lost_boundary(pointer, handle, first, False)
            end = page * lib.PAGE_BYTES if page >= 0 else self._engine.get_size(handle)
            if end > (offset := first * lib.PAGE_BYTES):
                ranges.append((offset, end - offset))
        return ranges

    def read_data(self, handle: int, first_page: int) -> DataStep:
        """Verifies the next batch of data pages of the file `handle`, from `first_page` on."""
        scrub = self._scrub
        next_page = check_result(
            lib.file_scrub_data(self._engine.pointer, handle, first_page, scrub)
        )
        return DataStep(
            next_page, scrub.checked_pages, list(scrub.damaged[0 : scrub.damaged_count])
        )
