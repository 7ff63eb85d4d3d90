"""Checks that a benchmark fits. Files on tmpfs use memory, and the OOM killer reports no error."""

import contextlib
import errno
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from pmfs.base.sizes import format_size
from pmfs.errors import PoolError

REMEDY = "give it more memory and /dev/shm (in Docker, --shm-size), or see --pool-dir and --quick"
# Each version of cgroups: its line in /proc/self/cgroup, its directory, its limit and its usage.
_CGROUPS = (
    (r"^0::(.*)", "sys/fs/cgroup", "memory.max", "memory.current"),
    (r":memory:(.*)", "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def _read_number(path: Path, key: str = "") -> int:
    match = re.search(rf"^{key}\s*(\d+)", path.read_text(), re.MULTILINE)
    if not match:
        raise ValueError(f"no number in {path}")
    return int(match[1])


def _read_memory_bounds(root: Path) -> Iterator[int]:
    with contextlib.suppress(OSError, ValueError):
        yield _read_number(root / "proc/meminfo", "MemAvailable:") * 1024
    for pattern, mount_point, limit, usage in _CGROUPS:
        with contextlib.suppress(OSError):
            match = re.search(pattern, (root / "proc/self/cgroup").read_text(), re.MULTILINE)
            cgroup_path = Path(match[1].lstrip("/") if match else "")
            for group in (
                root / mount_point / path for path in (cgroup_path, *cgroup_path.parents)
            ):
                with contextlib.suppress(OSError, ValueError):  # absent, or unlimited
                    stat = group / "memory.stat"
                    cache = _read_number(stat, "active_file") + _read_number(stat, "inactive_file")
                    yield _read_number(group / limit) - _read_number(group / usage) + cache


def get_free_memory_bytes(root: Path = Path("/")) -> int | None:
    """Returns the minimum memory available in the machine and in each enclosing cgroup."""
    return min(_read_memory_bounds(root), default=None)


def require_memory(size_bytes: int) -> None:
    free = get_free_memory_bytes()
    if free is not None and free < size_bytes:
        raise PoolError(
            errno.ENOMEM,
            f"too little memory: {format_size(size_bytes)} is needed, {format_size(free)} is free",
        )


def require_space(directory: Path, size_bytes: int) -> None:
    usage = shutil.disk_usage(directory)
    if usage.total and usage.free < size_bytes:
        raise PoolError(
            errno.ENOSPC,
            f"not enough space in {directory}: {format_size(size_bytes)} is needed, "
            f"{format_size(usage.free)} is free",
        )


def is_shortage(error: BaseException) -> bool:
    """Returns whether `error`, or a child's message in it, reports a lack of space or memory."""
    if not isinstance(error, OSError):
        return isinstance(error, MemoryError)
    codes = (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM)
    return error.errno in codes or any(os.strerror(code) in str(error) for code in codes)
