"""The pools that workloads start from."""

import stat
from typing import Any

from pmfs.crash.operation import Operation, Workload, create_step

FILE, DIRECTORY = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755

LOG_SLOTS = 63
# The size that an open file's log may reach before it is cleaned, for a file of up to 42 pages.
OPEN_LOG_SLOTS = 33 * LOG_SLOTS
# In a small pool free space is always low: freed pages bypass the queues, and clients get no page
# reserve.
SMALL_POOL_PAGES = 256
LARGE_POOL_PAGES = 512
SHARD_PAGES = 1024  # the minimum size of a shard

EMPTY = (create_step("mkfs"), create_step("mount"))
ONE_FILE = (*EMPTY, create_step("create", "/a", FILE))
TREE = (
    *ONE_FILE,
    create_step("write", "/a", 0, 10_000),
    create_step("set_xattr", "/a", b"user.old", 20),
    create_step("create", "/b", FILE),
    create_step("create", "/d", DIRECTORY),
    create_step("create", "/d/c", FILE),
    create_step("write", "/d/c", 0, 100),
    create_step("link", "/d/c", "/c"),
    create_step("create", "/e", DIRECTORY),
    create_step("close"),
)
REMOUNT = (create_step("unmount"), create_step("mount"))


def create_workload(
    name: str, setup: tuple[Operation, ...], *steps: Operation, **options: Any
) -> Workload:
    return Workload(name, setup, steps, **options)
