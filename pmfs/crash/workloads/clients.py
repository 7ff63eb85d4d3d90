"""The workloads of `pmfs run`: a client's writes, its death in one, and the recovery."""

from collections.abc import Iterator
from typing import NamedTuple

from pmfs.crash.model.arguments import PAGE_BYTES
from pmfs.crash.operation import Operation, Workload, create_step
from pmfs.crash.workloads.setups import (
    LARGE_POOL_PAGES,
    LOG_SLOTS,
    ONE_FILE,
    REMOUNT,
    create_workload,
)

_SHARED = (*ONE_FILE, create_step("start_sharing"))
_FOUR_PAGES = (*_SHARED, create_step("write", "/a", 0, 4 * PAGE_BYTES))
_SHORT = (*_SHARED, create_step("write", "/a", 0, 100))
_CLOSED_SHORT = (
    *ONE_FILE,
    create_step("write", "/a", 0, 100),
    *REMOUNT,
    create_step("start_sharing"),
)


def _create_write(offset: int, size: int) -> Operation:
    return create_step("client_write", 0, "/a", offset, size)


def _create_append(size: int) -> Operation:
    return create_step("client_append", 0, "/a", size)


class _WriteCase(NamedTuple):
    setup: tuple[Operation, ...]
    write: Operation
    event_count: int  # the number of stores and fences in the write
    data_checksums: bool = True


_WRITE_CASES = {
    "page": _WriteCase(_FOUR_PAGES, _create_write(0, PAGE_BYTES), 5),
    "partial-page": _WriteCase(_FOUR_PAGES, _create_write(100, 200), 5),
    "plain-page": _WriteCase(_FOUR_PAGES, _create_write(0, PAGE_BYTES), 4, data_checksums=False),
    # The page reserve has pages that the client itself replaced, and the log slot is preallocated.
    "used-reserve": _WriteCase(
        (*_FOUR_PAGES, *[_create_write(0, PAGE_BYTES)] * 20),
        _create_write(PAGE_BYTES, PAGE_BYTES),
        5,
    ),
    "entries": _WriteCase(
        (
            *_SHARED,
            create_step("allocate", "/a", 0, PAGE_BYTES, PAGE_BYTES),
            create_step("write", "/a", 2 * PAGE_BYTES, PAGE_BYTES),
        ),
        _create_write(100, 2 * PAGE_BYTES),
        11,
    ),
    "log-page": _WriteCase(
        (*_FOUR_PAGES, create_step("rewrite", "/a", 0, 8, LOG_SLOTS - 1)), _create_write(0, 9), 9
    ),
    "first-write": _WriteCase(_SHARED, _create_append(PAGE_BYTES + 9), 7),
    "append-in-place": _WriteCase(_SHORT, _create_append(200), 4, data_checksums=False),
    "append-across-pages": _WriteCase(_SHORT, _create_append(PAGE_BYTES), 5, data_checksums=False),
    "append": _WriteCase(_SHORT, _create_append(200), 5),
    "append-to-inline-file": _WriteCase(_CLOSED_SHORT, _create_append(200), 5),
    "growth-past-a-hole": _WriteCase(_SHORT, _create_write(PAGE_BYTES + 9, 200), 5),
}
# These steps append to the recovered log, reuse the pages that recovery freed, and save the free
# space.
_STEPS_AFTER_DEATH = (create_step("write", "/a", 2 * PAGE_BYTES, 9), _create_write(0, 9), *REMOUNT)


def _create_client_workload(
    name: str, write_case: _WriteCase, goal: str, *steps: Operation
) -> Workload:
    options = {"data_checksums": write_case.data_checksums, "pool_pages": LARGE_POOL_PAGES}
    return create_workload(f"client-{name}", write_case.setup, *steps, goals=(goal,), **options)


def _create_death_workload(name: str, point: int) -> Workload:
    write_case = _WRITE_CASES[name]
    steps = (write_case.write.with_client_death(point), *_STEPS_AFTER_DEATH)
    return _create_client_workload(f"{name}-dies-{point}", write_case, "mended_deaths", *steps)


def create_targeted() -> Iterator[Workload]:
    yield _create_death_workload("page", 7)  # with its entry stored, and not yet durable
    yield _create_death_workload("log-page", 8)  # likewise, with the link to a new log page
    yield _create_death_workload(
        "append-in-place", 2
    )  # with bytes past the end, which growth must not show


def create_extended() -> Iterator[Workload]:
    for name, write_case in _WRITE_CASES.items():
        for point in range(2 * write_case.event_count):
            yield _create_death_workload(name, point)
        # The client survives this point, which shows that the range above covers every event.
        yield _create_client_workload(
            name,
            write_case,
            "client_writes",
            write_case.write.with_client_death(2 * write_case.event_count),
        )
    # The ring of the page reserve wraps, so the client reuses pages that it has just replaced.
    wrapping = _WriteCase(
        (*_FOUR_PAGES, *[_create_write(0, 4 * PAGE_BYTES)] * 3), _create_write(0, 4 * PAGE_BYTES), 4
    )
    yield _create_client_workload(
        "reserve-comes-round", wrapping, "client_writes", wrapping.write, wrapping.write, *REMOUNT
    )
    ended = (
        wrapping.write,
        create_step("truncate", "/a", 3 * PAGE_BYTES),
        _create_write(0, PAGE_BYTES),
        create_step("chmod", "/a", 0o600),
    )
    yield _create_client_workload(
        "lease-ends", wrapping, "client_writes", *ended, _create_write(PAGE_BYTES, 9), *REMOUNT
    )
