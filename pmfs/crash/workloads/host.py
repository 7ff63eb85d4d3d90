"""The workloads of a host that is full, or that has lost the pool's file.

The engine must refuse each change before its first store. A store that a full host refuses in the
middle of a change fails the media, which is a crash that the other workloads cover.
"""

import errno
from collections.abc import Iterator, Mapping

from pmfs.crash.model.arguments import PAGE_BYTES
from pmfs.crash.operation import Operation, Workload, create_step
from pmfs.crash.workloads.setups import REMOUNT, TREE, create_workload

_INDEXED = (*TREE, create_step("create_index", b"i", 2, 6))
_SETUPS = {"": _INDEXED, "-snapshot": (*_INDEXED, create_step("create_snapshot", "s"))}
_OVERWRITE = create_step("write", "/a", 0, PAGE_BYTES)
_OTHER_CHANGES = (
    create_step("create_snapshot", "t"),
    create_step("clone", "/a", "/new"),
    create_step("clone_exactly", "/b", 0, "/a", 0, 0),
    create_step("create_index", b"j", 2, 6),
    create_step("insert_chunks", b"i", "/a", 0, 1),
    create_step("drop_index", b"i"),
)


def create_extended(operations: Mapping[str, tuple[Operation, ...]]) -> Iterator[Workload]:
    changes = [*(steps[0] for steps in operations.values() if len(steps) == 1), *_OTHER_CHANGES]
    for suffix, setup in _SETUPS.items():
        full = (
            create_step("set_host_full", True),
            *(change.with_expected_errno(errno.ENOSPC) for change in changes),
        )
        resumed = (create_step("set_host_full", False), _OVERWRITE, *REMOUNT)
        yield create_workload(f"host-full{suffix}", setup, _OVERWRITE, *full, *resumed)
        removed = (
            create_step("remove_pool_file"),
            *(change.with_expected_errno(errno.EIO) for change in changes),
        )
        yield create_workload(f"pool-removed{suffix}", setup, _OVERWRITE, *removed)
