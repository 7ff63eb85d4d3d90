"""Negotiates the features of a FUSE connection with the kernel.

pyfuse3 cannot request the flags that pmfs needs, so this module answers the kernel's INIT.
`pmfs.fuse.adapter` gives libfuse a forged one.
"""

import enum
import errno
import mmap
import os
import struct
from dataclasses import dataclass

from pmfs.errors import PoolError

MAX_IO_BYTES = 1024 * 1024

_IN_HEADER = struct.Struct("=IIQ24x")  # len, opcode, unique
_OUT_HEADER = struct.Struct("=IiQ")  # len, error, unique
_INIT_IN = struct.Struct("=5I44x")  # major, minor, max_readahead, flags, flags2
_INIT_OUT = struct.Struct("=4I2H2IH2xI28x")
_FUSE_INIT = 26
_MAJOR = 7
_MINOR = 38
_OLDEST_MINOR = 28  # Linux 4.20, the first with requests above 128 KiB
_DISCARDS_REPLIES_MINOR = 32  # Linux 5.10; a notification outdates replies from 5.8 on
_GUARDS_FLAGS_MINOR = 34  # Linux 5.14, by when it asked for CAP_LINUX_IMMUTABLE itself
_PARALLEL_WRITES_MINOR = 38  # Linux 6.2
_PARALLEL_WITH_MMAP_MINOR = 40  # Linux 6.9, which lifted commit 3f29f1c336c0
_REVALIDATES_BY_PATH_MINOR = 42  # Linux 6.14
_MUNMAP_WAITS_MINOR = 44  # Linux 6.16, which no longer writes back from copies
# Linux 6.17, which offers the same version as 6.16. A write-back from a mapping zeroes its page
# past the file's end, including bytes of a cached write that the daemon has not yet received.
_ZEROES_CACHED_GROWTH_MINOR = 44
# A RELEASE that waits in the background queue could be overtaken by a request that needs its space.
_MAX_BACKGROUND = 4096
_CONGESTION_THRESHOLD = 48
_PAGE_LIMIT_FILE = "/proc/sys/fs/fuse/max_pages_limit"
_DEFAULT_PAGE_LIMIT = 256


class Feature(enum.IntFlag):
    """The INIT flags that pmfs requests. Locks, O_TRUNC and the removal of setuid are left to the
    kernel, which checks the caller's capabilities and then sends a SETATTR."""

    ASYNC_READ = 1 << 0
    EXPORT_SUPPORT = 1 << 4
    BIG_WRITES = 1 << 5
    DONT_MASK = 1 << 6
    DO_READDIRPLUS = 1 << 13
    ASYNC_DIO = 1 << 15
    PARALLEL_DIROPS = 1 << 18
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    SETXATTR_EXT = 1 << 29
    INIT_EXT = 1 << 30
    DIRECT_IO_ALLOW_MMAP = 1 << 36  # Linux 6.6
    ALLOW_IDMAP = 1 << 40  # Linux 6.12


@dataclass(frozen=True)
class InitRequest:
    """The fields of the kernel's INIT, and its limit on the pages of one request."""

    unique: int
    minor: int
    max_readahead: int
    features: int
    page_limit: int


@dataclass(frozen=True)
class ConnectionConfig:
    """The negotiated behaviour of a connection."""

    cache: str
    direct_writers: bool  # files that are open for writing bypass the page cache
    parallel_writes: bool
    shared_mmap: bool
    max_pages: int
    munmap_waits: bool  # until the daemon has received the dirty pages
    discards_outdated_attributes: bool  # those of a reply that follows an invalidation
    revalidates_by_path: bool  # by the name that was asked for, not the dentry's current one
    guards_flags: bool  # the kernel checks the caller's right to change chattr flags
    has_extended_setxattr: bool  # SETXATTR reports whether an ACL clears the setgid bit
    # Sentences for the user about the limitations of this kernel.
    notes: tuple[str, ...]

    @property
    def direct(self) -> bool:
        return self.cache == "direct"

    @property
    def atomic_write_bytes(self) -> int:
        """The size of the largest write that arrives as one request. A direct request holds pages
        of the caller's buffer, which may start anywhere in a page."""
        return (self.max_pages - 1 if self.direct_writers else self.max_pages) * mmap.PAGESIZE


def negotiate_connection(
    device_fd: int,
    cache: str | None,
    workers: int,
    prefers_parallel: bool,
    *,
    allows_others: bool,
    records_access: bool,
) -> ConnectionConfig:
    """Reads the kernel's INIT from `device_fd` and replies to it. `choose_config` describes
    `cache`, `workers` and `prefers_parallel`.

    `allows_others` is the mount's allow_other, and `records_access` whether it updates access
    times.
    """
    init = read_init_request(device_fd)
    config = choose_config(init, cache, workers, prefers_parallel)
    features = init.features & sum(Feature)
    if not config.direct:
        # Pages may be dropped only under the inode's lock, or a cached write could miss the cache.
        features &= ~Feature.ASYNC_DIO.value
    if not config.shared_mmap:
        features &= ~Feature.DIRECT_IO_ALLOW_MMAP.value
    if not allows_others:  # id mapping would then be useless, and it hides the caller's ids
        features &= ~Feature.ALLOW_IDMAP.value
    if records_access:
        features &= ~Feature.CACHE_SYMLINKS.value
    reply = _INIT_OUT.pack(
        _MAJOR,
        _MINOR,
        init.max_readahead,
        features & 0xFFFFFFFF,
        _MAX_BACKGROUND,
        _CONGESTION_THRESHOLD,
        MAX_IO_BYTES,
        1,  # times are exact to the nanosecond
        config.max_pages,
        features >> 32,
    )
    os.write(device_fd, _OUT_HEADER.pack(_OUT_HEADER.size + len(reply), 0, init.unique) + reply)
    return config


def read_init_request(device_fd: int) -> InitRequest:
    request = os.read(device_fd, MAX_IO_BYTES).ljust(_IN_HEADER.size + _INIT_IN.size, b"\0")
    _, opcode, unique = _IN_HEADER.unpack_from(request)
    major, minor, max_readahead, flags, flags2 = _INIT_IN.unpack_from(request, _IN_HEADER.size)
    if opcode != _FUSE_INIT or major != _MAJOR:
        raise PoolError(errno.EPROTO, "this kernel speaks an unknown version of FUSE")
    return InitRequest(unique, minor, max_readahead, flags2 << 32 | flags, _read_page_limit())


def choose_config(
    init: InitRequest, cache: str | None, workers: int, prefers_parallel: bool = False
) -> ConnectionConfig:
    """Returns the best behaviour that the kernel's `init` allows for `workers` threads.

    `cache` is "direct", "page", or None for the best. `prefers_parallel` chooses parallel writes
    where they exclude shared mmap. Raises EPROTO if the kernel is too old.
    """
    if init.minor < _OLDEST_MINOR:
        raise PoolError(errno.EPROTO, "this kernel's FUSE is too old: pmfs needs Linux 4.20")
    direct_mmap = bool(init.features & Feature.DIRECT_IO_ALLOW_MMAP)
    parallel = init.minor >= _PARALLEL_WRITES_MINOR
    notes = []
    if cache is None and not direct_mmap and not (prefers_parallel and parallel):
        cache = "page"
        notes.append(
            "Before Linux 6.6 shared mmap needs the page cache, so this mount uses it and writers "
            "to one file take turns; --cache direct gives up shared mmap instead."
        )
    direct = cache != "page"
    if direct and direct_mmap and init.minor < _PARALLEL_WITH_MMAP_MINOR:
        direct_mmap, parallel = not prefers_parallel, prefers_parallel
        notes.append(
            "Before Linux 6.9 parallel writes rule out shared mmap, which SQLite may need."
            if prefers_parallel
            else "Before Linux 6.9 shared mmap makes writers to one file take turns; "
            "--parallel-writes gives up shared mmap instead."
        )
    elif direct:
        if not direct_mmap:
            notes.append(
                "Before Linux 6.6 --cache direct refuses shared mmap, which SQLite may need."
            )
        if not parallel:
            notes.append("Before Linux 6.2 the kernel makes writers to one file take turns.")
    direct_writers = direct or init.minor >= _ZEROES_CACHED_GROWTH_MINOR
    if direct_writers and not direct:
        notes.append(
            "From Linux 6.16 the page cache serves only files that are opened read-only, since "
            "the kernel can zero a cached write that grows a mapped file."
        )
    return ConnectionConfig(
        cache=cache or "direct",
        direct_writers=direct_writers,
        parallel_writes=direct and parallel and workers > 1,
        shared_mmap=direct_mmap or not direct,
        max_pages=min(MAX_IO_BYTES // mmap.PAGESIZE, init.page_limit),
        munmap_waits=init.minor >= _MUNMAP_WAITS_MINOR,
        discards_outdated_attributes=init.minor >= _DISCARDS_REPLIES_MINOR,
        revalidates_by_path=init.minor >= _REVALIDATES_BY_PATH_MINOR,
        guards_flags=init.minor >= _GUARDS_FLAGS_MINOR,
        has_extended_setxattr=bool(init.features & Feature.SETXATTR_EXT),
        notes=tuple(notes),
    )


def pack_init_request(unique: int, minor: int, features: int) -> bytes:
    """Returns the INIT that a kernel with this `minor` version and `features` would send."""
    request = _INIT_IN.pack(_MAJOR, minor, 0, features, 0)
    return _IN_HEADER.pack(_IN_HEADER.size + len(request), _FUSE_INIT, unique) + request


def _read_page_limit() -> int:
    try:
        with open(_PAGE_LIMIT_FILE) as setting:
            return int(setting.read())
    except OSError:
        return _DEFAULT_PAGE_LIMIT
