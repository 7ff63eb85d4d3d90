"""The options of a mount."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from pmfs.daemon.user import DaemonUser

DEGRADED = "degraded"  # an option of -o that the daemon handles, and not the kernel
CACHE_MODES = ("direct", "page")
MAX_WORKERS = 64
_MAX_DEFAULT_WORKERS = 32
# Workers on a disk block in syncs, and a sync can be shared by no more writers than there are
# workers.
_MIN_DISK_WORKERS = 16

# These options are passed to the kernel.
KERNEL_FLAGS = (
    *("allow_other", "ro", "rw", "suid", "nosuid", "dev", "nodev"),
    *("exec", "noexec", "sync", "async", "dirsync"),
)
# In the order of `enum access_times`. FUSE leaves these to the daemon.
ACCESS_TIMES = ("noatime", "relatime", "strictatime")
FLAGS = (*KERNEL_FLAGS, *ACCESS_TIMES, "nodiratime", DEGRADED)
# A user who controls the daemon could otherwise give any file the setuid bit or a device number.
UNPRIVILEGED_FLAGS = ("nosuid", "nodev")
_MANDATORY_FLAG = "default_permissions"


@dataclass(frozen=True)
class MountOptions:
    pool: str
    mount_point: str
    lock: str
    segment_size: int
    free_queue: str
    workers: int | None  # None: as many as suit the machine and the pool
    cache: str | None  # None: the best that the kernel allows
    parallel_writes: bool  # even at the cost of shared mmap
    require_durable: bool
    flags: tuple[str, ...]
    degraded: bool = False
    restarts: bool = True  # a supervisor replaces a daemon that has died
    user: DaemonUser | None = None  # None: the daemon runs as the user who mounts

    @property
    def read_only(self) -> bool:
        access = [flag for flag in self.flags if flag in ("ro", "rw")]
        return access[-1:] == ["ro"]

    @property
    def access_times(self) -> str:
        requested = [flag for flag in self.flags if flag in ACCESS_TIMES]
        return requested[-1] if requested and not self.read_only else "noatime"

    @property
    def kernel_flags(self) -> list[str]:
        """The options for the kernel. fusermount3 rejects relatime and strictatime, so those are
        omitted and both show as relatime."""
        requested = [flag for flag in self.flags if flag in KERNEL_FLAGS]
        requested += UNPRIVILEGED_FLAGS if self.user else ()  # later options override earlier ones
        return [_MANDATORY_FLAG, *["noatime"] * (self.access_times == "noatime"), *requested]


def choose_worker_count(*, is_on_disk: bool) -> int:
    """Returns the number of workers for this process's CPUs, and for a pool that `is_on_disk`."""
    min_count = _MIN_DISK_WORKERS if is_on_disk else 2
    return max(min_count, min(len(os.sched_getaffinity(0)), _MAX_DEFAULT_WORKERS))


def parse_flags(lists: Iterable[str]) -> tuple[str, ...]:
    """Returns the options in the comma-separated `lists` of `-o`. Raises ValueError for an unknown
    one."""
    flags = ",".join(lists).split(",")
    for flag in flags:
        if flag not in (*FLAGS, _MANDATORY_FLAG, "defaults", ""):
            raise ValueError(f"{flag!r} is not one of {', '.join(FLAGS)}")
    return tuple(flag for flag in flags if flag in FLAGS)
