"""The workloads of known bugs, the pool's life cycle, attributes, full pools and transactions."""

import errno
import os
import stat
from collections.abc import Iterator

from pmfs.crash.model.arguments import (
    CAPABILITIES,
    KEEP_SIZE,
    PAGE_BYTES,
    ZERO_RANGE,
)
from pmfs.crash.operation import Workload, create_step
from pmfs.crash.workloads.operations import OPERATIONS, SAMPLE_ACL
from pmfs.crash.workloads.setups import (
    DIRECTORY,
    EMPTY,
    FILE,
    ONE_FILE,
    REMOUNT,
    TREE,
    create_workload,
)
from pmfs.engine import lib


def create_known_bug_workloads() -> Iterator[Workload]:
    """Yields the crashes that published checkers found in other persistent memory file systems."""
    yield create_workload(
        "new-file",
        EMPTY,
        create_step("create", "/a", FILE),
        create_step("write", "/a", 0, PAGE_BYTES),
    )
    yield create_workload(
        "link-unlink", TREE, create_step("link", "/a", "/d/l"), create_step("unlink", "/a")
    )
    yield create_workload(
        "small-writes",
        ONE_FILE,
        create_step("write", "/a", 0, 1),
        create_step("append", "/a", 1024),
    )
    yield create_workload(
        "odd-names",
        EMPTY,
        create_step("create", "/" + "x" * 67, FILE),
        create_step("rename", "/" + "x" * 67, "/" + "y" * 93, 0),
    )
    yield create_workload(
        "shrink-grow",
        ONE_FILE,
        create_step("write", "/a", 0, 10),
        create_step("truncate", "/a", 4),
        create_step("truncate", "/a", 10),
    )
    yield create_workload(
        "overwrite-start",
        ONE_FILE,
        create_step("write", "/a", 0, PAGE_BYTES),
        create_step("write", "/a", 0, 1024),
    )
    yield create_workload(
        "reused-inode",
        TREE,
        create_step("open", "/a"),
        create_step("unlink", "/a"),
        create_step("create", "/x", DIRECTORY),
        create_step("close"),
        create_step("create", "/y", DIRECTORY),
    )
    yield create_workload(
        "replay-order",
        ONE_FILE,
        create_step("write", "/a", 0, 5000),
        create_step("write", "/a", 100, 5000),
        create_step("truncate", "/a", 50),
        create_step("write", "/a", 4000, 200),
        *REMOUNT,
    )


def create_table_workloads() -> Iterator[Workload]:
    full_page = (*ONE_FILE, create_step("create_many", "", 13))
    steps = (
        create_step("create", "/new", FILE),
        create_step("unlink", "/new"),
        create_step("write", "/a", 0, 2 * PAGE_BYTES),
    )
    yield Workload("table-growth", full_page, steps)
    yield create_workload("large-transaction", EMPTY, create_step("create_many", "", 30))


def create_pool_workloads() -> Iterator[Workload]:
    closed = (*TREE, create_step("unmount"))
    yield create_workload("mkfs", (create_step("leave_live_log"),), create_step("mkfs"))
    yield create_workload("mkfs-again", closed, create_step("mkfs"))
    yield create_workload(
        "clean-unmount",
        TREE,
        create_step("append", "/a", 5000),
        *REMOUNT,
        create_step("write", "/b", 0, 9),
    )
    counted = (*REMOUNT, create_step("grow"), create_step("unmount"))
    yield create_workload(
        "shutdown-counts", ONE_FILE, *counted, has_shutdown_count=True, spare_pages=64
    )
    past_old_end = create_step("allocate", "/b", KEEP_SIZE, 0, 240 * PAGE_BYTES)
    yield create_workload(
        "grow", TREE, create_step("grow"), past_old_end, *REMOUNT, spare_pages=128
    )


def create_small_file_workloads() -> Iterator[Workload]:
    """Yields changes of small files, whose log is freed at close and recreated at the next
    change."""
    sparse = (
        *ONE_FILE,
        create_step("write", "/a", 3 * PAGE_BYTES, 100),
        create_step("write", "/a", 10, 100),
    )
    reuse = (create_step("create", "/b", FILE), create_step("write", "/b", 0, 3 * PAGE_BYTES))
    yield create_workload("inline", sparse, create_step("close"), *reuse, second_crashes=1)
    yield create_workload(
        "inline-outgrown",
        (*sparse, create_step("close")),
        create_step("append", "/a", PAGE_BYTES),
        create_step("close"),
    )
    large = (*ONE_FILE, create_step("write", "/a", 0, 6 * PAGE_BYTES), create_step("close"))
    yield create_workload(
        "inline-shrunk", large, create_step("truncate", "/a", 5000), create_step("close"), *reuse
    )
    format_1 = (create_step("mkfs", False), *TREE[1:])
    yield create_workload(
        "format-1", format_1, create_step("append", "/a", 77), create_step("close"), *REMOUNT
    )
    yield create_workload(
        "upgrade",
        format_1,
        create_step("upgrade"),
        *REMOUNT,
        create_step("open", "/a"),
        create_step("close"),
    )


def create_attribute_workloads() -> Iterator[Workload]:
    """Yields operations that store further attributes in the commit of their main change."""
    device = create_step("create", "/new", stat.S_IFBLK | 0o600, os.makedev(259, 70_000))
    yield create_workload(
        "special-files", EMPTY, device, create_step("create", "/s", stat.S_IFSOCK | 0o700)
    )
    shared = (*EMPTY, create_step("chown", "", 7, 8), create_step("chmod", "", 0o3777))
    children = (
        create_step("create", "/d", DIRECTORY),
        create_step("create", "/d/a", FILE),
        create_step("chmod", "/d/a", 0o400),
    )
    yield create_workload(
        "inheritance", shared, create_step("set_default_acl", "", SAMPLE_ACL), *children
    )
    program = (
        *ONE_FILE,
        create_step("chmod", "/a", 0o4755),
        create_step("set_xattr", "/a", CAPABILITIES, 20),
    )
    yield create_workload("give-away", program, create_step("change_owner", "/a", 7))
    yield create_workload(
        "largest-xattr", ONE_FILE, create_step("set_xattr", "/a", b"user.x", 65_536)
    )


def create_full_pool_workloads() -> Iterator[Workload]:
    """Yields changes on a full pool: those that free or replace pages use the reserve, and the
    others fail with no effect."""
    full = (*TREE, create_step("allocate", "/b", 0, 0, 2 * PAGE_BYTES), create_step("fill_pool"))
    for name in ("overwrite-part", "shrink", "punch", "unlink", "rename-over", "removexattr"):
        yield Workload(f"full-{name}", full, OPERATIONS[name])
    yield create_workload(
        "full-preallocated", full, create_step("write", "/b", 100, PAGE_BYTES), *REMOUNT
    )
    oversized = (
        create_step("write", "/a", 100, 5 * PAGE_BYTES),
        create_step("append", "/a", 3 * PAGE_BYTES),
        create_step("allocate", "/a", ZERO_RANGE, 100, 5 * PAGE_BYTES),
        create_step("set_xattr", "/a", b"user.new", 5000),
        create_step("symlink", "/s", 4095),
    )
    rejected = (step.with_expected_errno(errno.ENOSPC) for step in oversized)
    yield create_workload("full-refusals", full, *rejected, create_step("truncate", "/a", 20_000))


def create_transaction_workloads() -> Iterator[Workload]:
    yield create_workload(
        "tx-stream", TREE, create_step("transact", create_step("append", "/a", 3000))
    )
    twice = (create_step("write_bytes", "/a", 10), create_step("write_bytes", "/a", 20))
    yield create_workload("tx-replaced-twice", TREE, create_step("transact", *twice))
    transient = (
        create_step("mkdir", "/t"),
        create_step("write_bytes", "/t/f", 9),
        create_step("unlink", "/t/f"),
    )
    yield create_workload(
        "tx-came-and-went",
        ONE_FILE,
        create_step("transact", *transient, create_step("rmdir", "/t")),
    )
    inherited = (*ONE_FILE, create_step("set_default_acl", "", SAMPLE_ACL))
    yield create_workload("tx-inheritance", inherited, create_step("transact", *transient[:2]))
    # More inodes than a transaction's log holds without a page of overflow.
    count = lib.TX_INLINE_VERSIONS + 1
    renames = (create_step("rename", f"/m{index}", f"/n{index}") for index in range(count))
    yield create_workload(
        "tx-overflow",
        (*EMPTY, create_step("create_many", "", count)),
        create_step("transact", *renames),
    )
    removals = (create_step("unlink", "/a"), create_step("rename", "/b", "/d/c"))
    oversized = create_step(
        "transact", *removals, create_step("write_bytes", "/new", 5 * PAGE_BYTES)
    ).with_expected_errno(errno.ENOSPC)
    yield create_workload(
        "tx-full", (*TREE, create_step("fill_pool")), oversized, create_step("transact", *removals)
    )


def create_second_crash_workloads() -> Iterator[Workload]:
    for name in ("append", "shrink", "rename-over"):
        yield Workload(f"twice-{name}", TREE, OPERATIONS[name], second_crashes=1)
    yield create_workload(
        "twice-orphan",
        (*TREE, create_step("open", "/a")),
        create_step("unlink", "/a"),
        second_crashes=1,
    )
