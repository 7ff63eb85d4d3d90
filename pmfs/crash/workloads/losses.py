"""The workloads of lost ranges: recording them, overwriting them, and cleaning their logs."""

import errno
from collections.abc import Iterator
from dataclasses import replace

from pmfs.crash.model.arguments import KEEP_SIZE, PAGE_BYTES, PUNCH_HOLE, ZERO_RANGE
from pmfs.crash.operation import Workload, create_step
from pmfs.crash.workloads.setups import FILE, LOG_SLOTS, ONE_FILE, REMOUNT, create_workload

# Two pages of data, a reserved one, and holes.
_MIXED = (
    *ONE_FILE,
    create_step("write", "/a", 0, 2 * PAGE_BYTES),
    create_step("allocate", "/a", 0, 2 * PAGE_BYTES, PAGE_BYTES),
    create_step("truncate", "/a", 5 * PAGE_BYTES + 100),
)
_LOSS = create_step("mark_lost", "/a", PAGE_BYTES + 10, 5 * PAGE_BYTES)
# A file with no log, in a pool with no space for one.
_NO_SPACE = (
    *ONE_FILE,
    create_step("create", "/b", FILE),
    create_step("write", "/b", 0, 8 * PAGE_BYTES),
    create_step("truncate", "/a", 3 * PAGE_BYTES),
    create_step("fill_pool"),
    create_step("use_up_reserve"),
)
_UNLOGGED = create_step("mark_lost_without_space", "/a", PAGE_BYTES, PAGE_BYTES)


def create_targeted() -> Iterator[Workload]:
    yield create_workload("loss", _MIXED, _LOSS, create_step("write", "/a", PAGE_BYTES, PAGE_BYTES))


def create_extended() -> Iterator[Workload]:
    lost = (*_MIXED, _LOSS)
    steps = {
        "healed-to-the-end": create_step("write", "/a", 5 * PAGE_BYTES, 100),
        "not-healed-in-part": create_step("write", "/a", 10, PAGE_BYTES).with_expected_errno(
            errno.EIO
        ),
        "punched": create_step("allocate", "/a", KEEP_SIZE | PUNCH_HOLE, 100, 3 * PAGE_BYTES),
        "zeroed": create_step("allocate", "/a", ZERO_RANGE, PAGE_BYTES + 100, 3 * PAGE_BYTES),
        "allocated": create_step("allocate", "/a", 0, 0, 8 * PAGE_BYTES),
        "truncated": create_step("truncate", "/a", 2 * PAGE_BYTES + 5),
        "emptied": create_step("truncate", "/a", 0),
        "unlinked": create_step("unlink", "/a"),
        "again": create_step("mark_lost", "/a", 0, 2 * PAGE_BYTES),
    }
    for name, step in steps.items():
        yield create_workload(f"loss-{name}", lost, step, *REMOUNT)
    yield create_workload(
        "loss-first-entry",
        (*ONE_FILE, create_step("truncate", "/a", 3 * PAGE_BYTES)),
        _LOSS,
        *REMOUNT,
    )
    yield create_workload("full-loss", (*_MIXED, create_step("fill_pool")), _LOSS, *REMOUNT)
    yield create_workload("twice-loss", _MIXED, _LOSS, second_crashes=1)
    long_log = (*lost, create_step("rewrite", "/a", 0, 8, LOG_SLOTS - 4))
    cleaning = create_step("mark_lost", "/a", 0, 1)
    yield create_workload(
        "loss-cleaning", long_log, cleaning, *REMOUNT, goals=("thorough_cleanings",)
    )

    unlogged = create_workload("loss-unlogged", _NO_SPACE, _UNLOGGED, *REMOUNT)
    yield unlogged
    yield replace(unlogged, name="twice-loss-unlogged", steps=(_UNLOGGED,), second_crashes=1)
    changes = (
        create_step("write", "/a", PAGE_BYTES, PAGE_BYTES),
        create_step("chmod", "/a", 0o600),
        create_step("truncate", "/a", 0),
    )
    yield create_workload("loss-unlogged-healed", (*_NO_SPACE, _UNLOGGED, *REMOUNT), *changes)
