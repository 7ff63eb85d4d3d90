"""The workloads of snapshots, shared copies and direct mappings."""

import errno
from collections.abc import Iterator, Mapping

from pmfs.crash.model.arguments import KEEP_SIZE, PAGE_BYTES, PUNCH_HOLE, ZERO_RANGE
from pmfs.crash.operation import Operation, Workload, create_race, create_step
from pmfs.crash.workloads.setups import (
    FILE,
    LARGE_POOL_PAGES,
    LOG_SLOTS,
    ONE_FILE,
    REMOUNT,
    TREE,
    create_workload,
)

_LARGE_POOL = {"pool_pages": LARGE_POOL_PAGES}
_LARGE = (*ONE_FILE, create_step("write", "/a", 0, 6 * PAGE_BYTES + 100))
_OVERWRITE = create_step("write", "/a", PAGE_BYTES, PAGE_BYTES)
_UNSHARE = create_step("allocate", "/a", 0, 100, 8 * PAGE_BYTES)
_ONE_SNAPSHOT = (*TREE, create_step("create_snapshot", "s"))
# Each snapshot has copies that only it needs. The second also has copies that both need.
_TWO_SNAPSHOTS = (
    *_ONE_SNAPSHOT,
    *(_OVERWRITE, create_step("create", "/new", FILE), create_step("create_snapshot", "t")),
    *(
        create_step("write", "/a", 0, 9),
        create_step("unlink", "/d/c"),
        create_step("rmdir", "/e"),
        create_step("close"),
    ),
)
_INDEXED = (
    *TREE,
    create_step("create_index", b"i", 2, 6),
    create_step("insert_chunks", b"i", "/a", 0, 1),
)
_CLONED = (*_LARGE, create_step("clone", "/a", "/b"))
_SCATTERED = (
    *ONE_FILE,
    *(create_step("write", "/a", page * PAGE_BYTES, 104) for page in (7, 5, 0, 3, 1)),
)
_PINNED = (*_SCATTERED, create_step("pin", "/a"))
_END = 7 * PAGE_BYTES + 104


def create_targeted() -> Iterator[Workload]:
    yield create_workload(
        "snapshot", TREE, create_step("create_snapshot", "s"), _OVERWRITE, *REMOUNT
    )
    yield create_workload(
        "snapshot-deleted", _TWO_SNAPSHOTS, create_step("delete_snapshot", "t"), second_crashes=1
    )
    yield create_workload("snapshot-rollback", _TWO_SNAPSHOTS, create_step("roll_back", "s"))
    modes = (
        create_step("chmod_snapshots", 0o755),
        create_step("create_snapshot", "s"),
        create_step("chmod_snapshots", 0o750),
    )
    yield create_workload(
        "snapshots-mode",
        ONE_FILE,
        *modes,
        create_step("roll_back", "s"),
        create_step("delete_snapshot", "s"),
    )
    yield create_workload(
        "clone", _LARGE, create_step("clone", "/a", "/b"), create_step("append", "/b", 9), *REMOUNT
    )
    yield create_workload("clone-unshared", _CLONED, _UNSHARE, _OVERWRITE)
    mapped = (
        create_step("pin", "/a"),
        create_step("store", "/a", 8),
        create_step("unpin", "/a", 16),
    )
    yield create_workload("mapped", _SCATTERED, *mapped, _OVERWRITE)
    tracked = (
        create_step("track_stores", "/a"),
        create_step("store", "/a", 2 * PAGE_BYTES),
        create_step("untrack_stores", "/a"),
    )
    yield create_workload("mapped-mtime", _PINNED, *tracked, create_step("unpin", "/a"))
    yield create_workload(
        "mapped-fsync",
        _PINNED,
        create_step("sync_mapping", "/a", 16),
        create_step("store", "/a", PAGE_BYTES),
    )
    grown = (
        create_step("store", "/a", _END + 16),
        create_step("truncate", "/a", _END + 40),
        create_step("append", "/a", 50),
    )
    yield create_workload(
        "mapped-growth", _PINNED, *grown, create_step("unpin", "/a", 16), second_crashes=1
    )


def create_extended(operations: Mapping[str, tuple[Operation, ...]]) -> Iterator[Workload]:
    for name, steps in operations.items():
        yield create_workload(f"{name}@snapshot", _ONE_SNAPSHOT, *steps, may_fail=True)
        yield create_workload(
            f"{name}@deleted", (*_ONE_SNAPSHOT, *steps), create_step("delete_snapshot", "s")
        )
    yield from _create_snapshot_workloads()
    yield from _create_clone_workloads()
    yield from _create_mapping_workloads()


def _create_snapshot_workloads() -> Iterator[Workload]:
    first, last = create_step("delete_snapshot", "s"), create_step("delete_snapshot", "t")
    yield create_workload("snapshots-oldest-first", _TWO_SNAPSHOTS, first, _OVERWRITE, last)
    yield create_workload("snapshots-newest-first", _TWO_SNAPSHOTS, last, _OVERWRITE, first)
    yield create_workload(
        "snapshots-back-and-forth",
        _TWO_SNAPSHOTS,
        create_step("roll_back", "s"),
        create_step("roll_back", "t"),
    )
    many = (*ONE_FILE, create_step("create_many", "", 30), create_step("create_snapshot", "s"))
    renames = (create_step("rename", f"/m{index}", f"/n{index}") for index in range(30))
    yield create_workload(
        "snapshot-of-many", many, create_step("transact", *renames), first, **_LARGE_POOL
    )
    rejected = create_step("write", "/a", 2 * PAGE_BYTES, 9).with_expected_errno(errno.ENOSPC)
    yield create_workload(
        "snapshot-full",
        (*_TWO_SNAPSHOTS, create_step("fill_pool")),
        rejected,
        last,
        first,
        _OVERWRITE,
    )
    long_log = (
        *_LARGE,
        create_step("create_snapshot", "s"),
        create_step("rewrite", "/a", 0, 8, LOG_SLOTS),
    )
    yield create_workload(
        "snapshot-cleaning",
        long_log,
        create_step("close"),
        goals=("thorough_cleanings",),
        **_LARGE_POOL,
    )
    indexed = (
        *_INDEXED,
        create_step("set_box", "/b", b"0,0,1,1"),
        create_step("create_snapshot", "s"),
    )
    changes = (
        create_step("insert_chunks", b"i", "/b", 2),
        create_step("unlink", "/a"),
        create_step("set_box", "/b", b"2,3"),
    )
    yield create_workload("snapshot-indexes", indexed, *changes, create_step("drop_index", b"i"))
    yield create_workload(
        "snapshot-indexes-rollback", (*indexed, *changes), create_step("roll_back", "s")
    )
    yield create_workload(
        "snapshot-grow", _TWO_SNAPSHOTS, create_step("grow"), _OVERWRITE, *REMOUNT, spare_pages=128
    )
    full = (*_TWO_SNAPSHOTS, create_step("fill_pool"))
    yield create_workload(
        "snapshot-made-full", full, create_step("create_snapshot", "u"), _OVERWRITE, may_fail=True
    )
    yield create_workload(
        "snapshot-rollback-full", full, create_step("roll_back", "s"), may_fail=True
    )
    yield create_workload(
        "snapshot-grow-full", full, rejected, create_step("grow"), _OVERWRITE, spare_pages=128
    )
    grown = (create_step("grow"), create_step("close"), create_step("roll_back", "s"))
    cleaned = {"goals": ("thorough_cleanings",), "spare_pages": 128, **_LARGE_POOL}
    yield create_workload("snapshot-grow-cleaning", long_log, *grown, **cleaned)
    opened = (
        *_LARGE,
        create_step("create", "/b", FILE),
        create_step("open_as", "/a", "a"),
        create_step("open_as", "/b", "b"),
    )
    writes = [
        create_step("write", "a", 0, 9),
        create_step("write", "b", 0, 9),
        create_step("write", "a", 100, PAGE_BYTES, 1),
    ]
    for index in range(4):
        racing = create_race(writes, [create_step("create_snapshot", "s")])
        yield create_workload(f"snapshot-race-{index}", opened, racing, **_LARGE_POOL)
    shared = (
        *ONE_FILE,
        create_step("start_sharing"),
        create_step("write", "/a", 0, 4 * PAGE_BYTES),
        create_step("create_snapshot", "s"),
    )
    client = (
        *shared,
        create_step("write", "/a", 0, 9),
        create_step("client_write", 0, "/a", PAGE_BYTES, PAGE_BYTES),
    )
    for point in range(8):
        fatal_write = create_step(
            "client_write", 0, "/a", 2 * PAGE_BYTES, PAGE_BYTES
        ).with_client_death(point)
        options = {"goals": ("mended_deaths",), **_LARGE_POOL}
        yield create_workload(
            f"snapshot-client-dies-{point}", client, fatal_write, *REMOUNT, first, **options
        )


def _create_clone_workloads() -> Iterator[Workload]:
    changes = {
        "overwrite": create_step("write", "/a", 100, 2 * PAGE_BYTES),
        "append": create_step("append", "/a", 9),
        "shrink": create_step("truncate", "/a", PAGE_BYTES + 9),
        "punch": create_step("allocate", "/a", KEEP_SIZE | PUNCH_HOLE, 9, 3 * PAGE_BYTES),
        "zero-range": create_step("allocate", "/a", ZERO_RANGE, 0, 2 * PAGE_BYTES),
        "fallocate": _UNSHARE,
        "unlink": create_step("unlink", "/a"),
        "transaction": create_step(
            "transact",
            create_step("rename", "/a", "/c"),
            create_step("rename", "/b", "/a"),
            create_step("rename", "/c", "/b"),
        ),
        "range": create_step("share_pages", "/a", 5 * PAGE_BYTES, "/b", PAGE_BYTES, 3 * PAGE_BYTES),
        "own-range": create_step("share_pages", "/a", 0, "/a", 2 * PAGE_BYTES, 2 * PAGE_BYTES),
        "exact-range": create_step(
            "clone_exactly", "/a", 5 * PAGE_BYTES, "/b", PAGE_BYTES, 3 * PAGE_BYTES
        ),
        "exact-tail": create_step("clone_exactly", "/a", 4 * PAGE_BYTES, "/b", 2 * PAGE_BYTES, 0),
        "exact-own-range": create_step(
            "clone_exactly", "/a", 0, "/a", 2 * PAGE_BYTES, 2 * PAGE_BYTES
        ),
    }
    for name, change in changes.items():
        yield create_workload(
            f"cloned-{name}",
            _CLONED,
            change,
            create_step("write", "/b", 0, 7 * PAGE_BYTES),
            *REMOUNT,
        )
    overlapping = create_step(
        "clone_exactly", "/a", PAGE_BYTES, "/a", 0, 2 * PAGE_BYTES
    ).with_expected_errno(errno.EINVAL)
    ficlone = create_step("clone_exactly", "/b", 0, "/a", 0, 0)
    yield create_workload(
        "cloned-exact-snapshot", _ONE_SNAPSHOT, overlapping, ficlone, _OVERWRITE, *REMOUNT
    )
    long_log = (*_CLONED, create_step("rewrite", "/b", 0, 8, LOG_SLOTS))
    yield create_workload(
        "cloned-cleaning",
        long_log,
        create_step("close"),
        goals=("thorough_cleanings",),
        **_LARGE_POOL,
    )
    rejected = (
        _OVERWRITE.with_expected_errno(errno.ENOSPC),
        create_step("clone", "/a", "/c").with_expected_errno(errno.ENOSPC),
    )
    yield create_workload(
        "cloned-full",
        (*_CLONED, create_step("fill_pool")),
        *rejected,
        create_step("unlink", "/b"),
        _OVERWRITE,
    )
    for name, shared in (
        ("cloned", _CLONED),
        ("snapshot", (*_LARGE, create_step("create_snapshot", "s"))),
    ):
        yield create_workload(
            f"{name}-full-unshared",
            (*shared, _UNSHARE, create_step("fill_pool")),
            _OVERWRITE,
            *REMOUNT,
        )
        yield create_workload(
            f"{name}-full-fallocate",
            (*shared, create_step("fill_pool")),
            _UNSHARE.with_expected_errno(errno.ENOSPC),
        )


def _create_mapping_workloads() -> Iterator[Workload]:
    for has_checksums in (False, True):
        name, options = (
            "mapped" if has_checksums else "mapped-plain",
            {"data_checksums": has_checksums},
        )
        steps = (
            create_step("pin", "/a"),
            create_step("store", "/a", 8),
            create_step("unpin", "/a"),
        )
        yield create_workload(f"{name}-clone", _CLONED, *steps, *REMOUNT, **options)
        yield create_workload(
            f"{name}-cloned", _PINNED, create_step("clone", "/a", "/b"), *steps[1:], **options
        )
        yield create_workload(
            f"{name}-snapshot", (*_LARGE, create_step("create_snapshot", "s")), *steps, **options
        )
        truncation = (
            create_step("truncate", "/a", PAGE_BYTES + 8),
            create_step("store", "/a", 3 * PAGE_BYTES),
            create_step("unpin", "/a"),
        )
        yield create_workload(f"{name}-cut", _PINNED, *truncation, second_crashes=1, **options)
        long_log = (*_PINNED, create_step("rewrite", "/a", 9 * PAGE_BYTES, 8, LOG_SLOTS - 4))
        yield create_workload(
            f"{name}-cleaning",
            long_log,
            *[create_step("write", "/a", 9 * PAGE_BYTES, 9)] * 4,
            **options,
        )
