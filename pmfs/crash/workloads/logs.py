"""The workloads of a file's log: concurrent commits, growth and cleaning."""

from collections.abc import Iterator

from pmfs.crash.model.arguments import (
    KEEP_SIZE,
    PAGE_BYTES,
    PUNCH_HOLE,
)
from pmfs.crash.operation import Workload, create_step
from pmfs.crash.workloads.setups import (
    LARGE_POOL_PAGES,
    LOG_SLOTS,
    ONE_FILE,
    OPEN_LOG_SLOTS,
    REMOUNT,
    TREE,
    create_workload,
)


def create_writer_workloads() -> Iterator[Workload]:
    """Yields concurrent writes in which the first to reserve log slots is the last to commit."""
    setup = (
        *ONE_FILE,
        create_step("write", "/a", 0, 6 * PAGE_BYTES),
        create_step("write", "/a", PAGE_BYTES, 10),
    )
    first, second = (
        create_step("write", "/a", 0, PAGE_BYTES),
        create_step("write", "/a", 2 * PAGE_BYTES + 5, 100),
    )
    third = create_step("write", "/a", 7 * PAGE_BYTES, 100)
    sparse = (
        *ONE_FILE,
        create_step("allocate", "/a", 0, PAGE_BYTES, PAGE_BYTES),
        create_step("write", "/a", 8 * PAGE_BYTES, 1),
    )
    for fence in (0, 1):
        yield create_workload(
            f"two-writers-{fence}", setup, first.with_overtaker(fence, second), *REMOUNT
        )
        three = first.with_overtaker(fence, second.with_overtaker(1 - fence, third))
        yield create_workload(f"three-writers-{fence}", setup, three)
        several = create_step("write", "/a", 0, 3 * PAGE_BYTES).with_overtaker(fence, third)
        yield create_workload(f"overtaken-entries-{fence}", sparse, several, second_crashes=fence)
    # The first writer has preallocated slots, which precede the second writer's entry in the log.
    ahead = (*setup, create_step("rewrite", "/a", 0, 8, 8))
    same_page = create_step("write", "/a", 2 * PAGE_BYTES, PAGE_BYTES)
    yield create_workload(
        "slots-reserved-ahead", ahead, first.with_overtaker(0, second), first, same_page
    )
    yield create_workload("slots-behind-a-commit", ahead, create_step("chmod", "/a", 0o600), first)
    full_page = (*setup, create_step("rewrite", "/a", 0, 8, LOG_SLOTS - 2))
    yield create_workload("writers-in-new-page", full_page, first.with_overtaker(0, second))


def create_concurrent_commit_workloads() -> Iterator[Workload]:
    """Yields inode commits that block no writer, and leave the size and times of earlier writes in
    the log."""
    setup = (*ONE_FILE, create_step("write", "/a", 0, 5000))
    write = create_step("write", "/a", 4000, 9000)
    commits = {
        "chmod": create_step("chmod", "/a", 0o600),
        "link": create_step("link", "/a", "/l"),
        "unlink": create_step("unlink", "/a"),
        "setxattr": create_step("set_xattr", "/a", b"user.new", 20),
    }
    for name, commit in commits.items():
        for fence in (0, 1):
            opened = (*setup, create_step("open_as", "/a", "a"))
            overtaken = create_step("write", "a", 4000, 9000).with_overtaker(fence, commit)
            yield create_workload(f"{name}-overtakes-{fence}", opened, overtaken, *REMOUNT)
    chmod = commits["chmod"]
    yield create_workload(
        "twice-between-writes", setup, chmod, write, commits["link"], second_crashes=1
    )
    full_log = (*setup, create_step("rewrite", "/a", 5 * PAGE_BYTES, 8, LOG_SLOTS), chmod)
    options = {"goals": ("thorough_cleanings",), "pool_pages": LARGE_POOL_PAGES}
    yield create_workload(
        "chmod-before-cleaning", full_log, create_step("close"), *REMOUNT, **options
    )


def create_log_workloads() -> Iterator[Workload]:
    reuse = create_step("write", "/a", 0, 3 * PAGE_BYTES)
    nearly_full = (
        *ONE_FILE,
        create_step("allocate", "/a", 0, PAGE_BYTES, PAGE_BYTES),
        create_step("rewrite", "/a", 5 * PAGE_BYTES, 8, LOG_SLOTS - 2),
    )
    # In a small pool a log may not keep dead entries, so cleaning follows at once.
    yield create_workload("entries-across-pages", nearly_full, reuse, goals=("thorough_cleanings",))
    long_log = (
        *ONE_FILE,
        *(create_step("write", "/a", page * PAGE_BYTES, PAGE_BYTES) for page in (5, 1, 0)),
    )
    long_log += (create_step("rewrite", "/a", 0, 8, LOG_SLOTS),)
    yield Workload(
        "thorough-cleaning",
        long_log,
        (create_step("close"), reuse),
        goals=("thorough_cleanings",),
        pool_pages=LARGE_POOL_PAGES,
    )
    # The first log page is dead, the second live, the third has a hole, and the rest are dead.
    stripes = (
        *ONE_FILE,
        create_step("rewrite", "/a", 0, 8, LOG_SLOTS),
        create_step("write", "/a", PAGE_BYTES, 2 * PAGE_BYTES),
        create_step("rewrite", "/a", 0, 8, LOG_SLOTS - 1),
        create_step("allocate", "/a", KEEP_SIZE | PUNCH_HOLE, PAGE_BYTES, PAGE_BYTES),
        create_step("rewrite", "/a", 0, 8, OPEN_LOG_SLOTS - 2 * LOG_SLOTS - 1),
    )
    steps = (
        create_step("write", "/a", 0, 9),
        create_step("write", "/a", 4 * PAGE_BYTES, 5 * PAGE_BYTES),
    )
    yield Workload(
        "fast-cleaning", stripes, steps, goals=("fast_cleanings",), pool_pages=LARGE_POOL_PAGES
    )
    renames = [create_step("rename", "/a", "/b", 0), create_step("rename", "/b", "/a", 0)] * 16
    yield create_workload("directory-growth", (*ONE_FILE, *renames[:30]), *renames[:4])
    yield create_workload(
        "long-values",
        TREE,
        create_step("symlink", "/s", 4095),
        create_step("set_xattr", "", b"user.x", 5000),
    )
