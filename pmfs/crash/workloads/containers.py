"""The workloads of whiteouts, unnamed files, the flags of chattr and access times."""

import errno
from collections.abc import Iterator

from pmfs.crash.model.arguments import PAGE_BYTES
from pmfs.crash.operation import Workload, create_race, create_step
from pmfs.crash.workloads.setups import FILE, LARGE_POOL_PAGES, REMOUNT, TREE, create_workload
from pmfs.fs.namespace.flags import APPEND_ONLY, IMMUTABLE

_WRITTEN = (*TREE, create_step("write", "/a", PAGE_BYTES, 9))
_FAMILIES = {
    "whiteout": (create_step("rename_with_whiteout", "/a", "/d/c"),),
    "unnamed": (
        create_step("create_unnamed", "/d", "new"),
        create_step("write", "new", 0, PAGE_BYTES + 9),
        create_step("link", "new", "/named"),
    ),
    "append-only": (
        create_step("record_access", "/a"),
        create_step("set_flags", "/a", APPEND_ONLY),
        create_step("write", "/a", 0, 9).with_expected_errno(errno.EPERM),
        create_step("append", "/a", 9),
    ),
}


def create_targeted() -> Iterator[Workload]:
    for name, steps in _FAMILIES.items():
        yield create_workload(name, _WRITTEN, *steps)


def create_extended() -> Iterator[Workload]:
    with_snapshot = (*_WRITTEN, create_step("create_snapshot", "s"))
    for name, steps in _FAMILIES.items():
        yield create_workload(
            f"{name}@snapshot", with_snapshot, *steps, *REMOUNT, create_step("roll_back", "s")
        )
    boxed = (
        create_step("create_unnamed", "", "new"),
        create_step("set_box", "new", b"[0, 0, 1, 1]"),
    )
    yield create_workload(
        "unnamed-boxed", TREE, *boxed, create_step("link", "new", "/named"), second_crashes=1
    )
    yield create_workload(
        "unnamed-closed", TREE, *boxed, create_step("write", "new", 0, 9), create_step("close")
    )
    yield create_workload(
        "whiteout-full",
        (*TREE, create_step("fill_pool")),
        create_step("rename_with_whiteout", "/e", "/f"),
    )
    make_immutable = (
        create_step("set_flags", "/a", IMMUTABLE),
        create_step("set_flags", "/d", IMMUTABLE),
    )
    rejected = (
        create_step("append", "/a", 9),
        create_step("unlink", "/a"),
        create_step("create", "/d/new", FILE),
    )
    steps = (
        *make_immutable,
        *REMOUNT,
        *(step.with_expected_errno(errno.EPERM) for step in rejected),
    )
    yield create_workload("immutable", _WRITTEN, *steps, create_step("clone", "/a", "/b"))
    mutable_again = (
        *_WRITTEN,
        *make_immutable,
        create_step("create_snapshot", "s"),
        create_step("set_flags", "/a", 0),
    )
    steps = (
        create_step("unlink", "/a"),
        create_step("roll_back", "s"),
        rejected[0].with_expected_errno(errno.EPERM),
    )
    yield create_workload(
        "immutable-rollback", mutable_again, *steps, create_step("delete_snapshot", "s")
    )
    opened = (*_WRITTEN, create_step("open_as", "/a", "a"))
    for index in range(4):
        racing = create_race(
            [create_step("append", "a", 9), create_step("append", "a", PAGE_BYTES)],
            [create_step("record_access", "a")],
        )
        yield create_workload(f"access-race-{index}", opened, racing, pool_pages=LARGE_POOL_PAGES)
