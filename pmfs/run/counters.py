"""The counters that every process of a program increments, and their report."""

import array
import os
from collections.abc import Iterator

from pmfs.base import linux
from pmfs.engine import lib

_SIZE_BYTES = lib.COUNTER_ROWS * lib.COUNTER_COLUMNS * 8

REASONS = {
    lib.FALLBACK_NOT_PMFS: "not a file on a pmfs mount",
    lib.FALLBACK_NOT_OWNER: "the mount is another user's",
    lib.FALLBACK_UNSHARED_MOUNT: "the mount has --cache page or --workers 0, or its pool is "
    "on overlayfs",
    lib.FALLBACK_READ_ONLY: "the mount is read-only",
    lib.FALLBACK_SNAPSHOT: "the file is in a snapshot",
    lib.FALLBACK_OTHER_BUILD: "the daemon is another version of pmfs",
    lib.FALLBACK_NO_DAEMON: "the daemon has ended",
    lib.FALLBACK_UNMAPPED: "the process could not open or map the pool",
    lib.FALLBACK_NO_RESOURCES: "a limit on descriptors, threads or memory was reached, or /proc "
    "does not list the mount",
    lib.FALLBACK_SECCOMP: "the process has installed a seccomp filter",
    lib.FALLBACK_ADDRESS_LIMIT: "the process has an address space limit",
    lib.FALLBACK_CONFINED: "the process has recently changed its privileges or limits",
    lib.FALLBACK_CLONED: "the process comes from vfork or a raw clone, shares its memory with "
    "such a child, or has unshared its descriptors",
    lib.FALLBACK_IGNORES_FAULTS: "the process ignores SIGSEGV or SIGBUS",
    lib.FALLBACK_ACCESS_MODE: "the descriptor is not open for that",
    lib.FALLBACK_APPEND: "the descriptor has O_APPEND, and the write is above 1 MiB",
    lib.FALLBACK_SHARED: "the descriptor is shared with another process, stdio or a mapping, "
    "or the process uses io_uring or inotify",
    lib.FALLBACK_LONG_WRITE: "a write above 1 MiB grows a file that has another writer, or "
    "whose descriptor is shared",
    lib.FALLBACK_SIZE_LIMIT: "the process has a file size limit",
    lib.FALLBACK_NO_EVENTS: "the daemon could raise no inotify event for the write",
    lib.FALLBACK_PRIVILEGED: "the file is setuid or setgid, or has capabilities",
    lib.FALLBACK_PAGE_CACHED: "the file is mapped or in the page cache",
    lib.FALLBACK_ACCESS_TIME: "the access time was due for an update",
    lib.FALLBACK_GROWTH: "the file grows, and another descriptor or a mapping needs its size",
    lib.FALLBACK_NO_PAGES: "the pool is nearly full",
    lib.FALLBACK_BUSY: (
        "another thread was mapping the pool, a client stopped, "
        "or the file was being cleaned, truncated or recovered"
    ),
    lib.FALLBACK_STALE_LEASE: "the file was being closed or changed",
    lib.FALLBACK_WARM_UP: "the first calls of a process or descriptor, too few to repay a lease",
    lib.FALLBACK_IN_HANDLER: "called from a signal handler",
    lib.FALLBACK_AIO_PENDING: "the kernel or glibc had earlier asynchronous requests or a waiter",
    lib.FALLBACK_AIO_BYPASS: "the program may use the AIO context without libc",
    lib.FALLBACK_FLAGS: "a flag other than RWF_SYNC and RWF_DSYNC, or an I/O priority",
    lib.FALLBACK_LONG_READ: "a vector read above 1 MiB",
    lib.FALLBACK_ARGUMENTS: "invalid arguments, or a length of zero",
    lib.FALLBACK_FAILURE: "an error, left for the kernel to report",
}


class Counters:
    """Programs open `path`, so it lasts as long as this process and needs no removal."""

    def __init__(self) -> None:
        self._fd = linux.memfd_create("pmfs-counters")
        os.ftruncate(self._fd, _SIZE_BYTES)
        linux.seal_size(self._fd)
        self.path = f"/proc/{os.getpid()}/fd/{self._fd}"

    def count_programs(self) -> int:
        """Returns the number of programs that have loaded the library."""
        return int(self._read_totals()[lib.COUNTER_PROGRAMS])

    def _read_totals(self) -> list[int]:
        cells = array.array("Q", os.pread(self._fd, _SIZE_BYTES, 0))
        return [sum(cells[column :: lib.COUNTER_COLUMNS]) for column in range(lib.COUNTER_COLUMNS)]

    def format_report(self) -> Iterator[str]:
        totals = self._read_totals()
        if not totals[lib.COUNTER_PROGRAMS]:
            yield (
                "every call went through the kernel: the program is static, setuid, not linked "
                "with 64-bit glibc, or under a restrictive seccomp filter"
            )
            return
        fallbacks = sorted(((totals[key], reason) for key, reason in REASONS.items()), reverse=True)
        yield (
            f"{totals[lib.FALLBACK_NONE]} calls of read and write in the process, "
            f"{sum(count for count, _ in fallbacks)} through the kernel"
        )
        yield from (f"{count:>10}  {reason}" for count, reason in fallbacks if count)
        served_count, fallback_count = (
            totals[lib.COUNTER_ASYNC_SERVED],
            totals[lib.COUNTER_ASYNC_FALLBACKS],
        )
        if served_count or fallback_count:
            yield (
                f"of these, {served_count} asynchronous requests in the process, "
                f"{fallback_count} through the kernel"
            )
