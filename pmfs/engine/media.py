"""A mapped pool. Python stores to it only through these methods, so every store can be recorded."""

import enum
import errno
import itertools
from collections.abc import Buffer, Callable
from typing import Any, NamedTuple

from pmfs.engine import ffi, lib
from pmfs.engine.results import check_result

PAGE_BYTES: int = lib.PAGE_BYTES

# Called with (is_fence, site, offset, size). For a fence, a nonzero errno makes it fail.
Observer = Callable[[bool, str, int, int], int]


class Persistence(enum.Enum):
    """How a `Media` flushes its stores. `pmfs.pool.durability` decides what a pool guarantees."""

    DAX = "dax"
    MSYNC = "msync"
    EMULATED = "emulated"

    @property
    def guarantee(self) -> str:
        """The failures that a completed write survives, as text for the user."""
        if self is Persistence.EMULATED:
            return "a crash of the daemon or program, but not a reboot or power loss"
        return "power loss"


_NATIVE_MODES = {
    Persistence.DAX: lib.PERSIST_DAX,
    Persistence.MSYNC: lib.PERSIST_MSYNC,
    Persistence.EMULATED: lib.PERSIST_EMULATED,
}


_MODES_BY_NUMBER = {number: mode for mode, number in _NATIVE_MODES.items()}

BOTH_REPLICAS: int = lib.BOTH_REPLICAS


class BadRun(NamedTuple):
    pages: range
    replica_mask: int  # a bit for each replica in which the pages are bad


def try_read(source: Buffer) -> bytes | None:
    """Returns a copy of `source`, or None if a load from it raises SIGBUS."""
    with ffi.from_buffer(source) as pointer:
        copy = ffi.new("char[]", len(pointer))
        return None if lib.media_try_copy(copy, pointer, len(pointer)) else ffi.buffer(copy)[:]


# The SIGBUS handler holds pointers into these objects, so they must not be collected.
_fault_handler_media: set[Media] = set()


class Media:
    """A mapped pool. The `site` of a store or fence identifies it to the crash explorer."""

    def __init__(self) -> None:
        self.pointer = ffi.new("struct media *")
        self._borrowed: Any = None
        self._callback: Any = None
        self._faults: Any = None

    @classmethod
    def map(cls, fd: int, size_bytes: int, *, private: bool = False) -> Media:
        """Maps `size_bytes` of the pool file `fd`. With `private`, stores never reach the file."""
        media = cls()
        check_result(lib.media_map(media.pointer, fd, size_bytes, private))
        media._faults = media.pointer.faults = ffi.new("struct faults *")
        _fault_handler_media.add(media)
        if result := lib.media_catch_faults(media.pointer):
            media.close()
            check_result(result)
        return media

    def map_mirror(self, fd: int) -> None:
        check_result(lib.media_map_mirror(self.pointer, fd))

    @classmethod
    def from_buffer(
        cls,
        image: Any,
        persistence: Persistence = Persistence.EMULATED,
        *,
        is_mirrored: bool = False,
    ) -> Media:
        """Uses the writable buffer `image` as a pool, without real flushes.

        With `is_mirrored`, each half of the buffer is one replica.
        """
        media = cls()
        media._borrowed = media.pointer.base = ffi.from_buffer(image, require_writable=True)
        media.pointer.size_bytes = len(image) >> is_mirrored
        if is_mirrored:
            media.pointer.mirror = media.pointer.base + media.size_bytes
        media.pointer.persistence = media.pointer.mirror_persistence = _NATIVE_MODES[persistence]
        media.pointer.is_private = True
        return media

    def close(self) -> None:
        if self._borrowed is not None:
            ffi.release(self._borrowed)
        elif self.pointer.base:
            lib.media_release_faults(self.pointer)
            lib.media_unmap(self.pointer)
            _fault_handler_media.discard(self)
        self._borrowed = None
        self.pointer.base, self.pointer.size_bytes = ffi.NULL, 0

    @property
    def size_bytes(self) -> int:
        return int(self.pointer.size_bytes)

    @property
    def persistence(self) -> Persistence:
        return _MODES_BY_NUMBER[self.pointer.persistence]

    @property
    def persistences(self) -> list[Persistence]:
        """The persistence mode of each replica."""
        return [self.persistence, _MODES_BY_NUMBER[self.pointer.mirror_persistence]][
            : len(self.replica_indexes)
        ]

    @property
    def replica_indexes(self) -> range:
        return range(2 if self.pointer.mirror else 1)

    @property
    def mapped_bytes(self) -> int:
        return max(int(self.pointer.mapped_bytes), self.size_bytes)

    def resize(self, size_bytes: int) -> None:
        """Sets the size to follow the file. Raises ValueError if it exceeds `mapped_bytes`."""
        if size_bytes > self.mapped_bytes:
            raise ValueError(f"size_bytes={size_bytes} exceeds mapped_bytes={self.mapped_bytes}")
        self.pointer.size_bytes = size_bytes

    def collapse(self, offset: int, size: int) -> None:
        """Asks the kernel to back `size` bytes at `offset` with huge pages."""
        self._check_range(offset, size)
        check_result(lib.media_collapse(self.pointer, offset, size))

    def read(self, offset: int, size: int, replica: int = 0) -> bytes:
        """Returns `size` bytes at `offset` of `replica`. A lost page reads as zeros."""
        self._check_range(offset, size)
        return bytes(
            ffi.unpack((self.pointer.mirror if replica else self.pointer.base) + offset, size)
        )

    def probe_page(self, page: int, replica: int = 0) -> bytes | None:
        """Returns the contents of `page`, or None if it is bad. No fault is counted."""
        self._check_range(page * PAGE_BYTES, PAGE_BYTES)
        base = self.pointer.mirror if replica else self.pointer.base
        return try_read(ffi.buffer(base + page * PAGE_BYTES, PAGE_BYTES))

    def probe_page_loss(self, page: int) -> bool:
        """Loads from `page` to trigger any fault, and returns whether every replica has lost it."""
        self.read(page * PAGE_BYTES, 1)
        return bool(lib.media_get_bad_replicas(self.pointer, page, 1) == BOTH_REPLICAS)

    def list_bad_runs(self) -> list[BadRun]:
        count = self.pointer.faults.run_count if self.pointer.faults else 0
        runs = (lib.media_get_bad_run(self.pointer, index) for index in range(count))
        return [
            BadRun(range(run.first_page, run.first_page + run.count), run.replica_mask)
            for run in runs
            if run.replica_mask
        ]

    def report_bad(self, pages: range, replica_mask: int = BOTH_REPLICAS) -> None:
        """Records `pages` as bad in the replicas of `replica_mask`."""
        if self.pointer.faults:
            lib.media_report_bad(self.pointer, replica_mask, pages.start, len(pages))

    def repair_reported(self) -> None:
        lib.media_repair_reported(self.pointer)

    def get_fault_counts(self) -> tuple[int, int]:
        """Returns the number of faults and the number of repaired pages."""
        faults = self.pointer.faults
        return (faults.errors, faults.repairs) if faults else (0, 0)

    @property
    def failed_replica(self) -> int | None:
        """The replica of a mirror that has failed since it was mapped, or None."""
        replica_number = self.pointer.faults.failed_replica if self.pointer.faults else 0
        return replica_number - 1 if replica_number else None

    @property
    def host_is_full(self) -> bool:
        """Whether the last store or change has found the host file system full."""
        return bool(self.pointer.faults and self.pointer.faults.host_is_full)

    @property
    def has_failed_for_space(self) -> bool:
        """Whether a store was dropped for lack of host space, which fails every later fence."""
        return self.pointer.failed in (errno.ENOSPC, errno.EDQUOT)

    def store(self, offset: int, data: bytes, site: str = "python") -> None:
        """Stores and flushes `data` at `offset`. It is durable after this thread's next fence."""
        self._check_range(offset, len(data))
        lib.media_store(self.pointer, f"flush {site}".encode(), offset, data, len(data))

    def store_word(self, offset: int, word: int, site: str = "python") -> None:
        """Stores and flushes an aligned 8-byte `word`, which a crash cannot tear."""
        self._check_range(offset, 8)
        data = word.to_bytes(8, "little")
        lib.media_store_words(self.pointer, f"flush {site}".encode(), offset, data, 8)

    def fence(self, site: str = "python") -> None:
        """Waits until this thread's flushed stores are durable. Raises OSError if that fails."""
        check_result(lib.media_fence(self.pointer, f"fence {site}".encode()))

    def set_observer(self, observer: Observer | None) -> None:
        """Calls `observer` for every later store and fence, on the thread that issues it."""
        if observer is None:
            self.pointer.observer, self._callback = ffi.NULL, None
            return

        def report(event: int, site: Any, offset: int, size: int) -> int:
            return observer(event == lib.MEDIA_FENCE, ffi.string(site).decode(), offset, size)

        self.pointer.observer = self._callback = ffi.callback("media_observer", report)

    def _check_range(self, offset: int, size: int) -> None:
        if not 0 <= offset <= offset + size <= self.pointer.size_bytes:
            raise ValueError(
                f"{size} bytes at offset {offset} lie outside the pool of {self.size_bytes} bytes"
            )


def flush_buffer(buffer: Buffer) -> None:
    """Writes back every cache line of `buffer`, and waits for that."""
    with ffi.from_buffer(buffer) as start:
        check_result(lib.media_flush_range(lib.PERSIST_DAX, start, len(start)))


def get_flush_instruction() -> str:
    """Returns the mnemonic of the instruction that writes back a cache line on this CPU."""
    return str(ffi.string(lib.flush_get_instruction()).decode())


def seal_word(offset: int, value: int) -> int:
    """Returns the word that stores the 32-bit `value` at `offset`, together with its checksum."""
    return int(lib.media_seal(offset, value))


def crc32c(data: bytes, seed: int = 0) -> int:
    return int(lib.crc32c(seed, data, len(data)))


def list_native_sites() -> list[str]:
    """Returns the name of every flush and fence in the C code."""
    names = itertools.takewhile(bool, map(lib.media_get_site, itertools.count()))
    return sorted({ffi.string(name).decode() for name in names})
