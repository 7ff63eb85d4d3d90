"""The workloads of the allocator: pages that are reused from a queue, and several shards."""

from collections.abc import Iterator

from pmfs.crash.model.arguments import KEEP_SIZE, PAGE_BYTES, PUNCH_HOLE
from pmfs.crash.operation import Operation, Workload, create_step
from pmfs.crash.workloads.setups import (
    FILE,
    LARGE_POOL_PAGES,
    ONE_FILE,
    REMOUNT,
    SHARD_PAGES,
    create_workload,
)

_FILES = (
    *ONE_FILE,
    create_step("create", "/b", FILE),
    create_step("write", "/a", 0, 4 * PAGE_BYTES),
)
_OVERWRITE = create_step("write", "/a", 0, PAGE_BYTES)


def _create_reuse_workload(name: str, *steps: Operation, second_crashes: int = 0) -> Workload:
    """The first of `steps` frees pages, which still have its old data when the next allocates
    them."""
    return Workload(
        f"reuse-{name}",
        (*_FILES, create_step("write", "/b", 0, 2 * PAGE_BYTES)),
        steps,
        goals=("queued_writes",),
        second_crashes=second_crashes,
        pool_pages=LARGE_POOL_PAGES,
    )


def _create_shard_workload(
    name: str, cpus: int, setup: tuple[Operation, ...], *steps: Operation
) -> Workload:
    options = {"cpus": cpus, "pool_pages": cpus * SHARD_PAGES}
    return create_workload(
        f"shards-{name}", (*_FILES, *setup), *steps, goals=("every_shard",), **options
    )


def create_targeted() -> Iterator[Workload]:
    yield _create_reuse_workload("overwritten", _OVERWRITE, _OVERWRITE)
    # The second CPU frees a page of the first one's shard, and reuses it.
    yield _create_shard_workload(
        "crossed", 2, (), _OVERWRITE.on_cpu(1), _OVERWRITE.on_cpu(1), *REMOUNT
    )


def create_extended() -> Iterator[Workload]:
    frees = {
        "by-another-file": _OVERWRITE,
        "in-parts": create_step("write", "/a", 0, 4 * PAGE_BYTES),
        "truncated": create_step("truncate", "/a", PAGE_BYTES),
        "punched": create_step(
            "allocate", "/a", KEEP_SIZE | PUNCH_HOLE, PAGE_BYTES, 2 * PAGE_BYTES
        ),
        "emptied": create_step("truncate", "/a", 0),
    }
    allocations = (
        create_step("write", "/b", PAGE_BYTES, PAGE_BYTES),
        create_step("write", "/b", 100, 200),
        create_step("append", "/b", 5000),
    )
    for name, free in frees.items():
        yield _create_reuse_workload(name, free, *allocations, *REMOUNT)
    yield _create_reuse_workload(
        "unlinked", create_step("close"), create_step("unlink", "/a"), *allocations, *REMOUNT
    )
    yield _create_reuse_workload("twice", _OVERWRITE, _OVERWRITE, second_crashes=1)
    # More frees than a queue has records.
    pages = [create_step("write", "/a", page * PAGE_BYTES, PAGE_BYTES) for page in range(4, 40, 2)]
    yield Workload(
        "reuse-full-queue",
        (
            *_FILES,
            *pages,
            *(create_step("write", "/a", page * PAGE_BYTES, 1) for page in range(5, 40, 2)),
        ),
        (
            create_step("allocate", "/a", KEEP_SIZE | PUNCH_HOLE, 0, 38 * PAGE_BYTES),
            _OVERWRITE,
            _OVERWRITE,
        ),
        goals=("queued_writes",),
        pool_pages=LARGE_POOL_PAGES,
    )

    # On a full pool each of these starts a log for the inline file, and drops it again.
    inline_changes = (
        _OVERWRITE,
        create_step("write", "/a", PAGE_BYTES + 9, 9),
        create_step("truncate", "/a", PAGE_BYTES + 1),
    )
    yield create_workload(
        "inline-full",
        (*_FILES, create_step("close"), create_step("fill_pool")),
        *inline_changes,
        *REMOUNT,
    )

    each_cpu = [
        create_step("write", "/b", cpu * PAGE_BYTES, PAGE_BYTES).on_cpu(cpu) for cpu in range(4)
    ]
    yield _create_shard_workload(
        "four", 4, (), *each_cpu, *REMOUNT, create_step("unlink", "/b").on_cpu(2)
    )
    names = (
        create_step("symlink", "/s", 150).on_cpu(1),
        create_step("rename", "/a", "/b", 0).on_cpu(1),
    )
    yield _create_shard_workload(
        "names", 2, (), *each_cpu[:2], create_step("close"), *names, *REMOUNT
    )
    # A write begins in the last pages of its CPU's shard, and is later freed to both.
    nearly_full = (create_step("allocate", "/b", KEEP_SIZE, 0, (SHARD_PAGES - 28) * PAGE_BYTES),)
    across = create_step("write", "/a", 4 * PAGE_BYTES, 12 * PAGE_BYTES)
    yield _create_shard_workload(
        "spill",
        2,
        nearly_full,
        across,
        create_step("truncate", "/a", PAGE_BYTES).on_cpu(1),
        *REMOUNT,
    )
